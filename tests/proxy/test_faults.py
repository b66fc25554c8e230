import asyncio
import random
from collections import Counter

import openai
import pytest

from predictor import Predictor
from tests.support.fake import ANSWER, PROMPT_TOKENS, WORDS, Call, dies_after, event, replies
from tests.support.rig import CHAT, ask, configure, events_of, eventually, request_bytes, text_of

USAGE = {"stream_options": {"include_usage": True}}
IMPATIENT = {"stall_timeout_s": 0.3}


async def garbage(call):
    call.writer.write(b"this is not HTTP\r\n\r\n")
    await call.hang()


async def half_a_reply(call):
    call.writer.write(b"HTTP/1.1 200 OK\r\ncontent-length: 99\r\n\r\n{")
    await call.reset()


async def ends_cleanly(call):
    await call.send(b"")


async def mid_event(call):
    await call.send(call.chunk({"content": "lost"})[:40])
    await call.reset()


async def engine_dies(call):
    await call.send(event({"error": {"message": "EngineCore encountered an issue."}}) + event("[DONE]"))
    await call.send(b"")


async def shuts_down(call):
    await call.send(call.chunk({}, "abort") + event("[DONE]"))
    await call.send(b"")


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize(
    "fault", [Call.reset, replies(500), replies(503), replies(429), garbage, half_a_reply, dies_after(1)]
)
async def test_a_failure_before_the_first_token_is_never_seen(rig, fault, stream):
    router = await rig.pair(fault)
    reply = await router.chat(stream=stream)
    assert (text_of(events_of(reply.text)) if stream else reply.json()["choices"][0]["message"]["content"]) == ANSWER
    assert reply.text.count("assistant") == 1


async def test_a_refused_connection_is_tried_elsewhere_before_any_probe_knows(rig):
    router = await rig.pair(policy="round-robin", limits={"probe_interval_s": 60})
    await rig.fakes[0].stop()
    assert {(await router.chat()).headers["x-argus-backend"] for _ in range(4)} == {"b"}


async def test_a_lone_backend_that_drops_connections_is_tried_again(rig):
    router = await rig.router(await rig.backend(scripts=[Call.answer, Call.reset, Call.reset, Call.reset]))
    assert [(await router.chat()).status_code for _ in range(2)] == [200, 200]


async def test_when_every_try_fails_the_client_gets_the_last_error_and_retries_are_rationed(rig):
    router = await rig.pair(policy="round-robin")
    for fake in rig.fakes:
        fake.default = replies(500)
    reply = await router.chat()
    assert (reply.status_code, reply.json()["error"]["message"], len(rig.calls)) == (500, "fake 500", 2)
    router.app.proxy.shared.retry_budget.credit = -1000
    await router.chat()
    assert len(rig.calls) == 3


async def test_a_failing_backend_is_rested_and_then_returns(rig):
    router = await rig.pair(policy="round-robin")
    rig.fakes[0].default = replies(500)
    while router.state("a") == "up":
        assert (await router.chat()).status_code == 200
    assert (router.state("a"), len(rig.fakes[0].calls)) == ("failing", 3)
    rig.fakes[0].default = Call.answer
    await eventually(lambda: router.state("a") == "up")
    assert {(await router.chat()).headers["x-argus-backend"] for _ in range(4)} == {"a", "b"}


def assert_one_answer(events, words=WORDS):
    assert (text_of(events), events[-1]) == ("".join(words), "[DONE]")
    assert len({one["id"] for one in events[:-1]}) == 1
    assert sum(bool(choice["finish_reason"]) for one in events[:-1] for choice in one["choices"]) == 1
    assert str(events).count("'role'") <= 1


@pytest.mark.parametrize("how", [Call.reset, Call.hang, ends_cleanly, mid_event, engine_dies, shuts_down])
async def test_an_interrupted_answer_goes_on_elsewhere_as_one(rig, how):
    router = await rig.pair(dies_after(5, how), limits=IMPATIENT)
    events = await router.events(**USAGE)
    assert_one_answer(events)
    assert events[-2]["usage"] == {"prompt_tokens": PROMPT_TOKENS, "completion_tokens": 12, "total_tokens": 19}
    assert [len(fake.calls) for fake in rig.fakes] == [1, 1]


@pytest.mark.parametrize("cut", range(17))
@pytest.mark.parametrize("max_tokens", [None, 6])
async def test_it_is_one_answer_wherever_it_is_cut_and_however_often(rig, cut, max_tokens):
    router = await rig.pair(dies_after(cut), dies_after(3), policy="least-requests")
    events = await router.events(max_tokens=max_tokens, **USAGE)
    assert_one_answer(events, WORDS[:max_tokens])
    assert [one["usage"]["completion_tokens"] for one in events[:-1] if "usage" in one] == [max_tokens or 12]


