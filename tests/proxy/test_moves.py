"""Answers that change backend by the router's choice: moves, escalations and cascades."""

import asyncio
import json
import math

import pytest

from tests.support.emulated import emulated, last_request, question, reasons, start_on
from tests.support.fake import ANSWER, replies
from tests.support.rig import CHAT, ask, events_of, text_of

TWINS = "l40s/8b,name=a,model=m", "l40s/8b,name=b,model=m"
TIERS = "agx-orin/1b,name=edge,model=small", "h100/8b,name=cloud,model=large"
LONG = {"Go on": {"m": 400}}
RUNAWAY = {"Say yes": {"small": 8000, "large": 1000}}
USAGE = {"stream_options": {"include_usage": True}}


@pytest.mark.parametrize("fields", [{}, {"reasoning_effort": "low"}, {"max_tokens": 300}])
async def test_a_drained_backend_empties_and_its_answers_are_the_same(rig, fields):
    async with emulated(*TWINS, answers=LONG) as (_, backends):
        router, fields = await rig.router(*backends), {"messages": question("Go on"), "stream": True, **USAGE, **fields}
        direct = asyncio.create_task(router.post(backends[1]["url"] + CHAT, json=ask(**fields)))
        task = await start_on(router, "a", **fields)
        router.app.pool.set_overrides(drained=["a"], removed=[])
        moved, expected = (events_of(reply.text) for reply in await asyncio.gather(task, direct))
        assert text_of(moved) == text_of(expected)
        assert moved[-2]["usage"]["total_tokens"] == expected[-2]["usage"]["total_tokens"]
        assert (await reasons(router), (await last_request(router))["backend"]) == (["drained"], "b")
        assert router.app.proxy.shared.counters["continuations"] == 0


@pytest.mark.parametrize(
    ("fields", "sections"),
    [
        ({"seed": 1}, {}),
        ({"response_format": {"type": "json_object"}}, {}),
        ({"tools": [{"type": "function", "function": {"name": "f"}}]}, {}),
        ({"stream": False}, {}),
        ({}, {"scheduler": {"move_answers": False}}),
        ({"model": "only-a"}, {"aliases": {"only-a": {"backends": ["a"]}}}),
    ],
)
async def test_what_cannot_move_exactly_or_may_not_finishes_where_it_is(rig, fields, sections):
    async with emulated(*TWINS, answers={"Go on": {"m": 150}}) as (_, backends):
        router = await rig.router(*backends, **sections)
        task = await start_on(router, "a", **{"messages": question("Go on"), "stream": True} | fields)
        router.app.pool.set_overrides(drained=["a"], removed=[])
        await task
        last = await last_request(router)
        assert (last["outcome"], last["backend"], last["moves"], last["output_tokens"]) == ("completed", "a", [], 150)


async def test_an_answer_leaves_a_throttled_backend_once(rig):
    async with emulated("l4/8b,name=a,model=m", "h100/8b,name=b,model=m", answers=LONG, speedup=2) as (_, backends):
        router = await rig.router(*backends)
        await (await start_on(router, "b", messages=question("Go on"), stream=True, max_tokens=200))
        events = events_of((await (await start_on(router, "a", messages=question("Go on"), stream=True))).text)
        assert (len(text_of(events).split()), await reasons(router)) == (400, ["faster"])
        assert "argus_moves_total 1.0" in (await router.get("/metrics")).text


async def test_a_move_to_a_backend_that_refuses_loses_nothing(rig):
    async with emulated(*TWINS, "l40s/8b,name=c,model=m", answers=LONG) as (servers, backends):
        router = await rig.router(*backends)
        task = await start_on(router, "a", messages=question("Go on"), stream=True)
        servers[1].drain()
        router.app.pool.set_overrides(drained=["a"], removed=[])
        assert len(text_of(events_of((await task).text)).split()) == 400


async def test_an_unstreamed_runaway_starts_again_on_the_larger_model(rig):
    async with emulated(*TIERS, answers=RUNAWAY, speedup=16) as (_, backends):
        router = await rig.router(*backends)
        reply = await (await start_on(router, "edge", model="auto", messages=question("Say yes")))
        assert (reply.json()["model"], reply.json()["usage"]["completion_tokens"]) == ("large", 1000)
        assert await reasons(router) == ["escalated"]
        assert {row["model"] for row in (await router.get("/argus/usage")).json()["usage"]} == {"small", "large"}


