"""What vLLM offers its clients works through the router."""

import asyncio
import json

import openai
import pytest
import yaml
from websockets.asyncio.client import connect
from websockets.asyncio.server import serve

from tests.support.commands import ROOT
from tests.support.fake import event, replies
from tests.support.rig import CHAT, eventually

SOUND = bytes(range(256)) * 4000


@pytest.mark.parametrize("model", ["whisper", "auto"])
async def test_audio_goes_to_the_model_in_its_form(rig, model):
    chat, whisper = await rig.backend("chat"), await rig.backend("whisper", models=["whisper"])
    chat.default, whisper.default = replies(404), replies(200, {"text": "Hello"})
    client = openai.AsyncOpenAI(base_url=f"{(await rig.router(chat, whisper)).url}/v1", api_key="unused")
    for api in client.audio.transcriptions, client.audio.translations:
        assert (await api.create(model=model, file=("a.wav", SOUND))).text == "Hello"
    for call in whisper.calls:
        assert (SOUND in call.raw, b'name="model"\r\n\r\nwhisper\r\n' in call.raw) == (True, True)
        assert call.headers["content-type"].startswith("multipart/form-data; boundary=")


async def test_a_stream_in_an_api_that_the_router_does_not_know_is_passed_on_as_it_is(rig):
    events = [event({"type": "content-delta"}, "content-delta"), b": ping\n\n", event({"type": "message-end"})]
    router = await rig.pair(lambda call: call.stream([*events, b""]))
    assert (await router.post("/cohere/v2/chat", json={"model": "m", "stream": True})).content == b"".join(events)


async def test_a_realtime_websocket_is_passed_through_and_holds_a_place_while_it_is_open(rig):
    async def echo(socket):
        async for message in socket:
            await socket.send(message)

    def probes(connection, request):
        listing = json.dumps({"data": [{"id": "m"}]})
        return None if request.path.startswith("/v1/realtime") else connection.respond(200, listing)

    async with serve(echo, "127.0.0.1", 0, process_request=probes, max_size=None) as server:
        router = await rig.router({"name": "a", "url": f"127.0.0.1:{server.sockets[0].getsockname()[1]}"})
        async with connect(f"ws://127.0.0.1:{router.port}/v1/realtime?model=m", max_size=None, proxy=None) as socket:
            for message in "Hello", SOUND * 8:
                _, answer = await asyncio.gather(socket.send(message), socket.recv())
                assert answer == message
            assert router.app.scheduler.backends.views()[0].in_flight == 1
        await eventually(lambda: not router.app.accounting.open)
        assert (await router.get("/v1/realtime")).status_code == 426


async def test_vllms_headers_and_those_that_the_operator_names_are_forwarded(rig):
    router = await rig.pair(forward_headers=["X-Team"])
    passed = {"x-session-id": "s", "x-vllm-priority": "-1", "x-data-parallel-rank": "0", "x-team": "t"}
    await router.chat(passed | {"x-other": "o"})
    assert (rig.calls[0].headers.items() >= passed.items(), "x-other" in rig.calls[0].headers) == (True, False)


@pytest.mark.parametrize("stream", [False, True])
async def test_a_key_with_limits_gets_openais_rate_limit_headers(rig, stream):
    keys = [{"key": "k", "requests_per_minute": 1, "tokens_per_minute": 6000}, {"key": "free"}]
    router = await rig.pair(api_keys=keys)
    for status in 200, 429:
        reply = await router.chat({"x-api-key": "k"}, stream=stream)
        limits = {name[12:]: value for name, value in reply.headers.items() if name.startswith("x-ratelimit-")}
        assert (reply.status_code, limits["limit-requests"], limits["remaining-requests"]) == (status, "1", "0")
        assert (limits["limit-tokens"], 5900 < int(limits["remaining-tokens"]) <= 6000) == ("6000", True)
        assert (30 < float(limits["reset-requests"][:-1]) <= 60, limits["reset-tokens"][-1]) == (True, "s")
    assert "x-ratelimit" not in str((await router.chat({"x-api-key": "free"})).headers)


@pytest.mark.parametrize("model", ["m", "auto"])
@pytest.mark.parametrize("odd", ["NaN", "-Infinity", "1e999", '"\\ud83d"'])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
async def test_json_that_only_pythons_parser_takes_is_left_for_the_backend_to_judge(rig, model, odd, encoding):
    router = await rig.pair()
    text = f'{{"model":"{model}","stream":true,"user":{odd},"messages":[{{"role":"user","content":{odd}}}]}}'
    assert "[DONE]" in (await router.post(CHAT, content=text.encode(encoding))).text
    assert repr(rig.calls[0].body["messages"]) == repr(json.loads(text)["messages"])


def test_the_kubernetes_manifests_give_vllm_no_variable_of_a_services_and_redis_no_password_in_a_url():
    documents = list(yaml.safe_load_all((ROOT / "deploy/kubernetes.yaml").read_text()))
    pods = [one["spec"]["template"]["spec"] for one in documents if one["kind"] in ("Deployment", "StatefulSet")]
    assert {pod.get("enableServiceLinks") for pod in pods} == {False}
    config = yaml.safe_load(documents[0]["data"]["backends.yaml"])
    assert (config["discovery"][0]["kubernetes"] != "vllm", "$" in config["replicas"]["redis_url"]) == (True, False)