async def test_events_that_hold_several_tokens_are_counted_as_several(rig):
    async def lumpy(call):
        events = call.events()
        await call.stream([*events[:-2], call.chunk(usage={"completion_tokens": 41}), events[-1], b""])

    router = await rig.router(await rig.backend(scripts=[lumpy]))
    rig.fakes[0].default = lumpy
    for _ in range(10):
        await router.events()
    assert router.app.pool.backends["a"].tokens_per_event == pytest.approx(4, rel=0.01)


async def test_a_text_completion_goes_on_within_its_default_limit(rig):
    router = await rig.pair(dies_after(5))
    reply = await router.post("/v1/completions", json={"model": "m", "prompt": "Say: ", "stream": True})
    assert_one_answer(events_of(reply.text))
    assert {call.body.get("max_tokens") for call in rig.calls} == {None, 12}


async def tool_call(call):
    await call.stream([call.chunk({"tool_calls": [{"index": 0, "function": {"arguments": '{"a'}}]})])
    await call.reset()


@pytest.mark.parametrize(
    ("script", "fields"),
    [
        (tool_call, {}),
        (dies_after(5), {"n": 2}),
        (dies_after(5), {"response_format": {"type": "json_object"}}),
        (dies_after(5), {"structured_outputs": {"regex": "a+"}}),
        (dies_after(5), {"tool_choice": "required"}),
    ],
)
async def test_an_answer_that_cannot_safely_go_on_ends_in_an_error(rig, script, fields):
    events = await (await rig.pair(script)).events(**fields)
    assert events[-1]["error"]["code"] == "backend_failed"
    assert (len(rig.calls), "[DONE]" in events) == (1, False)


@pytest.mark.parametrize("other", [["other-model"], [{"id": "m", "owned_by": "library"}]])
async def test_an_answer_never_goes_on_with_another_model_or_a_server_that_would_restart_it(rig, other):
    async def crash(call):
        await call.stream(call.events()[:5])
        await asyncio.sleep(0.05)
        await call.backend.stop()

    first, second = await rig.backend("a", scripts=[crash]), await rig.backend("b", models=other)
    router = await rig.router(first, second, policy="round-robin", limits=IMPATIENT)
    client = openai.AsyncOpenAI(base_url=f"{router.url}/v1", api_key="unused")
    with pytest.raises(openai.APIError, match="no other could take over"):
        async for _ in await client.chat.completions.create(**ask(model="auto", stream=True)):
            pass
    assert not [call for call in second.calls if call.target.startswith("/v1/")]


async def test_a_request_that_hangs_before_its_first_token_moves(rig):
    assert_one_answer(await (await rig.pair(Call.hang, limits=IMPATIENT)).events())


async def test_a_long_unstreamed_answer_is_not_taken_for_a_stall(rig):
    async def slow(call):
        await asyncio.sleep(1.5)
        await call.answer()

    assert (await (await rig.pair(slow, limits=IMPATIENT)).chat()).status_code == 200
    assert len(rig.calls) == 1


@pytest.mark.parametrize(
    ("script", "stream"), [(Call.hang, False), (Call.hang, True), (dies_after(4, Call.hang), True)]
)
async def test_a_client_that_leaves_closes_the_backends_request(rig, script, stream):
    router = await rig.pair(script)
    reader, writer = await router.connect(request_bytes(ask(stream=stream)))
    [call] = await eventually(lambda: rig.calls)
    if script is not Call.hang:
        await reader.readuntil(WORDS[2].encode())
    writer.close()
    await call.closed.wait()
    await rig.settled()
    assert len(rig.calls) == 1


async def test_clients_that_leave_at_any_point_leave_no_load(rig):
    draw = random.Random(0)

    async def erratic(call):
        await asyncio.sleep(draw.random() / 100)
        await draw.choice([Call.answer, Call.answer, Call.reset, replies(503), dies_after(draw.randrange(16))])(call)

    async def visit():
        data = request_bytes(ask(stream=draw.random() < 0.7)) * draw.choice([1, 1, 2])
        _, writer = await router.connect(data[: draw.choice([None, None, None, draw.randrange(len(data))])])
        await asyncio.sleep(draw.choice([0, draw.random() / 10]))
        draw.choice([writer.close, writer.transport.abort])()

    fakes = [await rig.backend(name) for name in "ab"]
    for fake in fakes:
        fake.default = erratic
    router = await rig.router(*({"url": fake.url, "max_concurrency": 8} for fake in fakes))
    for _ in range(12):
        await asyncio.gather(*(visit() for _ in range(25)))
    await rig.settled()
    assert len(rig.calls) > 20


