import gzip
import json

import anthropic
import openai
import pytest

from router.protocols.endpoints import ENDPOINTS
from tests.support.fake import ANSWER, event, replies
from tests.support.rig import CHAT, ask, eventually


@pytest.fixture
async def mixed(rig):
    small = await rig.backend("edge", models=["small", {"id": "tuned", "parent": "small"}], context=512)
    large = await rig.backend("cloud", models=["large"])
    aliases = {"cheap": {"models": ["tuned"], "class": "fast"}, "remote": {"backends": ["cloud"]}}
    return await rig.router({"name": "edge", "url": small.url, "tier": "edge"}, large, aliases=aliases)


@pytest.mark.parametrize(
    ("name", "backend", "model"),
    [
        ("small", "edge", "small"),
        ("tuned", "edge", "tuned"),
        ("large", "cloud", "large"),
        ("cheap", "edge", "tuned"),
        ("remote", "cloud", "large"),
    ],
)
async def test_the_name_decides_who_answers(mixed, name, backend, model):
    for _ in range(4):
        reply = await mixed.chat(model=name)
        assert (reply.headers["x-argus-backend"], reply.json()["model"]) == (backend, model)


async def test_a_model_is_never_replaced_by_another_but_auto_goes_on(rig, mixed):
    await rig.fakes[1].stop()
    await eventually(lambda: mixed.state("cloud") == "down")
    reply = await mixed.chat(model="large")
    assert (reply.status_code, reply.headers["retry-after"]) == (503, "1")
    assert "cloud: cannot connect" in reply.json()["error"]["message"]
    for name in "auto", None:
        assert (await mixed.chat(model=name)).json()["model"] == "small"


async def test_models_are_listed_and_a_new_adapter_is_noticed(rig, mixed):
    client = openai.AsyncOpenAI(base_url=f"{mixed.url}/v1", api_key="unused")
    listed = {model.id: model.max_model_len async for model in client.models.list()}
    assert listed == {"large": 4096, "small": 512, "tuned": 512, "auto": 4096, "cheap": 512, "remote": 4096}
    rig.fakes[1].cards.append({"id": "org/new", "parent": "large"})
    assert (await mixed.chat(model="org/new")).status_code == 200
    assert (await client.models.retrieve("org/new")).parent == "large"
    stream = await client.chat.completions.create(**ask(model="org/new", stream=True))
    assert "".join([chunk.choices[0].delta.content or "" async for chunk in stream]) == ANSWER
    with pytest.raises(openai.NotFoundError, match=r"'gpt-9' does not exist\. Served: .*large"):
        await client.chat.completions.create(**ask(model="gpt-9"))


@pytest.mark.parametrize("path", [one.path for one in ENDPOINTS.values() if not one.takes_form])
async def test_every_inference_route_is_forwarded_and_counted(rig, path):
    router = await rig.router(await rig.backend())
    assert (await router.post(path, json={"model": "m", "input": "x"})).status_code == 200
    [record] = (await router.get("/argus/status")).json()["recent"]
    assert (rig.calls[0].target, record["route"], record["prompt_tokens"]) == (path, path, 7)


@pytest.mark.parametrize(
    "path", ["/sleep", "/v1/load_lora_adapter", "/collective_rpc", "/v1/responses/resp_1/../../../pause", "//pause"]
)
async def test_no_other_route_is_forwarded(rig, path):
    router = await rig.pair()
    reply = await router.raw(f"POST {path} HTTP/1.0\r\n\r\n".encode())
    assert (reply[:12], rig.calls) == (b"HTTP/1.1 404", [])


