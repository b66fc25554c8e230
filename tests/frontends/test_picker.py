"""The endpoint picker, behind a real Envoy, and alone for what Envoy does not send."""

import asyncio
import gzip
import json

import grpc
import httpx
import openai
import pytest
import trustme
from grpc_health.v1.health_pb2 import HealthCheckRequest, HealthCheckResponse
from grpc_health.v1.health_pb2_grpc import HealthStub

from benchmarks import envoy, peers
from router.frontends.picker.messages import DESTINATION
from router.frontends.picker.schema import SERVICE, ProcessingRequest, ProcessingResponse
from tests.support.commands import argus
from tests.support.fake import ANSWER, Call, event, replies
from tests.support.rig import CHAT, ask, events_of, eventually, text_of

# The first run installs Envoy.
pytestmark = pytest.mark.timeout(600)
PICKER = {"port": 0}


@pytest.fixture
async def gateway(rig, children):
    """Starts a picker before some fakes, and Envoy before that. Gives the router and a client of Envoy."""
    await asyncio.to_thread(peers.program, "envoy")
    async with httpx.AsyncClient(trust_env=False, timeout=20) as client:

        async def start(*backends, **sections):
            router = await rig.router(*backends, picker=PICKER, **sections)
            child = envoy.with_picker(children, [fake.url for fake in rig.fakes], router.app.picker.port)
            client.base_url = child.url
            for _ in range(1000):
                child.check_alive()
                try:
                    await client.get("/v1/models")
                    return router, client
                except httpx.TransportError:
                    await asyncio.sleep(0.02)
            raise AssertionError("Envoy did not start")

        yield start


async def test_a_stream_passes_as_it_comes_and_is_learned_from(rig, gateway):
    seen = asyncio.Event()

    async def waits_for_the_client(call):
        await call.stream(call.events()[:4])
        await seen.wait()
        for one in *call.events()[4:], b"":
            await call.send(one)

    router, client = await gateway(await rig.backend(scripts=[waits_for_the_client]))
    sdk, chunks = openai.AsyncOpenAI(base_url=f"{client.base_url}/v1", api_key="unused"), []
    async for chunk in await sdk.chat.completions.create(**ask(stream=True)):
        chunks.append(chunk)
        seen.set()
    assert "".join(chunk.choices[0].delta.content or "" for chunk in chunks) == ANSWER
    status = (await router.get("/argus/status")).json()
    assert (status["recent"][0]["output_tokens"], status["backends"][0]["samples"] > 0) == (12, True)


async def test_an_alias_and_keys_hold_and_a_large_compressed_body_arrives_whole(rig, gateway):
    other, own = await rig.backend("other"), await rig.backend("own", context=10**6)
    backends = other, {"name": "own", "url": own.url, "api_key": "backends-secret"}
    router, client = await gateway(*backends, aliases={"private": {"backends": ["own"]}}, api_keys=[{"key": "k"}])
    body = ask(model="private", messages=[{"role": "user", "content": "é word" * 60_000}])
    assert (await client.post(CHAT, json=body)).status_code == 401
    client.headers["x-api-key"] = "k"
    reply = await client.post(
        CHAT, content=gzip.compress(json.dumps(body).encode()), headers={"content-encoding": "gzip"}
    )
    assert (reply.json()["choices"][0]["message"]["content"], reply.headers["x-argus-backend"]) == (ANSWER, "own")
    [call] = rig.calls
    assert call.body == body | {"model": "m"}
    assert (call.headers["authorization"], "x-api-key" in call.headers) == ("Bearer backends-secret", False)
    assert (await router.get("/argus/usage", headers={"x-api-key": "k"})).json()["usage"][0]["output_tokens"] == 12
    assert {card["id"] for card in (await client.get("/v1/models")).json()["data"]} == {"m", "auto", "private"}
    assert (
        (await client.post("/sleep")).status_code == (await client.post(CHAT, json=ask(model="x"))).status_code == 404
    )


async def test_envoy_falls_back_when_the_pick_cannot_be_reached(rig, gateway):
    first, second = await rig.backend("a"), await rig.backend("b")
    router, client = await gateway(first, second, policy="round-robin", limits={"probe_interval_s": 60})
    await first.stop()
    reply = await client.post(CHAT, json=ask(stream=True))
    assert (text_of(events_of(reply.text)), reply.headers["x-argus-backend"]) == (ANSWER, "b")
    assert (await router.get("/argus/status")).json()["recent"][0]["attempts"] == 2


