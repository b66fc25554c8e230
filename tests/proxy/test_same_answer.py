"""A client gets through the router what it would get from the backend."""

import asyncio
import gzip
import itertools
import json
import random
import zlib

import pytest

from tests.support.fake import ANSWER, Call, event, replies
from tests.support.rig import CHAT, ask, events_of, text_of

ODD = (
    b'{"zeta":1.50,"model":"m","messages":[{"role":"assistant","content":null},{"role":"user","content":'
    b'[{"type":"text","text":"\\u00e9"},{"type":"image_url","image_url":{"url":"data:image/png;base64,AAAA"}}]}],'
    b'"tools":[{"b":1,"a":2}],"response_format":{"type":"json_schema"},"n":2,"seed":18446744073709551615,"alpha":1e2}'
)


async def test_a_body_arrives_byte_for_byte_and_under_auto_only_the_model_differs(rig):
    router = await rig.pair()
    await router.post(CHAT + "?api-version=1&x=%20", content=ODD)
    await router.post(CHAT, content=ODD.replace(b'"m"', b'"auto"'))
    assert [call.raw for call in rig.calls] == [ODD, ODD]
    assert CHAT + "?api-version=1&x=%20" in [call.target for call in rig.calls]


@pytest.mark.parametrize("prompt", [[1, 2, 3], [[1, 2], [3]], ["a", "b"], "", [], None, {"odd": 1}])
async def test_prompts_of_any_shape_are_left_to_the_backend(rig, prompt):
    router = await rig.pair()
    body = {"model": "m", "prompt": prompt, "max_tokens": "many", "n": -1}
    assert (await router.post("/v1/completions", json=body)).status_code == 200
    assert rig.calls[0].body == body
    assert (await router.post("/rerank", json={"documents": prompt})).status_code == 200


async def test_the_reply_carries_the_routers_headers_and_the_backends_own(rig):
    router = await rig.router(await rig.backend(scripts=[lambda call: call.reply({}, 200, "x-own: 1\r\n")]))
    reply = await router.chat({"x-request-id": "mine"}, max_tokens=5)
    assert (reply.headers["x-argus-backend"], reply.headers["x-own"]) == ("a", "1")
    assert 1 <= int(reply.headers["x-argus-predicted-tokens"]) <= 5
    assert reply.headers["x-request-id"] == rig.calls[0].headers["x-request-id"] == "mine"
    assert len({(await router.chat()).headers["x-request-id"] for _ in range(3)}) == 3


@pytest.mark.parametrize("options", [{}, {"stream_options": None}, {"stream_options": {"include_usage": False}}])
async def test_usage_is_asked_for_but_shown_only_on_request(rig, options):
    router = await rig.pair()
    hidden = await router.events(**options)
    assert rig.calls[0].body["stream_options"] == {"include_usage": True}
    assert text_of(hidden) == ANSWER
    assert not any("usage" in one for one in hidden)
    assert (await router.events(stream_options={"include_usage": True}))[-2]["usage"]["completion_tokens"] == 12


async def test_each_event_goes_out_before_the_next_is_made(rig):
    received = asyncio.Queue()

    async def lockstep(call):
        role, *rest = call.events()
        await call.stream([role])
        for one in rest[:12]:
            await call.send(one)
            await received.get()
        await call.send(b"".join(rest[12:]))
        await call.send(b"")

    router, words = await rig.pair(lockstep), 0
    async with router.stream("POST", CHAT, json=ask(stream=True)) as reply:
        async for line in reply.aiter_lines():
            if "é" in line:
                words += 1
                received.put_nowait(None)
    assert words == 12


@pytest.mark.parametrize("seed", range(6))
async def test_a_stream_is_unchanged_wherever_it_is_split(rig, seed):
    draw, sent = random.Random(seed), []

    async def scattered(call):
        events = call.events()
        events[3:3] = [b": ping\n\n", call.chunk({"content": "x" * 300_000}), event("not json")]
        sent.append(b"".join(events).replace(b"\n", b"\r\n" if seed % 2 else b"\n"))
        cuts = sorted({0, len(sent[0]), *draw.sample(range(1500), 60), *(len(sent[0]) - n for n in range(1, 9))})
        await call.begin()
        for start, end in itertools.pairwise(cuts):
            await call.send(sent[0][start:end])
            await asyncio.sleep(0.001)
        await call.send(b"")

    router = await rig.pair(scattered)
    assert (await router.chat(stream=True, stream_options={"include_usage": True})).content == sent[0]