@pytest.mark.parametrize(
    ("content", "headers", "status", "cause"),
    [
        (b"", {}, 400, "not valid JSON"),
        (b'{"model": ', {}, 400, "not valid JSON"),
        (b'{"model": "\xff"}', {}, 400, "not valid JSON"),
        (b"[1]", {}, 400, "must be a JSON object"),
        (b'{"model": 5}', {}, 400, "must be a string"),
        (b'{"a":' + b"[" * 200 + b"]" * 200 + b"}", {}, 400, "nested more than 128"),
        (b"[" * 90_000, {}, 400, "nested more than 128"),
        (b"{}", {"x-argus-class": "turbo"}, 400, "fast, balanced, best"),
        (b"{}", {"content-encoding": "br"}, 415, "gzip or deflate"),
        (b"{} no", {"content-encoding": "gzip"}, 400, "cannot be decompressed"),
        (gzip.compress(b"{}")[:-4], {"content-encoding": "gzip"}, 400, "cut short"),
        (gzip.compress(bytes(5_000_000)), {"content-encoding": "gzip"}, 413, "once decompressed"),
        (bytes(2_000_000), {}, 413, "exceeds the limit of 100000"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
async def test_a_bad_request_gets_its_cause_in_the_routes_own_shape(rig, content, headers, status, cause):
    router = await rig.pair(limits={"max_body_bytes": 100_000})
    for path, outer in (CHAT, {"error"}), ("/v1/messages", {"type", "error"}):
        reply = await router.post(path, content=content, headers=headers)
        assert (reply.status_code, set(reply.json())) == (status, outer)
        assert cause in reply.json()["error"]["message"]
    assert not rig.calls


async def test_the_default_limit_takes_a_body_of_32_mib(rig):
    router = await rig.pair()
    assert (await router.chat(messages=[{"role": "user", "content": "x" * (32 << 20)}])).status_code == 200


async def test_wrong_methods_and_base_urls_are_explained(rig):
    router = await rig.pair()
    reply = await router.get(CHAT)
    assert (reply.status_code, reply.headers["allow"]) == (405, "POST")
    assert "end in /v1" in (await router.post("/chat/completions")).text
    assert (await router.head("/health")).status_code == 200


async def test_an_empty_pool_is_alive_but_not_ready_until_a_backend_comes(rig):
    backend = await rig.backend()
    await backend.stop()
    router = await rig.router(backend)
    assert [(await router.get(path)).status_code for path in ("/health", "/ready")] == [200, 503]
    reply = await router.chat()
    assert (reply.status_code, "a: cannot connect" in reply.text) == (503, True)
    await backend.start()
    await eventually(lambda: router.app.pool.ready)
    assert (await router.chat()).status_code == (await router.get("/ready")).status_code == 200


async def test_pages_from_elsewhere_may_use_the_models_only(rig):
    router = await rig.pair(api_keys=[{"key": "k"}], cors_origins=["https://app.example"])
    origin, allowed = {"origin": "https://app.example"}, "access-control-allow-origin"
    preflight = await router.options(CHAT, headers=origin | {"access-control-request-headers": "x-argus-class"})
    assert (preflight.status_code, preflight.headers[allowed]) == (200, "https://app.example")
    assert preflight.headers["access-control-allow-headers"] == "x-argus-class"
    assert allowed in (await router.chat(origin | {"x-api-key": "k"})).headers
    assert allowed not in (await router.chat({"origin": "https://other.example", "x-api-key": "k"})).headers
    assert allowed not in (await router.get("/argus/status", headers=origin | {"x-api-key": "k"})).headers


async def test_a_backend_that_lacks_a_route_is_asked_for_it_once(rig):
    lacking, able = await rig.backend("a"), await rig.backend("b")
    lacking.default = replies(404)
    router = await rig.router(lacking, able, policy="round-robin")
    assert {(await router.post("/v1/messages", json=ask())).status_code for _ in range(6)} == {200}
    assert len(lacking.calls) == 1


async def stores_responses(call):
    own = f"resp_{call.backend.name}"
    wanted = call.body.get("previous_response_id") or ([*call.target.split("/"), own])[3]
    if wanted != own:
        await replies(404)(call)
    elif call.body.get("stream"):
        types = "response.created", "response.output_text.delta", "response.completed"
        await call.stream([*(event({"type": name, "response": {"id": own}}, name) for name in types), b""])
    else:
        await call.reply({"id": own})


@pytest.mark.parametrize("stream", [False, True])
async def test_a_stored_response_is_found_where_it_lives_even_by_another_router(rig, stream):
    router = await rig.pair(policy="round-robin")
    for fake in rig.fakes:
        fake.default = stores_responses
    made = await router.post("/v1/responses", json={"model": "m", "input": "x", "stream": stream})
    owner = made.headers["x-argus-backend"]
    for asked in router, await rig.router(*rig.fakes, policy="round-robin"):
        for _ in range(2):
            for reply in (
                await asked.post("/v1/responses", json={"model": "m", "previous_response_id": f"resp_{owner}"}),
                await asked.get(f"/v1/responses/resp_{owner}"),
                await asked.post(f"/v1/responses/resp_{owner}/cancel"),
            ):
                assert (reply.status_code, reply.headers["x-argus-backend"]) == (200, owner)
        assert asked is not router or len(rig.calls) == 7
    assert (await router.get("/v1/responses/resp_unknown")).status_code == 404


async def test_a_broken_anthropic_stream_raises_in_the_official_client(rig):
    async def dies(call):
        start = {"type": "message_start", "message": {"id": "1", "content": [], "usage": {"input_tokens": 3}}}
        delta = {"type": "content_block_delta", "index": 0, "delta": {"type": "text_delta", "text": "Hi"}}
        await call.stream([event(one, one["type"]) for one in (start, delta)])
        await call.reset()

    router, seen, body = await rig.pair(dies), [], ask(max_tokens=9, stream=True, tools=[{"name": "f"}])
    client = anthropic.AsyncAnthropic(base_url=router.url, api_key="unused")
    with pytest.raises(anthropic.APIStatusError, match="connection was"):
        async for one in await client.messages.create(**body):
            seen.append(one.type)
    assert seen == ["message_start", "content_block_delta"]
    assert json.loads(rig.calls[0].raw) == body
