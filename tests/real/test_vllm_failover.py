"""Answers that a real vLLM begins and another finishes, with its reasoning and tool parsers."""

import asyncio
import contextlib
import signal
import subprocess
from pathlib import Path

import httpx
import pytest

from router.tools.demo import vllm
from router.tools.demo.processes import Children
from tests.real.streams import APIS, KINDS, NO_THINKING, answers, answers_across_a_signal
from tests.support.clients import Clients
from tests.support.commands import argus_aside

pytestmark = [pytest.mark.vllm, pytest.mark.timeout(1800)]

FLAGS = [
    "--reasoning-parser=qwen3",
    "--enable-auto-tool-choice",
    "--tool-call-parser=hermes",
    "--enable-scale-out",
    "--enable-prompt-tokens-details",
    "--max-num-seqs=32",
    "--max-model-len=2048",
]
GREEDY = {"temperature": 0}
# The same answer, but the router must take it for sampled, and so cannot generate it again.
AS_IF_SAMPLED = {"temperature": 1, "top_p": 1e-6}
REQUESTS = [(api, fields | GREEDY) for api in APIS for fields in KINDS.values()]


class Servers:
    def __init__(self, children):
        vllm.install(print)
        self._children, self._model = children, children.folder / "thinking"
        script = Path(__file__).with_name("make_thinking_model.py")
        subprocess.run([vllm.home() / "venv/bin/python", "-P", script, vllm.home() / "model", self._model], check=True)
        self.survivor, self._victim = self._start("large"), self._start("small")
        self.survivor.wait_ready("/health", vllm.READY_S)

    def _start(self, name):
        return vllm.start(self._children, name, *FLAGS, model=self._model)

    def victim(self):
        if self._victim.process.returncode is not None:
            self._victim = self._start("small")
        return self._victim.wait_ready("/health", vllm.READY_S)


@pytest.fixture(scope="module")
def servers():
    with Children() as children:
        yield Servers(children)


@contextlib.asynccontextmanager
async def cutting(url, cuts):
    """A relay to `url`. It drops the connection of each next stream after as many events as `cuts` says."""

    async def copy(reader, writer, is_reply):
        left = None
        with contextlib.suppress(OSError), contextlib.closing(writer):
            while left != 0 and (data := await (reader.readline() if is_reply and left else reader.read(65536))):
                if is_reply and b"text/event-stream" in data and cuts:
                    left = cuts.pop(0)
                left = left and max(left - data.count(b"data: "), 0)
                writer.write(data + (b"\n" if left == 0 else b""))

    async def relay(reader, writer):
        far_reader, far_writer = await asyncio.open_connection("127.0.0.1", httpx.URL(url).port, limit=1 << 22)
        await asyncio.gather(copy(reader, far_writer, False), copy(far_reader, writer, True))

    async with await asyncio.start_server(relay, "127.0.0.1", 0) as server:
        yield {"url": f"127.0.0.1:{server.sockets[0].getsockname()[1]}"}


async def test_check_says_what_it_is(servers):
    output = await argus_aside("check", "--backend", servers.survivor.url)
    assert ("vLLM 0.32" in output, "by token ids" in output, "hint" in output) == (True, True, False)


@pytest.mark.parametrize("usage", [False, True])
async def test_an_undisturbed_stream_is_the_same_as_directly_field_for_field(rig, servers, usage):
    router = await rig.router({"url": servers.survivor.url})
    body = {"model": vllm.MODEL, "messages": [{"role": "user", "content": "What is water?"}], "max_tokens": 20}
    body |= GREEDY | {"stream": True, "stream_options": {"include_usage": usage}}

    async def chunks(url):
        lines = (await router.post(f"{url}/v1/chat/completions", json=body)).text.split("\n")
        return [line.partition('"model"')[2] for line in lines]

    assert await chunks(router.url) == await chunks(servers.survivor.url)


CALL = '<tool_call>\n{"name": "weather", "arguments": {"city": "San Francisco, California, USA"}}\n</tool_call>'
EXAMPLE = [{"role": "user", "content": "Hi"}, {"role": "assistant", "content": CALL}]
# The model copies the example, but needs a push to write the call's two markers.
CALLING = {"logit_bias": {"5": 12, "6": 12}, "stop_token_ids": [6], "include_stop_str_in_output": True}
SAMPLED = {
    "reasoning, then text": ({"question": "What is water?", "max_tokens": 24}, APIS, (8, 22)),
    "a stop string": (
        {"question": "Tell me about the moon.", "stop": ["planet, and"], **NO_THINKING},
        APIS[:1],
        (9, 12),
    ),
    "split characters": (
        {"question": "Repeat: 😀🦊😀🦊😀🦊", "max_tokens": 20, **NO_THINKING},
        APIS[:1],
        (7, 8, 9, 10),
    ),
    "a tool call": (
        {"history": EXAMPLE * 4, "tools": [{"name": "weather"}], **CALLING, "max_tokens": 60, **NO_THINKING},
        APIS[:1],
        (8, 12),
    ),
}


@pytest.mark.parametrize("kind", SAMPLED)
async def test_a_sampled_answer_goes_on_token_for_token(rig, servers, kind):
    (fields, apis, places), cuts = SAMPLED[kind], []
    async with cutting(servers.survivor.url, cuts) as backend:
        clients = Clients((router := await rig.router(backend)).url, vllm.MODEL)
        for api in apis:
            [expected] = await answers(servers.survivor.url, [(api, fields | GREEDY)])
            assert bool(expected.calls) == ("tools" in fields), expected
            for place in places:
                cuts.append(place)
                assert await api(clients, **fields, **AS_IF_SAMPLED) == expected, (api, place)
        # At the first cut of the tool call, the client has nothing yet, so the request simply starts again.
        counters, retries = router.app.proxy.shared.counters, int("tools" in fields)
        assert (counters["continuations"], counters["retries"]) == (len(apis) * len(places) - retries, retries)
        await rig.stop(router)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
async def test_every_kind_of_stream_in_every_api_outlives_its_server(rig, servers, number):
    victim = await asyncio.to_thread(servers.victim)
    expected = await answers(servers.survivor.url, REQUESTS)
    assert all(one.reasoning or one.text or one.calls for one in expected)
    assert await answers_across_a_signal(rig, victim, servers.survivor, number, REQUESTS) == expected
