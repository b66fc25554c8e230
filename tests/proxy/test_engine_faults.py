"""Backends that answer, and are wrong: draining, asleep, rate-limited, or without an adapter."""

import asyncio

import pytest

from tests.support.fake import ANSWER, Call, event, replies
from tests.support.rig import ask, configure, events_of, eventually, text_of

USAGE = {"input_tokens": 7, "output_tokens": 0}
ABORTED = {
    "/v1/chat/completions": {"choices": [{"index": 0, "message": {"content": ""}, "finish_reason": "abort"}]},
    "/v1/completions": {"choices": [{"index": 0, "text": "", "finish_reason": "abort"}]},
    "/v1/messages": {"type": "message", "content": [], "usage": USAGE},
    "/v1/responses": {"status": "completed", "output": [], "usage": USAGE},
}


@pytest.mark.parametrize("path", ABORTED)
async def test_a_draining_backend_is_left_out_after_one_aborted_request_and_no_reply_is_empty(rig, path):
    router = await rig.pair(policy="round-robin")
    rig.fakes[0].default = replies(200, ABORTED[path])
    assert {(await router.post(path, json=ask())).headers["x-argus-backend"] for _ in range(8)} == {"b"}
    assert (len(rig.fakes[0].calls), router.state("a")) == (1, "failing")


async def test_a_lone_draining_backend_gives_an_error_and_never_an_empty_answer(rig):
    router = await rig.router(await rig.backend(), limits={"max_attempts": 2})
    rig.fakes[0].default = replies(200, ABORTED["/v1/completions"])
    reply = await router.chat()
    assert (reply.status_code, "aborted the request" in reply.text) == (502, True)


@pytest.mark.parametrize("after", [1, 5])
@pytest.mark.parametrize(
    "error",
    [
        {"error": {"message": "Internal server error", "code": 500}},
        {"error": "out of memory"},
        {"object": "error", "message": "Engine loop is not running.", "code": 400},
    ],
)
async def test_a_servers_error_inside_a_stream_is_tried_elsewhere(rig, error, after):
    router = await rig.pair(lambda call: call.stream([*call.events()[:after], event(error), event("[DONE]"), b""]))
    events = await router.events()
    assert (text_of(events), "error" in str(events)) == (ANSWER, False)


async def test_a_request_cannot_have_a_backend_rested_by_quoting_an_engines_last_words(rig):
    quoting = replies(400, {"error": {"message": "1 validation error: extra input, 'EngineCore is dead'"}})
    router = await rig.pair(*[quoting] * 4)
    assert [(await router.chat()).status_code for _ in range(4)] == [400] * 4
    assert router.state("a") == router.state("b") == "up"


async def test_a_request_that_draws_a_500_everywhere_is_held_against_no_backend(rig):
    fakes = [await rig.backend(name) for name in "abcd"]
    router = await rig.router(*fakes)
    for fake in fakes:
        fake.default = replies(500)
    assert [(await router.chat()).status_code for _ in range(5)] == [500] * 5
    assert {router.state(name) for name in "abcd"} == {"up"}


async def test_an_adapter_that_is_gone_from_one_backend_costs_it_no_other_traffic(rig):
    async def unloaded(call):
        await (replies(404) if call.body["model"] == "tuned" else Call.answer)(call)

    fakes = [await rig.backend(name, models=["m", {"id": "tuned", "parent": "m"}]) for name in "ab"]
    router, fakes[0].default = await rig.router(*fakes, policy="round-robin"), unloaded
    for model, expected in ("tuned", {"b"}), ("m", {"a", "b"}):
        assert {(await router.chat(model=model)).headers["x-argus-backend"] for _ in range(4)} == expected
    assert [call.body["model"] for call in fakes[0].calls].count("tuned") == 1


def metrics(text):
    return lambda call: call.reply(f"vllm:num_requests_running 0\n{text}\n".encode())


async def test_a_sleeping_backend_gets_no_requests_until_it_wakes(rig):
    router = await rig.pair(policy="round-robin", limits={"probe_interval_s": 0.02})
    for awake, expected in (0, {"b"}), (1, {"a", "b"}):
        rig.fakes[0].probes["/metrics"] = metrics(f'vllm:engine_sleep_state{{sleep_state="awake"}} {awake}')
        await eventually(lambda awake=awake: router.state("a") == ("up" if awake else "asleep"))
        assert {(await router.chat()).headers["x-argus-backend"] for _ in range(4)} == expected


