"""A prompt read by one real vLLM and answered by another, and answers that move between them.

The two share KV cache through a folder. With ARGUS_TEST_NIXL=1 they use NIXL, which must be installed beside vLLM.
"""

import asyncio
import json
import os
from random import Random

import httpx
import pytest

from router.engines.prometheus import MetricsPage
from router.tools.bench.workload import filler
from router.tools.demo import vllm
from router.tools.demo.processes import Children, free_port
from tests.support.emulated import last_request, question, reasons, start_on
from tests.support.rig import CHAT, events_of, eventually, text_of

pytestmark = [pytest.mark.vllm, pytest.mark.timeout(1800)]

GREEDY = {"model": vllm.MODEL, "temperature": 0}
MOON = GREEDY | {"messages": question("Tell me about the moon."), "stream": True}


def start(children, name):
    config = {
        "kv_connector": "ExampleConnector",
        "kv_connector_extra_config": {"shared_storage_path": str(children.folder)},
    }
    env = {}
    if os.environ.get("ARGUS_TEST_NIXL"):
        config = {"kv_connector": "NixlConnector", "kv_buffer_device": "cpu"}
        env = {"UCX_TLS": "tcp,self", "UCX_NET_DEVICES": "lo", "VLLM_NIXL_SIDE_CHANNEL_HOST": "127.0.0.1"}
        env["VLLM_NIXL_SIDE_CHANNEL_PORT"] = str(free_port())
    flags = f"--kv-transfer-config={json.dumps(config | {'kv_role': 'kv_both'})}", "--max-model-len=2048"
    # A second name lets each pass for a model of its own.
    return vllm.start(children, name, *flags, "--served-model-name", vllm.MODEL, name, env=env)


@pytest.fixture(scope="module")
def servers():
    vllm.install(print)
    with Children() as children:
        started = {name: start(children, name) for name in vllm.SERVERS}
        yield {name: server.wait_ready("/health", vllm.READY_S) for name, server in started.items()}


def backends(servers, **options):
    return [{"name": name, "url": server.url, **options.get(name, {})} for name, server in servers.items()]


def prompt_tokens(server, source):
    samples = MetricsPage(httpx.get(f"{server.url}/metrics").content).samples(b"vllm:prompt_tokens_by_source_total")
    return sum(sample.value for sample in samples if sample.labels[b"source"] == source)


async def test_a_drained_servers_answer_moves_and_is_the_same(rig, servers):
    router, fields = await rig.router(*backends(servers)), MOON | {"max_tokens": 60}
    expected = text_of(events_of((await router.post(servers["large"].url + CHAT, json=fields)).text))
    task = await start_on(router, "small", **fields)
    router.app.pool.set_overrides(drained=["small"], removed=[])
    assert (text_of(events_of((await task).text)), await reasons(router)) == (expected, ["drained"])


@pytest.mark.parametrize("stream", [False, True])
async def test_an_answer_that_runs_on_is_escalated(rig, servers, stream):
    tiers = backends(servers, small={"tier": "edge", "models": ["small"]}, large={"models": ["large"]})
    router = await rig.router(*tiers, classes={"balanced": {"escalate_streams": True}})
    await (await start_on(router, "small", **MOON | {"model": "auto", "max_tokens": 30}))
    fields = {"model": "auto", "messages": question("Answer in one word: is water wet?"), "stream": stream}
    reply = await (await start_on(router, "small", **fields, max_tokens=130, ignore_eos=True))
    assert events_of(reply.text)[-2]["model"] == "large" if stream else reply.is_success
    last = await last_request(router)
    assert (last["backend"], last["output_tokens"], await reasons(router)) == ("large", 130, ["escalated"])


async def test_the_decode_server_skips_the_prefill_and_does_without_a_dead_prefill_server(rig, servers):
    roles = backends(servers, small={"role": "prefill"}, large={"role": "decode"})
    router, decoder = await rig.router(*roles, limits={"probe_interval_s": 1}), servers["large"]
    others = [asyncio.create_task(router.chat(**MOON, max_tokens=900, ignore_eos=True)) for _ in range(3)]
    await eventually(lambda: router.app.pool.backends["large"].streamed_tokens > 12, 120)
    first, second = (GREEDY | {"messages": question(filler(620, Random(n))), "max_tokens": 8} for n in range(2))

    before = [prompt_tokens(decoder, source) for source in (b"external_kv_transfer", b"local_compute")]
    answer = text_of(await router.events(**first))
    after = [prompt_tokens(decoder, source) for source in (b"external_kv_transfer", b"local_compute")]
    assert (await reasons(router), after[0] - before[0] >= 512, after[1] - before[1] < 160) == (["split"], True, True)
    direct = await router.post(servers["small"].url + CHAT, json=first)
    assert answer == direct.json()["choices"][0]["message"]["content"]

    task = asyncio.create_task(router.events(**second))
    await eventually(lambda: router.app.pool.backends["small"].in_flight)
    servers["small"].kill()
    assert (bool(text_of(await task)), await reasons(router)) == (True, [])
    for other in others:
        other.cancel()
