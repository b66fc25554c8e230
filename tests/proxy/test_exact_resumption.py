"""Streams are cut at every point, and the official clients must get what an undisturbed backend would have given."""

import random

import anthropic
import openai
import pytest

from tests.support.clients import Clients
from tests.support.rig import CHAT, ask, events_of
from tests.support.toy_vllm import CALL, Model, ToyVllm

TOOLS = {"tools": [{"name": "look"}]}
SCHEMA = {"schema": {"type": "object"}}
ANSWERS = {
    "text": ("One| 😀| a<|b|\n|\n| two|😀| ENTER| three|.", {}),
    "limit": ("One| 😀| two| three| four| five", {"max_tokens": 5}),
    "stop string": ("One| EN|TER| 😀| two EN|D| NOW| three", {"stop": ["END NOW"]}),
    "reasoning": ("<think>|t|hink| 😀|\n|</think>|\n|So| it| is|.", {}),
    "tool calls": (f"<think>|Hm|</think>|Let| me|{CALL % 'a😀'}|{CALL % 'b'}", TOOLS),
    "schema": ('<think>|Hm|m|</think>|{"|a|":| 1|}', SCHEMA),
}
MOST_EVENTS = 36


async def toy_pool(rig, model, cuts, **options):
    rig.fakes += [await ToyVllm(name, model, cuts, **options).start() for name in "ab"]
    router = await rig.router(*rig.fakes, policy="least-requests")
    # No backend is rested, however often it is cut.
    router.app.pool.blame = lambda *_, **__: None
    return router


@pytest.mark.parametrize("tokens_per_event", [1, 3])
@pytest.mark.parametrize("kind", ANSWERS)
@pytest.mark.parametrize("api", [Clients.chat, Clients.message, Clients.response])
async def test_a_greedy_answer_is_the_same_wherever_and_however_it_is_cut(rig, api, kind, tokens_per_event):
    (answer, fields), cuts, draw = ANSWERS[kind], [], random.Random(0)
    router = await toy_pool(rig, Model(answer), cuts, tokens_per_event=tokens_per_event)
    clients, expected = Clients(router.url), await api(Clients(rig.fakes[0].url), temperature=0, **fields)
    for cut in range(min(answer.count("|") // tokens_per_event + 12, MOST_EVENTS)):
        cuts[:] = [(cut, draw.choice(["reset", "abort"])), (draw.randrange(20), "reset")][: draw.choice([1, 2])]
        plan = list(cuts)
        assert await api(clients, temperature=0, **fields) == expected, plan
    assert router.app.proxy.shared.counters["continuations"] or (kind, tokens_per_event) == ("limit", 3)


@pytest.mark.parametrize("kind", ["text", "limit", "stop string", "reasoning"])
@pytest.mark.parametrize("api", [Clients.chat, Clients.message, Clients.response, Clients.completion])
async def test_a_sampled_answer_goes_on_from_its_tokens_and_is_not_generated_again(rig, api, kind):
    (answer, fields), cuts = ANSWERS["text" if (api, kind) == (Clients.completion, "reasoning") else kind], []
    router = await toy_pool(rig, Model(answer), cuts)
    clients, expected = Clients(router.url), await api(Clients(rig.fakes[0].url), **fields)
    for cut in range(answer.count("|") + 8):
        cuts[:] = [(cut, "reset")]
        got = await api(clients, **fields)
        # Without ids, a token of which the client has a part is made of two.
        assert got[:5] == expected[:5], cut
        assert got == expected or (api in (Clients.message, Clients.response) and kind in ("stop string", "text")), cut
    assert not any("continue_final_message" in call.body for call in rig.calls)


@pytest.mark.parametrize("seed", range(4))
async def test_a_sampled_answer_is_always_one_that_the_model_could_have_given_or_an_error(rig, seed):
    endings = [f"{word}| ends|{CALL % place}" for word in (" Apples", " Apricots") for place in "xyz"]
    model, cuts, outcomes = Model(*(f"First|{ending}" for ending in endings), seed=seed), [], set()
    router = await toy_pool(rig, model, cuts)
    for cut in range(16):
        cuts[:] = [(cut, "reset")]
        try:
            got = await Clients(router.url).chat(stop=["never"], **TOOLS)
        except openai.APIError as error:
            assert "part of a tool call" in error.message
            assert cut > 6
        else:
            outcomes.add((got.text, *got.calls))
    calls = [("look", f'{{"at": "{place}"}}') for place in "xyz"]
    assert set() < outcomes <= {(f"First {word} ends", call) for word in ("Apples", "Apricots") for call in calls}


@pytest.mark.parametrize("usage", [{}, {"stream_options": {"include_usage": True}}])
@pytest.mark.parametrize("kind", ANSWERS)
async def test_an_undisturbed_stream_is_what_the_backend_gives_directly(rig, kind, usage):
    answer, fields = ANSWERS[kind]
    rig.fakes.append(await ToyVllm("a", Model(answer), []).start())
    router, body = await rig.router(*rig.fakes), ask(stream=True, **fields, **usage)
    direct = await router.post(rig.fakes[0].url + CHAT, json=body)
    assert events_of((await router.post(CHAT, json=body)).text) == events_of(direct.text)
    assert rig.calls[-1].body["return_token_ids"]


async def test_a_vllm_that_ignores_ids_is_found_out_before_the_client_sees_its_answer_begin_again(rig):
    router = await toy_pool(rig, Model(ANSWERS["reasoning"][0]), cuts := [])
    expected = await Clients(router.url).chat(temperature=0)
    for fake in rig.fakes:
        fake.accepts_ids = False
    cuts.append((5, "reset"))
    assert await Clients(router.url).chat(temperature=0) == expected
    cuts.append((5, "reset"))
    with pytest.raises(openai.APIError, match="no other could take over"):
        await Clients(router.url).chat()


@pytest.mark.parametrize("cut", range(2, 12))
async def test_without_a_route_to_detokenize_ids_never_end_inside_a_character(rig, cut):
    router = await toy_pool(rig, Model("One| two|😀|😀| three"), [(cut, "reset")], tokenizes=False)
    assert (await Clients(router.url).chat()).text == "One two😀😀 three"


@pytest.mark.parametrize(
    ("fields", "reason"),
    [
        (SCHEMA, "grammar cannot start midway"),
        ({"temperature": 0} | SCHEMA, "gave another answer"),
        ({"include_reasoning": False}, "reasoning is hidden"),
    ],
)
async def test_where_nothing_is_exact_the_error_says_why(rig, fields, reason):
    router = await toy_pool(rig, Model('{"|a|":|1|}'), [(4, "reset")])
    rig.fakes[1].model = Model('{"|b|":|1|}')
    rig.fakes[1].model.vocabulary = rig.fakes[0].model.vocabulary = [*rig.fakes[0].model.vocabulary]
    with pytest.raises(openai.APIError, match=reason):
        await Clients(router.url, on_event=lambda _: setattr(rig.fakes[0], "model", rig.fakes[1].model)).chat(**fields)


async def test_a_request_that_kills_each_backend_after_its_first_token_is_not_given_the_whole_pool(rig):
    model, cuts = Model("|".join("abcdefghijklmnop" * 3)), [(4, "reset")] * 20
    rig.fakes += [await ToyVllm(str(number), model, cuts).start() for number in range(8)]
    with pytest.raises(anthropic.APIStatusError, match="3 backends have failed while they ran this request"):
        await Clients((await rig.router(*rig.fakes, policy="round-robin")).url).message()
    assert sum(any(call.body.get("stream") for call in fake.calls) for fake in rig.fakes) == 3