async def test_a_backend_that_is_added_takes_requests_that_were_already_waiting(rig):
    full, new = await rig.backend("full", scripts=[Call.hang]), await rig.backend("new")
    limited, aliases = {"url": full.url, "max_concurrency": 1}, {"team": {"models": ["m"]}}
    router = await rig.router(limited, aliases=aliases)
    stuck = asyncio.create_task(router.chat())
    await eventually(lambda: full.calls)
    waiting = [asyncio.create_task(router.chat(model=name)) for name in ("m", "auto", "team")]
    await eventually(lambda: router.app.scheduler.queued == 3)
    router.app.apply(configure(limited, new, aliases=aliases))
    assert [reply.headers["x-argus-backend"] for reply in await asyncio.gather(*waiting)] == ["new"] * 3
    stuck.cancel()


async def hosted_api(rig, name="hosted"):
    fake = await rig.backend(name, models=[{"id": "m", "owned_by": "system"}])
    fake.probes["/health"] = replies(404)
    return fake


async def test_a_hosted_api_is_priced_seldom_probed_and_left_alone_for_as_long_as_it_asks(rig):
    hosted = await hosted_api(rig)
    router = await rig.router({"name": "hosted", "url": hosted.url, "price": 1e6, "headers": {"OpenAI-Project": "p"}})
    await router.chat()
    assert (await router.get("/argus/status")).json()["backends"][0]["cost"] == 19
    hosted.scripts.append(lambda call: call.reply({"error": {"message": "slow down"}}, 429, "retry-after: 2\r\n"))
    for _ in range(3):
        reply = await router.chat()
        assert (reply.status_code, reply.headers["retry-after"]) == (429, "2")
    assert (len(hosted.calls), router.state("hosted")) == (2, "rate limited")
    await eventually(lambda: router.state("hosted") == "up")
    assert (await router.chat()).status_code == 200
    assert sum(call.target == "/v1/models" for call in hosted.probed) <= 3
    assert {call.headers["openai-project"] for call in hosted.calls + hosted.probed} == {"p"}


async def test_the_others_answer_while_a_hosted_api_is_rate_limited(rig):
    hosted = await hosted_api(rig)
    hosted.default = lambda call: call.reply({}, 429, "retry-after: Fri, 01 Jan 2100 00:00:00 GMT\r\n")
    router = await rig.router(hosted, await rig.backend("own"), policy="round-robin")
    assert {(await router.chat()).headers["x-argus-backend"] for _ in range(6)} == {"own"}
    assert len(hosted.calls) == 1


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize("larger_is_up", [True, False])
async def test_an_answer_that_a_small_context_cut_is_finished_where_it_fits(rig, stream, larger_is_up):
    async def cut(call):
        usage = {"prompt_tokens": 508, "completion_tokens": 4}
        if stream:
            ending = call.chunk({}, "length"), call.chunk(usage=usage), event("[DONE]"), b""
            await call.stream([*call.events()[:5], *ending])
        else:
            await call.reply({"choices": [{"message": {"content": "w0é "}, "finish_reason": "length"}], "usage": usage})

    small, large = await rig.backend("a", context=512, scripts=[cut]), await rig.backend("b")
    router = await rig.router(small, large, policy="round-robin")
    if not larger_is_up:
        await large.stop()
        await eventually(lambda: router.state("b") == "down")
    reply = await router.chat(stream=stream)
    text = text_of(events_of(reply.text)) if stream else reply.json()["choices"][0]["message"]["content"]
    assert (text == ANSWER, '"length"' in reply.text, "error" in reply.text) == (larger_is_up, not larger_is_up, False)


async def test_a_cut_answer_is_counted_and_not_estimated_from_other_streams(rig):
    router = await rig.pair()
    for backend in router.app.pool.backends.values():
        backend.tokens_per_event = 3.0
    rig.fakes[0].scripts.append(lambda call: call.stream([*call.events()[:7], b""]))
    events = await router.events(max_tokens=12, stream_options={"include_usage": True})
    assert (text_of(events), events[-2]["usage"]["completion_tokens"]) == (ANSWER, 12)
