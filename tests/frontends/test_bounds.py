"""Past a limit comes a quick, clear refusal, and nothing stays held."""

import asyncio
import gzip
import json

import pytest

from tests.support.fake import ANSWER, Call
from tests.support.rig import CHAT, ask, events_of, eventually, text_of

GZIP = {"content-encoding": "gzip"}


def long_body(size):
    return json.dumps(ask(messages=[{"role": "user", "content": "x" * size}])).encode()


@pytest.mark.parametrize("compressed", [False, True])
async def test_large_bodies_share_one_budget_and_leave_room_for_small_ones(rig, compressed):
    gate = asyncio.Event()

    async def gated(call):
        await gate.wait()
        await call.answer()

    router = await rig.pair(gated, gated, limits={"max_buffered_bytes": 10_000_000})
    body = gzip.compress(long_body(3_900_000)) if compressed else long_body(3_900_000)
    held = [asyncio.create_task(router.post(CHAT, content=body, headers=GZIP if compressed else {})) for _ in range(2)]
    await eventually(lambda: len(rig.calls) == 2)
    refused = await router.post(CHAT, content=body, headers=GZIP if compressed else {})
    assert (refused.status_code, refused.headers["retry-after"], "request bodies" in refused.text) == (503, "1", True)
    assert (await router.post(CHAT, content=long_body(400_000))).status_code == 200
    gate.set()
    assert [reply.status_code for reply in await asyncio.gather(*held)] == [200, 200]


async def test_a_body_that_is_abandoned_halfway_frees_its_share(rig):
    router = await rig.pair()
    _, writer = await router.connect(f"POST {CHAT} HTTP/1.1\r\nhost: x\r\ncontent-length: 9999\r\n\r\n{{".encode())
    await eventually(lambda: router.app.budget.used == 1)
    writer.close()
    await eventually(lambda: router.app.budget.used == 0)


@pytest.mark.parametrize("path", [CHAT, "/argus/explain"])
async def test_a_keys_rate_is_checked_before_its_body_is_sent(rig, path):
    router = await rig.pair(api_keys=[{"key": "k", "requests_per_minute": 1}])
    assert (await router.post(path, json=ask(), headers={"x-api-key": "k"})).status_code == 200
    head = f"POST {path} HTTP/1.1\r\nhost: x\r\nx-api-key: k\r\nexpect: 100-continue\r\ncontent-length: 9999\r\n\r\n"
    assert (await router.raw(head.encode())).startswith(b"HTTP/1.1 429")


@pytest.mark.parametrize("value", [b"[],", b"{},", b"0,", b'"",', b'""', b'"\\"",'])
async def test_too_many_values_are_refused_before_they_are_parsed(rig, value):
    router = await rig.pair(limits={"max_json_values": 10_000})
    reply = await router.post(CHAT, content=b'{"messages":[%b0]}' % (value * 20_000))
    assert (reply.status_code, "more than 10000 values" in reply.text) == (413, True)


async def test_the_defaults_take_what_agents_send_and_do_not_count_what_is_inside_strings(rig):
    router, code = await rig.pair(), 'f([1, 2], {"a": [3, "\\\\"]}),\n' * 3000
    assert (await router.chat(messages=[{"role": "user", "content": code}] * 200)).status_code == 200
    assert (await router.post("/v1/completions", json={"prompt": [7] * 900_000})).status_code == 200


async def test_endless_gzip_members_are_refused(rig):
    reply = await (await rig.pair()).post(CHAT, content=gzip.compress(b"") * 100_000, headers=GZIP)
    assert (reply.status_code, "more than 1000 members" in reply.text) == (400, True)


@pytest.mark.parametrize(
    ("more", "cause"),
    [
        (lambda call: call.chunk({"content": "x" * 10_000}), "an answer of more than"),
        (lambda call: (call.chunk({"content": "x"}) + call.chunk({"reasoning": "x"})) * 50, "an answer of more than"),
        (lambda call: b"x" * 10_000, "an event of more than"),
        (lambda call: call.chunk({}) * 100, "an event of more than"),
    ],
)
async def test_a_backend_that_never_stops_gets_its_stream_ended_in_an_error_and_no_second_try(rig, more, cause):
    async def endless(call):
        await call.stream(call.events()[:4])
        for _ in range(2000):
            await call.send(more(call))
        await Call.hang(call)

    router = await rig.pair(endless, limits={"max_answer_bytes": 500_000, "max_event_bytes": 500_000})
    assert cause in events_of((await router.chat(stream=True)).text)[-1]["error"]["message"]
    assert (len(rig.calls), text_of(await router.events())) == (1, ANSWER)
