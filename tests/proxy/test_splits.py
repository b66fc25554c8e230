"""Requests whose prompt is read on one backend and whose answer comes from another."""

import asyncio

import pytest

from tests.support.emulated import last_request, question, reasons
from tests.support.fake import ANSWER, Call, dies_after, replies
from tests.support.rig import eventually, text_of

LONG = question("word " * 2000)
TICKET = {"do_remote_prefill": True, "remote_block_ids": [1, 2]}


def prefills(call):
    usage = {"prompt_tokens": 2000, "completion_tokens": 1}
    return call.reply({"choices": [{"finish_reason": "length"}], "usage": usage, "kv_transfer_params": TICKET})


@pytest.fixture
async def pair(rig):
    """A prefill server, a decode server that is busy, and their router."""
    reader, decoder = await rig.backend("p", scripts=[prefills]), await rig.backend("d", scripts=[Call.hang] * 3)
    router = await rig.router(
        *({"name": f.name, "url": f.url, "role": r} for f, r in ((reader, "prefill"), (decoder, "decode")))
    )
    router.app.scheduler.backends.by_name["d"].lift_slow_start()
    others = [asyncio.create_task(router.chat()) for _ in range(3)]
    await eventually(lambda: len(decoder.calls) == 3)
    decoder.calls.clear()
    yield reader, decoder, router
    for other in others:
        other.cancel()


async def test_a_long_prompt_is_split_and_each_half_is_charged_its_own(pair):
    reader, decoder, router = pair
    assert text_of(await router.events(messages=LONG, max_completion_tokens=50)) == ANSWER
    [first], [second] = ([call.body for call in fake.calls] for fake in (reader, decoder))
    assert (first["stream"], first["max_completion_tokens"], first["kv_transfer_params"]["do_remote_decode"]) == (
        False,
        1,
        True,
    )
    assert (second["stream"], second["max_completion_tokens"], second["kv_transfer_params"]) == (True, 50, TICKET)
    [row] = (await router.get("/argus/usage")).json()["usage"]
    assert (row["requests"], row["prompt_tokens"], row["output_tokens"], await reasons(router)) == (
        1,
        2000,
        12,
        ["split"],
    )


async def test_a_short_or_cached_prompt_stays_on_the_decode_server(pair):
    reader, decoder, router = pair
    await router.events(messages=LONG)
    more = [*LONG, {"role": "assistant", "content": "Yes."}, *question("Go on.")]
    for messages in question("Hello"), more:
        await router.events(messages=messages)
    assert (len(reader.calls), ["kv_transfer_params" in call.body for call in decoder.calls]) == (
        1,
        [True, False, False],
    )


@pytest.mark.parametrize("script", [replies(400), replies(500), replies(200, b"<html>"), Call.reset])
async def test_when_the_first_half_fails_the_request_is_served_whole(pair, script):
    reader, decoder, router = pair
    reader.scripts[:] = [script] * 2
    assert text_of(await router.events(messages=LONG)) == ANSWER
    assert (bool(reader.calls), ["kv_transfer_params" in call.body for call in decoder.calls]) == (True, [False])


@pytest.mark.parametrize("script", [replies(400), replies(500), Call.reset, dies_after(5)])
async def test_when_the_second_half_fails_too(rig, pair, script):
    _, decoder, router = pair
    decoder.scripts.append(script)
    assert text_of(await router.events(messages=LONG)) == ANSWER
    assert sum(call.body.get("kv_transfer_params") == TICKET for call in rig.calls) == 1
    assert (await last_request(router))["attempts"] == 2


async def test_a_client_that_leaves_during_the_first_half_frees_it(pair):
    reader, decoder, router = pair
    reader.scripts[:] = [Call.hang]
    task = asyncio.create_task(router.chat(messages=LONG))
    await eventually(lambda: reader.calls)
    task.cancel()
    await reader.calls[0].closed.wait()
    assert decoder.calls == []