@pytest.mark.parametrize(
    ("model", "opts_in", "models"),
    [("auto", True, ["small", "large"]), ("auto", False, ["small"]), ("small", True, ["small"])],
)
async def test_a_stream_changes_model_only_by_consent_and_says_so(rig, model, opts_in, models):
    async with emulated(*TIERS, answers=RUNAWAY, speedup=16) as (_, backends):
        router = await rig.router(*backends, classes={"balanced": {"escalate_streams": opts_in}})
        task = await start_on(
            router, "edge", model=model, messages=question("Say yes"), stream=True, max_tokens=900, **USAGE
        )
        *events, done = events_of((await task).text)
        assert (list(dict.fromkeys(one["model"] for one in events)), done) == (models, "[DONE]")
        assert len(text_of(events).split()) == events[-1]["usage"]["completion_tokens"] == 900
        assert len({one["id"] for one in events}) == 1


def with_confidence(probability):
    async def script(call):
        logprobs = {"content": [{"token": "a", "logprob": 0.0}, {"token": "b", "logprob": math.log(probability)}]}
        choice = {"message": {"content": "small's"}, "finish_reason": "stop", "logprobs": logprobs}
        await call.reply({"choices": [choice], "usage": {"prompt_tokens": 7, "completion_tokens": 2}})

    return script


async def cascade(rig, small, large=(), **fields):
    edge = await rig.backend("edge", models=["small"], scripts=list(small))
    cloud = await rig.backend("cloud", models=["large"], scripts=list(large))
    router = await rig.router(
        {"name": "edge", "url": edge.url, "tier": "edge"}, cloud, classes={"balanced": {"cascade_below": 0.7}}
    )
    reply = await router.chat(**{"model": "auto", "max_tokens": 5} | fields)
    return json.loads(reply.raise_for_status().text)["choices"][0], router


@pytest.mark.parametrize("asked", [False, True])
async def test_a_sure_answer_stands_and_has_only_the_fields_asked_for(rig, asked):
    choice, _ = await cascade(rig, [with_confidence(0.8)], logprobs=asked)
    assert (choice["message"]["content"], bool(choice["logprobs"]), len(rig.calls)) == ("small's", asked, 1)
    assert (rig.calls[0].body["logprobs"], rig.calls[0].raw.count(b'"logprobs"')) == (True, 1)


async def test_an_unsure_answer_is_replaced(rig):
    choice, router = await cascade(rig, [with_confidence(0.6)])
    assert (choice["message"]["content"], "logprobs" in rig.calls[1].body) == (ANSWER, False)
    assert await reasons(router) == ["unsure"]


@pytest.mark.parametrize("status", [400, 500])
async def test_an_unsure_answer_is_better_than_the_large_models_error(rig, status):
    choice, _ = await cascade(rig, [with_confidence(0.6)] * 2, [replies(status)] * 6)
    assert (choice["message"]["content"], choice["logprobs"]) == ("small's", None)


async def test_a_small_model_that_refuses_log_probabilities_is_no_error(rig):
    choice, _ = await cascade(rig, [replies(400)])
    assert (choice["message"]["content"], "logprobs" in rig.calls[-1].body) == (ANSWER, False)


async def test_a_long_answer_is_no_cascade(rig):
    await cascade(rig, [], messages=question("Write an essay of 800 words on tides."), max_tokens=None)
    assert ["logprobs" in call.body for call in rig.calls] == [False]


async def test_an_escalation_that_the_larger_model_refuses_is_answered_by_the_small_one(rig):
    async with emulated(TIERS[0], answers={"Say yes": {"small": 1500}}, speedup=16) as (_, backends):
        cloud = await rig.backend("cloud", models=["large"], scripts=[replies(400)] * 3)
        router = await rig.router(*backends, cloud)
        reply = await (await start_on(router, "edge", model="auto", messages=question("Say yes")))
        assert (reply.json()["model"], len(cloud.calls)) == ("small", 1)
