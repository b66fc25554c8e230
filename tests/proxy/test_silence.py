"""Telling slow from dead, and keeping clients that wait."""

import asyncio
import time

import pytest

from router.config.schema import Limits
from router.proxy.timeouts import Evidence, timeout_s
from tests.support.fake import ANSWER, Call, dies_after, replies
from tests.support.rig import CHAT, ask, events_of, eventually, text_of

QUICK = {"stall_timeout_s": 0.4, "probe_timeout_s": 0.2}
TOOLS = {"tools": [{"type": "function", "function": {"name": "f"}}]}
MID_ANSWER = Evidence(
    streaming=True,
    has_tokens=True,
    can_move=True,
    was_moved=False,
    may_withhold=False,
    predicted_ttft_s=0.1,
    backend_down=False,
    engine_working=False,
)


@pytest.mark.parametrize(
    ("evidence", "seconds"),
    [
        ({}, 10),
        ({"engine_working": True}, 1800),
        ({"engine_working": None}, 10),
        ({"engine_working": None, "may_withhold": True}, 1800),
        ({"may_withhold": True}, 10),
        ({"can_move": False}, 60),
        ({"backend_down": True}, 0),
        ({"backend_down": True, "can_move": False}, 10),
        ({"has_tokens": False}, 20),
        ({"has_tokens": False, "backend_down": True}, 20),
        ({"has_tokens": False, "predicted_ttft_s": 9}, 90),
        ({"has_tokens": False, "was_moved": True}, 1800),
        ({"has_tokens": False, "was_moved": True, "backend_down": True}, 60),
        ({"has_tokens": False, "streaming": False}, 30),
        ({"has_tokens": False, "streaming": False, "engine_working": None}, 1800),
    ],
)
def test_how_long_each_kind_of_silence_may_last(evidence, seconds):
    assert timeout_s(MID_ANSWER._replace(**evidence), Limits()) == seconds


def pauses_after(count, seconds):
    async def script(call):
        events = call.events()
        await call.stream(events[:count])
        await asyncio.sleep(seconds)
        await call.send(b"".join(events[count:]))
        await call.send(b"")

    return script


async def pair_with_counters(rig, script, tokens_per_s):
    def page(call):
        return call.reply(
            b"vllm:num_requests_running 1\nvllm:generation_tokens_total %f" % (time.time() * tokens_per_s)
        )

    scripts = [script]
    fakes = [await rig.backend(name, scripts=scripts) for name in "ab"]
    for fake in fakes:
        fake.probes["/metrics"] = page
    return await rig.router(*fakes, limits=QUICK | {"stall_timeout_s": 0.8})


@pytest.mark.parametrize("fields", [{}, TOOLS])
@pytest.mark.parametrize(("tokens_per_s", "attempts"), [(50, 1), (0, 2)])
async def test_a_silent_stream_stays_for_as_long_as_its_engine_generates(rig, fields, tokens_per_s, attempts):
    router = await pair_with_counters(rig, pauses_after(4, 2.5), tokens_per_s)
    assert (text_of(await router.events(**fields)), len(rig.calls)) == (ANSWER, attempts)


async def test_without_metrics_a_healthy_backend_may_withhold_a_tool_call(rig):
    router = await rig.pair(pauses_after(4, 1.5), limits=QUICK)
    assert (text_of(await router.events(**TOOLS)), len(rig.calls)) == (ANSWER, 1)


async def test_a_stream_that_sends_only_comments_is_moved(rig):
    async def only_comments(call):
        for _ in range(200):
            await call.send(b": keep-alive\n\n")
            await asyncio.sleep(0.05)

    router = await rig.pair(dies_after(4, only_comments), limits=QUICK)
    assert text_of(await router.events()) == ANSWER
    assert router.app.proxy.shared.counters["stalls"] == 1


@pytest.mark.parametrize("names", ["a", "ab"])
@pytest.mark.parametrize("stream", [False, True])
async def test_a_long_prefill_that_blocks_probes_ends_in_its_answer(rig, names, stream):
    async def blocks(call):
        probes, call.backend.probes = call.backend.probes, dict.fromkeys(call.backend.probes, Call.hang)
        await asyncio.sleep(1.5)
        call.backend.probes = probes
        await call.answer()

    router = await rig.router(*[await rig.backend(name) for name in names], limits=QUICK)
    for fake in rig.fakes:
        fake.default = blocks
    reply = await router.chat(stream=stream)
    assert (reply.status_code, "w11" in reply.text, len(rig.calls) <= len(names)) == (200, True, True)


@pytest.mark.parametrize("failure", [replies(503), Call.reset, replies(400)])
async def test_a_waiting_client_gets_comments_and_its_request_can_still_be_retried(rig, failure):
    commented = asyncio.Event()

    async def fails_late(call):
        await commented.wait()
        await failure(call)

    router, text = await rig.pair(fails_late, limits={"keep_alive_s": 0.1}), ""
    async with router.stream("POST", CHAT, json=ask(stream=True)) as reply:
        async for part in reply.aiter_text():
            text += part
            commented.set()
    assert (reply.headers["content-type"].startswith("text/event-stream"), text[0]) == (True, ":")
    assert text_of(events_of(text)) == ANSWER or events_of(text)[-1]["error"]["message"] == "fake 400"
    assert ("fake" in text) == (len(rig.calls) == 1)


async def test_a_client_in_the_queue_gets_comments_too(rig):
    backend = await rig.backend(scripts=[Call.hang])
    router = await rig.router({"url": backend.url, "max_concurrency": 1}, limits={"keep_alive_s": 0.1})
    first = asyncio.create_task(router.chat())
    await eventually(lambda: backend.calls)
    async with router.stream("POST", CHAT, json=ask(stream=True)) as reply:
        parts = reply.aiter_text()
        assert (await anext(parts)).startswith(":")
        first.cancel()
        assert text_of(events_of("".join([part async for part in parts]))) == ANSWER


async def test_a_background_task_that_fails_is_logged_counted_and_restarted(rig, caplog):
    router = await rig.pair(dies_after(4, Call.hang), limits=QUICK)
    watchdog = router.app.proxy.watchdog

    def fails_once():
        del watchdog.sweep
        raise RuntimeError("a bug")

    watchdog.sweep = fails_once
    assert text_of(await router.events()) == ANSWER
    assert 'argus_task_failures_total{task="watchdog"} 1.0' in (await router.get("/metrics")).text
    assert "a bug" in caplog.text
