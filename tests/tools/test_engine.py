import random

import pytest

from router.errors import ArgusError
from router.tools.emulator.engine import Engine, Generation, block_keys
from router.tools.emulator.profiles import Profile, parse_machines

PROFILE = Profile(0.001, 0.01, 0.0001, 0.0, 0.0, kv_tokens=2000, seats=4, batch_tokens=256)


def run(engine, *generations):
    """When each gave its first token and its last."""
    engine.waiting.extend(generations)
    now, times = 0.0, {generation: [] for generation in generations}
    while (seconds := engine.begin_step()) is not None:
        now += seconds
        for group in engine.end_step():
            for generation in group:
                times[generation].append(now)
    return list(times.values())


def test_a_batch_shares_its_steps_and_a_fifth_request_waits_for_a_seat():
    times = run(Engine(PROFILE), *(Generation(None, 10, 50) for _ in range(5)))
    assert [last for _, last in times] == pytest.approx([0.55] * 4 + [1.1])


def test_a_long_prompt_is_prefilled_in_chunks_and_then_found_in_the_cache():
    engine, blocks = Engine(PROFILE), block_keys(bytes(4096))
    [[cold, _]] = run(engine, Generation(None, 1024, 2, blocks))
    [[warm, _]] = run(engine, again := Generation(None, 1024, 2, blocks))
    assert (cold, warm, again.cached_tokens) == pytest.approx((4 * 0.0266, 0.011, 992))


@pytest.mark.parametrize("seed", range(10))
def test_under_preemption_and_aborts_memory_is_kept_and_every_answer_ends(seed):
    draw, engine = random.Random(seed), Engine(PROFILE)
    prompts = [draw.randbytes(draw.randrange(1, 1600)) for _ in range(5)]
    live = [Generation(None, len(p) // 4 + 1, draw.randint(1, 900), block_keys(p)) for p in draw.choices(prompts, k=30)]
    engine.waiting.extend(live)
    while engine.begin_step() is not None:
        for generation in engine.end_step()[1]:
            assert engine.tokens_of(generation) == generation.answer_tokens
            live.remove(generation)
        assert engine.kv_tokens <= PROFILE.kv_tokens + PROFILE.seats
        if live and draw.random() < 0.001:
            engine.abort(live.pop(draw.randrange(len(live))))
    assert (live, engine.kv_tokens, engine.preemptions > 0) == ([], 0, True)


@pytest.mark.parametrize(
    ("text", "cause"), [("h10/8b", "`h100`"), ("a10/70b", "does not fit"), ("a10/8b,seat=1", "unknown field `seat`")]
)
def test_a_wrong_server_is_explained(text, cause):
    with pytest.raises(ArgusError, match=cause):
        parse_machines([text])