async def test_a_backends_error_passes_and_an_abort_never_looks_like_an_answer(rig, gateway):
    def aborts_after(count):
        return lambda call: call.stream([*call.events()[:count], call.chunk({}, "abort"), event("[DONE]"), b""])

    _, client = await gateway(await rig.backend(scripts=[replies(400), aborts_after(1), aborts_after(4)]))
    refused, early, late = [await client.post(CHAT, json=ask(stream=True)) for _ in range(3)]
    assert (refused.status_code, refused.json()["error"]["message"], early.status_code) == (400, "fake 400", 502)
    assert events_of(late.text)[-1]["error"]["code"] == "backend_failed"


async def test_a_full_pool_sheds_with_429_and_a_client_that_leaves_frees_its_seat(rig, gateway):
    fake = await rig.backend(scripts=[Call.hang])
    router, client = await gateway({"url": fake.url, "max_concurrency": 1}, scheduler={"max_queue": 0})
    waiting = asyncio.create_task(client.post(CHAT, json=ask()))
    await eventually(lambda: fake.calls)
    shed = await client.post(CHAT, json=ask())
    assert (shed.status_code, "retry-after" in shed.headers) == (429, True)
    waiting.cancel()
    await eventually(lambda: not router.app.accounting.open)
    assert (await client.post(CHAT, json=ask())).is_success


async def first_reply(channel, subset):
    headers = [{"key": ":method", "raw_value": b"POST"}, {"key": ":path", "raw_value": CHAT.encode()}]
    head = ProcessingRequest(request_headers={"headers": {"headers": headers}})
    head.metadata_context.filter_metadata.add(key="envoy.lb.subset_hint").value.update(
        {f"{DESTINATION}-subset": subset}
    )
    body = ProcessingRequest(request_body={"body": json.dumps(ask()).encode(), "end_of_stream": True})
    process = channel.stream_stream(
        f"/{SERVICE}/Process", ProcessingRequest.SerializeToString, ProcessingResponse.FromString
    )
    first, *_ = [reply async for reply in process(iter([head, body]))]
    return first


async def test_only_the_gateways_subset_is_picked_from(rig):
    fakes = [await rig.backend(name) for name in "abc"]
    router = await rig.router(*fakes, picker=PICKER)
    async with grpc.aio.insecure_channel(f"127.0.0.1:{router.app.picker.port}") as channel:
        for endpoint in (f"127.0.0.1:{fake.port}" for fake in fakes):
            reply = await first_reply(channel, [endpoint, "127.0.0.1:1"])
            sent = {
                one.header.key: one.header.raw_value
                for one in reply.request_headers.response.header_mutation.set_headers
            }
            assert sent[DESTINATION].decode() == reply.dynamic_metadata["envoy.lb"][DESTINATION] == endpoint
        for subset in [], ["127.0.0.1:1"]:
            assert (await first_reply(channel, subset)).immediate_response.status.code == 503


async def test_health_checks_over_tls(rig, tmp_path):
    authority = trustme.CA()
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(pem := str(tmp_path / "pem"))
    router = await rig.router(await rig.backend(), picker=PICKER | {"tls": {"cert_file": pem, "key_file": pem}})
    trust = grpc.ssl_channel_credentials(authority.cert_pem.bytes())
    async with grpc.aio.secure_channel(f"127.0.0.1:{router.app.picker.port}", trust) as channel:

        async def status(service):
            return HealthCheckResponse.ServingStatus.Name(
                (await HealthStub(channel).Check(HealthCheckRequest(service=service))).status
            )

        assert [await status(name) for name in ("readiness", "other")] == ["SERVING", "SERVICE_UNKNOWN"]
        router.app._service.stopping = True
        assert [await status(name) for name in ("liveness", "readiness")] == ["SERVING", "NOT_SERVING"]


def test_a_host_name_is_refused_since_a_gateway_takes_addresses(tmp_path):
    (tmp_path / "c.yaml").write_text("backends: [http://gpu:8000]\npicker: {}\n")
    assert "needs an IP address" in argus("check", "--offline", "--config", tmp_path / "c.yaml", status=1)