async def test_a_very_large_reply_is_passed_on_whole(rig):
    body = json.dumps({"data": "x" * 20_000_000}).encode()
    router = await rig.pair(lambda call: call.reply(body))
    assert (await router.post("/v1/embeddings", json={"model": "m", "input": "x"})).content == body


async def test_a_reply_that_ends_by_closing_is_whole(rig):
    async def old_server(call):
        call.writer.write(b'HTTP/1.1 100 Continue\r\n\r\nHTTP/1.0 200 OK\r\n\r\n{"a": 1}')
        call.writer.write_eof()
        await call.hang()

    assert (await (await rig.pair(old_server)).chat()).json() == {"a": 1}


@pytest.mark.parametrize("stream", [False, True])
async def test_a_4xx_reaches_the_client_and_says_nothing_of_health(rig, stream):
    router = await rig.pair(*[replies(422)] * 8)
    for _ in range(8):
        reply = await router.chat(stream=stream)
        assert (reply.status_code, reply.json()) == (422, {"error": {"message": "fake 422"}})
    assert (len(rig.calls), router.state("a"), router.state("b")) == (8, "up", "up")


@pytest.mark.parametrize("after", [0, 4])
async def test_an_error_in_a_stream_reaches_the_client_and_says_nothing_of_health(rig, after):
    error = {"error": {"message": "bad grammar", "code": 400}}
    router = await rig.pair(
        *[lambda call: call.stream([*call.events()[:after], event(error), event("[DONE]"), b""])] * 8
    )
    for _ in range(8):
        assert (await router.events())[after:] == [error, "[DONE]"]
    assert (len(rig.calls), router.state("a"), router.state("b")) == (8, "up", "up")


@pytest.mark.parametrize(
    ("encoding", "squeeze"),
    [
        ("gzip", gzip.compress),
        ("GZIP", lambda data: gzip.compress(data[:9]) + gzip.compress(data[9:])),
        ("deflate", zlib.compress),
        ("deflate", lambda data: zlib.compress(data, wbits=-15)),
    ],
)
async def test_a_compressed_request_arrives_plain(rig, encoding, squeeze):
    router = await rig.pair()
    await router.post(CHAT, content=squeeze(ODD), headers={"content-encoding": encoding})
    assert rig.calls[0].raw == ODD
    assert "content-encoding" not in rig.calls[0].headers


async def test_a_prompt_goes_where_it_fits_even_when_the_estimate_is_wrong(rig):
    too_long = replies(400, {"error": {"message": "This model's maximum context length is 512 tokens."}})
    small, large = await rig.backend("small", context=512), await rig.backend("large", context=8192)
    router = await rig.router(small, large, policy="round-robin")
    for _ in range(2):
        await router.chat(messages=[{"role": "user", "content": "word " * 2000}])
    assert not small.calls
    small.default = too_long
    assert {(await router.chat()).headers["x-argus-backend"] for _ in range(4)} == {"large"}
    assert small.calls
    large.default = too_long
    reply = await router.chat()
    assert (reply.status_code, "maximum context length" in reply.text) == (400, True)


async def test_many_short_inputs_are_not_taken_for_one_long_prompt(rig):
    small, large = await rig.backend("small", context=512), await rig.backend("large", context=8192)
    router = await rig.router(small, large, policy="round-robin")
    for _ in range(2):
        await router.post("/v1/embeddings", json={"model": "m", "input": ["word " * 50] * 100})
    assert len(small.calls) == len(large.calls) == 1


async def test_a_server_that_is_only_openai_compatible_is_served(rig):
    async def terse(call):
        await call.stream([*call.events()[:14], b""])

    backend = await rig.backend(models=[{"id": "m", "owned_by": "library"}], scripts=[terse, Call.answer])
    backend.probes["/health"] = replies(404)
    router = await rig.router(backend)
    assert text_of(events_of((await router.chat(stream=True)).text)) == ANSWER
    assert (await router.chat()).json()["choices"][0]["message"]["content"] == ANSWER
