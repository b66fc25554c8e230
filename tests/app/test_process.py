"""The router as a process: checking, reloading, stopping, and what it keeps."""

import asyncio
import json
import os
import signal

import httpx
import psutil
import pytest

from tests.support.commands import argus_aside
from tests.support.fake import ANSWER, Call, dies_after, replies
from tests.support.rig import CHAT, ask, events_of, eventually, text_of


async def started(children, config, *arguments):
    return await asyncio.to_thread(children.router(config, *arguments).wait_ready, "/ready")


async def test_check_names_each_backend_that_fails_and_why(rig):
    good, locked, gone = [await rig.backend(name) for name in "abc"]
    locked.probes["/v1/models"] = replies(401)
    await gone.stop()
    assert "m (context 4096)" in await argus_aside("check", "--backend", good.url)
    await argus_aside("check", "--offline", "--backend", gone.url)
    output = await argus_aside("check", *(f"--backend={fake.url}" for fake in rig.fakes), status=1)
    assert all(text in output for text in ("check this backend's api_key", "Connection refused", "2 of 3"))


async def test_a_start_that_cannot_work_says_why(rig, children):
    backend = await rig.backend()
    for arguments, cause in [
        (["--policy=quickest"], "unknown policy 'quickest'"),
        ([f"--port={backend.port}"], "address already in use"),
        (["--workers=2"], "needs `replicas.redis_url`"),
    ]:
        router = children.router({"backends": [backend.url]}, *arguments)
        assert await asyncio.to_thread(router.process.wait) == 1
        assert cause in router.log.read_text()
        assert "Traceback" not in router.log.read_text()


async def test_clients_wait_rather_than_fail_while_the_router_is_out_of_files(rig, children):
    router = await started(children, {"backends": [(await rig.backend()).url]})
    process, port = psutil.Process(router.process.pid), httpx.URL(router.url).port
    process.rlimit(psutil.RLIMIT_NOFILE, (process.num_fds() + 10,) * 2)
    connections = [await asyncio.open_connection("127.0.0.1", port) for _ in range(40)]
    await eventually(lambda: "new clients must wait" in router.log.read_text())
    for _, writer in connections:
        writer.write(b"GET /health HTTP/1.0\r\n\r\n")
    for reader, writer in connections:
        assert (await reader.read()).startswith(b"HTTP/1.1 200")
        writer.close()


async def test_a_changed_file_is_applied_and_a_bad_one_refused(rig, children):
    old, new = await rig.backend("old"), await rig.backend("new")
    router = await started(children, {"backends": [old.url]}, "--log-format=json")
    [path] = children.folder.glob("*backends.yaml")
    async with httpx.AsyncClient(base_url=router.url) as client:
        path.write_text(f"backends: [{{url: '{new.url}', tire: edge}}]")
        await eventually(lambda: "did you mean `tier`" in router.log.read_text())
        assert (await client.post(CHAT, json=ask())).is_success
        path.write_text(f"backends: ['{new.url}']")
        await eventually(lambda: f"{new.port} is up" in router.log.read_text())
        await client.post(CHAT, json=ask())
    assert (len(old.calls), len(new.calls)) == (1, 1)
    router.signal(signal.SIGHUP)
    await eventually(lambda: router.log.read_text().count("is reloaded") == 2)
    assert {json.loads(line)["level"] for line in router.log.read_text().splitlines()} >= {"info", "error"}


async def test_sigterm_is_not_ready_at_once_and_lets_streams_finish(rig, children):
    gate = asyncio.Event()

    async def gated(call):
        await call.stream(call.events()[:3])
        await gate.wait()
        await call.send(b"".join(call.events()[3:]))
        await call.send(b"")

    backend = await rig.backend(scripts=[gated])
    router = await started(children, {"backends": [backend.url]})
    async with httpx.AsyncClient(base_url=router.url, timeout=30) as client:
        stream = asyncio.create_task(client.post(CHAT, json=ask(stream=True)))
        await eventually(lambda: backend.calls)
        router.signal(signal.SIGTERM)
        await eventually(lambda: "stopping" in router.log.read_text())
        assert [(await client.get(path)).status_code for path in ("/ready", "/health")] == [503, 200]
        assert (await client.post(CHAT, json=ask())).json()["error"]["code"] == "shutting_down"
        gate.set()
        assert text_of(events_of((await stream).text)) == ANSWER
    assert await asyncio.to_thread(router.process.wait) == 0


async def test_a_stream_that_outlasts_the_grace_period_ends_in_an_error(rig):
    router = await rig.pair(dies_after(3, Call.hang), limits={"grace_s": 0.1})
    async with httpx.AsyncClient() as client, client.stream("POST", router.url + CHAT, json=ask(stream=True)) as reply:
        await rig.stop(router)
        assert events_of((await reply.aread()).decode())[-1]["error"]["code"] == "shutting_down"


async def teach(rig, backend, folder):
    router = await rig.router(backend, state_dir=folder)
    for _ in range(40):
        await router.chat(stream=True, user="someone@example.com", messages=[{"role": "user", "content": "xyzzy"}])
    await eventually(
        lambda: (
            router.app.forecaster.predictor.online["m"].statistics.answers == 40
            if router.app.forecaster.predictor.online
            else False
        )
    )
    await rig.stop(router)


async def test_what_was_learned_survives_a_restart_and_kill_9_and_holds_no_prompt(rig, children, tmp_path):
    await teach(rig, backend := await rig.backend(), tmp_path)
    assert not any(text in path.read_bytes() for path in tmp_path.iterdir() for text in (b"xyzzy", b"someone"))
    (await started(children, {"backends": [backend.url]}, "--state-dir", tmp_path)).kill()
    router = await rig.router(backend, state_dir=tmp_path)
    assert router.app.scheduler.backends.views()[0].samples > 0
    assert (
        int((await router.chat(messages=[{"role": "user", "content": "xyzzy"}])).headers["x-argus-predicted-tokens"])
        < 20
    )


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"",
        lambda data: data[: len(data) // 2],
        lambda data: data.replace(b'n":1', b'n":9').replace(b'n": 1', b'n": 9').replace(b'version":2', b'version":9'),
    ],
)
async def test_a_damaged_or_newer_state_is_set_aside_and_the_start_works(rig, tmp_path, damage):
    await teach(rig, backend := await rig.backend(), tmp_path)
    for path in tmp_path.iterdir():
        path.write_bytes(damage(path.read_bytes()))
    damaged = {path.read_bytes() for path in tmp_path.iterdir()}
    assert (await (await rig.router(backend, state_dir=tmp_path)).chat()).status_code == 200
    assert {path.read_bytes() for path in tmp_path.glob("*.unread-*")} == damaged


async def test_a_full_disk_leaves_the_old_state_whole(rig, tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    await teach(rig, backend := await rig.backend(), tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    router = await rig.router(backend, state_dir=tmp_path)
    monkeypatch.setattr(os, "fsync", full)
    await router.app.state.save()
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
    assert "argus_state_save_failures_total 4.0" in (await router.get("/metrics")).text
