"""What the router knows of a real vLLM's prefix cache, which holds sixteen blocks of 128 tokens."""

import asyncio
import json
from random import Random

import httpx
import pytest

from router.tools.bench.workload import filler
from router.tools.demo import vllm
from router.tools.demo.processes import Children
from tests.support.rig import CHAT

pytestmark = [pytest.mark.vllm, pytest.mark.timeout(1800)]


@pytest.fixture(scope="module")
def server():
    vllm.install(print)
    with Children() as children:
        address = f"ipc://{children.folder}/events"
        events = json.dumps({"enable_kv_cache_events": True, "publisher": "zmq", "endpoint": address})
        flags = "--num-gpu-blocks-override=16", "--max-model-len=1024", "--enable-prompt-tokens-details"
        child = vllm.start(children, "large", *flags, f"--kv-events-config={events}")
        yield child.wait_ready("/health", vllm.READY_S).url, address


def body(seed, *more):
    messages = [{"role": "user", "content": filler(600, Random(seed))}, *more]
    return {"model": vllm.MODEL, "messages": messages, "max_tokens": 2}


def cached_tokens(reply):
    return (reply.json()["usage"]["prompt_tokens_details"] or {}).get("cached_tokens", 0)


async def expects_a_hit(router, request):
    return (await router.post("/argus/explain", json=request)).json()["candidates"][0]["cache"] < 0


@pytest.mark.parametrize("subscribed", [True, False])
async def test_only_its_events_show_that_other_clients_have_flushed_the_cache(rig, server, subscribed):
    url, address = server
    router, own = await rig.router({"url": url} | ({"kv_events": address} if subscribed else {})), body(subscribed)
    await router.post(CHAT, json=own, timeout=120)
    assert await expects_a_hit(router, own)
    async with httpx.AsyncClient(timeout=120) as other:
        for seed in range(6):
            await other.post(url + CHAT, json=body(f"{subscribed} {seed}"))
    await asyncio.sleep(0.5)
    assert await expects_a_hit(router, own) != subscribed
    assert cached_tokens(await router.post(CHAT, json=own, timeout=120)) == 0


async def test_a_session_is_recognised_and_its_hits_are_counted(rig, server):
    router, more = await rig.router({"url": server[0]}), []
    for _ in range(3):
        reply = await router.post(CHAT, json=body("session", *more), timeout=120)
        more += {"role": "assistant", "content": "Yes."}, {"role": "user", "content": "Go on."}
    [backend] = (await router.get("/argus/status")).json()["backends"]
    assert cached_tokens(reply) >= 512
    assert (backend["sessions"], 0.5 < backend["cache_hits"] < 0.7) == (1, True)