async def test_a_slow_reader_holds_back_its_own_backend_request_only(rig):
    sent = 0

    async def flood(call):
        nonlocal sent
        await call.begin()
        for sent in range(1, 2001):  # noqa: B007
            await call.send(call.chunk({"content": "x" * 100_000}))

    router = await rig.router(await rig.backend(scripts=[flood]), limits=IMPATIENT)
    reader, writer = await router.connect(request_bytes(ask(stream=True)))
    await eventually(lambda: any(relay.context.job.untimed for relay in router.app.proxy.requests))
    await asyncio.sleep(1)
    assert_one_answer(await router.events())
    paused_at = sent
    assert paused_at < 500
    while sent < paused_at + 50:
        assert await reader.read(1 << 20)
    writer.close()


async def test_a_reader_that_stops_for_good_is_dropped(rig):
    async def flood(call):
        await call.stream([call.chunk({"content": "x" * 100_000})] * 2000)

    router = await rig.pair(flood, limits={"send_timeout_s": 0.2})
    _, writer = await router.connect(request_bytes(ask(stream=True)))
    await (await eventually(lambda: rig.calls))[0].closed.wait()
    assert (await router.get("/argus/status")).json()["recent"][0]["outcome"] == "cancelled"
    writer.close()


async def test_hanging_metrics_change_nothing_and_a_hanging_backend_is_left_out(rig):
    mute, hung = await rig.backend("mute"), await rig.backend("hung")
    mute.probes["/metrics"] = Call.hang
    router = await rig.router(mute, hung, policy="round-robin", limits={"probe_timeout_s": 0.5} | IMPATIENT)
    hung.default = hung.probes["/health"] = Call.hang
    answers = await asyncio.gather(*(router.chat(stream=number % 4 < 2) for number in range(8)))
    assert {(reply.status_code, reply.headers["x-argus-backend"]) for reply in answers} == {(200, "mute")}
    assert (router.state("mute"), router.state("hung")) == ("up", "down")


async def test_a_backend_too_busy_for_probes_is_not_dead_while_it_sends_tokens(rig):
    async def steady(call):
        call.backend.probes["/health"] = Call.hang
        await call.begin()
        for one in [*call.events(), b""]:
            await asyncio.sleep(0.2)
            await call.send(one)
        states.append(router.state("a"))

    states, router = [], await rig.router(await rig.backend(scripts=[steady]), limits={"probe_timeout_s": 1})
    assert_one_answer(await router.events())
    assert await eventually(lambda: states) == ["up"]


async def test_routing_outlives_the_predictor(rig, monkeypatch):
    router = await rig.pair()
    monkeypatch.setattr(Predictor, "predict_many", lambda *_: 1 / 0)
    assert (await router.chat()).status_code == 200
    assert 'argus_predictor_fallbacks_total{cause="failed"} 1.0' in (await router.get("/metrics")).text


async def test_overload_is_queued_fairly_up_to_a_bound_and_then_refused(rig):
    gate = asyncio.Event()

    async def gated(call):
        await gate.wait()
        await call.answer()

    backend = await rig.backend(scripts=[gated])
    keys = [{"key": "greedy"}, {"key": "modest"}]
    router = await rig.router({"url": backend.url, "max_concurrency": 1}, api_keys=keys, scheduler={"max_queue": 6})
    greedy = [asyncio.create_task(router.chat({"x-api-key": "greedy"}, who="greedy")) for _ in range(10)]
    await eventually(lambda: sum(task.done() for task in greedy) == 3)
    modest = [asyncio.create_task(router.chat({"x-api-key": "modest"}, who="modest")) for _ in range(2)]
    await eventually(lambda: sum(task.done() for task in greedy) == 5)
    _, leaver = await router.connect(request_bytes(ask(who="leaver"), headers="x-api-key: modest\r\n"))
    await eventually(lambda: sum(task.done() for task in greedy) == 6)
    leaver.close()
    await eventually(lambda: router.app.scheduler.queued == 5)
    gate.set()
    answers = await asyncio.gather(*greedy, *modest)
    assert Counter((r.status_code, "retry-after" in r.headers) for r in answers) == {(200, False): 6, (503, True): 6}
    assert Counter(call.body["who"] for call in backend.calls[:5]) == {"greedy": 3, "modest": 2}


async def test_there_is_no_hidden_cap_on_streams_and_a_reload_drops_none(rig):
    gate = asyncio.Event()

    async def gated(call):
        events = call.events()
        await call.stream(events[:3])
        await gate.wait()
        await call.send(b"".join(events[3:]))
        await call.send(b"")

    old, new = await rig.backend("old"), await rig.backend("new")
    old.default, router = gated, await rig.router(old)
    data = request_bytes(ask(stream=True), version="1.0")
    streams = [asyncio.create_task(router.raw(data)) for _ in range(300)]
    await eventually(lambda: len(old.calls) == 300)
    router.app.apply(configure(new))
    await eventually(lambda: router.app.pool.ready)
    assert (await router.post(CHAT, json=ask())).headers["x-argus-backend"] == "new"
    gate.set()
    assert {text_of(events_of(reply.decode())) for reply in await asyncio.gather(*streams)} == {ANSWER}
