"""Against a real redis-server."""

import asyncio
import contextlib
import signal

import httpx
import psutil
import pytest

from tests.support.fake import Call
from tests.support.redis import RedisServer
from tests.support.rig import CHAT, ask, eventually, request_bytes

KEYS = [{"key": "root", "admin": True}, {"key": "metered", "requests_per_minute": 4}]
ROOT = {"x-api-key": "root"}


@pytest.fixture
def redis(children):
    return RedisServer(children)


@pytest.fixture
async def two(rig, redis):
    backends = [{"name": name, "url": (await rig.backend(name)).url, "budget": 1e-4} for name in "ab"]
    options = {"replicas": redis.settings, "api_keys": KEYS, "client": {"headers": ROOT}}
    routers = [await rig.router(*backends, **options) for _ in range(2)]
    await eventually(lambda: all(router.app.replica.peers for router in routers))
    return routers


def total(router, field):
    return sum(getattr(view, field) for view in router.app.scheduler.backends.views())


async def test_load_and_budget_debt_are_shared(rig, two):
    for fake in rig.fakes:
        fake.default = Call.hang
    _, writer = await two[0].connect(request_bytes(headers="x-api-key: root\r\n"))
    await eventually(lambda: total(two[1], "other_load") == 1 and total(two[1], "budget_debt_s") > 0)
    writer.close()
    await eventually(lambda: total(two[1], "other_load") == 0)


async def test_key_limits_owners_and_admin_changes_are_shared(rig, two):
    first, second = two
    for _ in range(4):
        assert (await first.chat({"x-api-key": "metered"})).status_code == 200
    owner = (await first.post("/v1/responses", json={"model": "m"})).headers["x-argus-backend"]
    await first.post("/admin/backends/a/drain")
    await eventually(lambda: second.state("a") == "draining" and second.app.affinity.known)
    assert (await second.chat({"x-api-key": "metered"})).status_code == 429
    assert second.app.affinity.known["resp_1"].backend == owner


async def test_a_newcomer_starts_from_what_the_others_learned(rig, two):
    for _ in range(20):
        await two[0].events()
    await eventually(lambda: total(two[1], "samples") > 0 and "m" in two[1].app.forecaster.predictor.online)


@pytest.mark.parametrize("hangs", [False, True])
async def test_without_redis_each_routes_alone_and_later_rejoins(two, redis, hangs):
    await two[0].post("/admin/backends/a/drain")
    await eventually(lambda: two[1].state("a") == "draining")
    redis.child.signal(signal.SIGSTOP) if hangs else redis.child.kill()
    await eventually(lambda: not any(router.app.replica.peers for router in two))
    assert [(await router.chat()).status_code for router in two] == [200, 200]
    await two[0].post("/admin/backends/b/drain")
    redis.child.signal(signal.SIGCONT) if hangs else redis.start()
    await eventually(lambda: all(router.app.replica.peers for router in two) and two[1].state("b") == "draining")
    assert two[1].state("a") == "draining"


async def test_a_router_stops_even_if_the_redis_client_swallows_the_cancellation(rig, redis, monkeypatch):
    router, waiting = await rig.router(await rig.backend(), replicas=redis.settings), asyncio.Event()

    async def deaf():
        waiting.set()
        with contextlib.suppress(asyncio.CancelledError):
            await asyncio.Event().wait()

    monkeypatch.setattr(router.app.replica, "_try_exchange", deaf)
    await waiting.wait()
    stopping = asyncio.create_task(rig.stop(router))
    await eventually(stopping.done)


async def test_workers_share_a_port_and_a_dead_ones_load_expires(rig, redis, children):
    backend = await rig.backend(scripts=[Call.hang])
    watcher = await rig.router(backend, replicas=redis.settings)
    config = {"backends": [{"name": "a", "url": backend.url}], "replicas": redis.settings}
    router = await asyncio.to_thread(children.router(config, "--workers=2").wait_ready, "/ready")
    await eventually(lambda: len(watcher.app.replica.peers) == 2)
    first_workers = set(watcher.app.replica.peers)
    async with httpx.AsyncClient(base_url=router.url, timeout=30) as client:
        lost = asyncio.create_task(client.post(CHAT, json=ask()))
        await eventually(lambda: total(watcher, "other_load") == 1)
        for worker in psutil.Process(router.process.pid).children():
            if "spawn_main" in str(worker.cmdline()):
                worker.kill()
        with pytest.raises(httpx.TransportError):
            await lost
        await eventually(lambda: len(peers := watcher.app.replica.peers.keys()) == 2 and not peers & first_workers)
        assert total(watcher, "other_load") == 0
        assert (await client.post(CHAT, json=ask())).is_success
    router.signal(signal.SIGTERM)
    assert await asyncio.to_thread(router.process.wait) == 0


async def test_replicas_agree_on_where_a_session_lives(two):
    for name in range(4):
        messages = [{"role": "user", "content": f"{name} " * 20_000}]
        for turn in range(4):
            router, other = two[turn % 2], two[1 - turn % 2]
            home = (await router.chat(messages=messages)).headers["x-argus-backend"]
            await router.app.replica.catch_up()
            await other.app.replica.catch_up()
            messages = [*messages, {"role": "assistant", "content": "Yes."}, {"role": "user", "content": "Go on."}]
            *_, (_, last) = router.app.history.recent()
            heard = other.app.scheduler.backends.caches.sessions._by_key[last.job.history[-1][0]]
            assert (heard.backend, heard.turns) == (home, turn + 1)
