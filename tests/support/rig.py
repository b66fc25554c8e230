"""Routers in the test's own loop, on real sockets."""

import asyncio
import json
import time

import httpx
import msgspec

from router.app.wiring import App
from router.config.schema import Config
from tests.support.fake import Fake

CHAT = "/v1/chat/completions"


def ask(**fields):
    return {"model": "m", "messages": [{"role": "user", "content": "Hello"}], **fields}


def events_of(text):
    datas = [line[6:] for line in text.split("\n") if line.startswith("data: ")]
    return [data if data == "[DONE]" else json.loads(data) for data in datas]


def text_of(events):
    choices = [choice for one in events if isinstance(one, dict) for choice in one.get("choices", ())]
    return "".join(choice.get("text") or choice.get("delta", {}).get("content") or "" for choice in choices)


def request_bytes(body=None, path=CHAT, headers="", version="1.1"):
    data = json.dumps(ask() if body is None else body).encode()
    return f"POST {path} HTTP/{version}\r\nhost: x\r\ncontent-length: {len(data)}\r\n{headers}\r\n".encode() + data


async def eventually(condition, timeout_s=20):
    deadline = time.monotonic() + timeout_s
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never held"
        await asyncio.sleep(0.01)
    return value


def configure(*backends, **sections):
    listed = [{"name": b.name, "url": b.url} if isinstance(b, Fake) else b for b in backends]
    limits = {"probe_interval_s": 0.1, "grace_s": 5} | sections.pop("limits", {})
    return msgspec.convert({"backends": listed, "limits": limits, **sections}, Config)


class Router(httpx.AsyncClient):
    def __init__(self, app, port, **options):
        self.app, self.port, self.url = app, port, f"http{'s' * bool(app.config.tls)}://127.0.0.1:{port}"
        super().__init__(base_url=self.url, timeout=60, trust_env=False, **{"verify": False} | options)

    def chat(self, headers=None, **fields):
        return self.post(CHAT, json=ask(**fields), headers=headers)

    async def events(self, **fields):
        return events_of((await self.chat(stream=True, **fields)).raise_for_status().text)

    async def connect(self, data=b""):
        reader, writer = await asyncio.open_connection("127.0.0.1", self.port)
        writer.write(data)
        return reader, writer

    async def raw(self, data):
        """All that the router sends until it closes the connection."""
        reader, writer = await self.connect(data)
        try:
            return await reader.read()
        finally:
            writer.close()

    def state(self, name):
        return self.app.pool.backends[name].state


class Rig:
    def __init__(self):
        self.fakes, self.routers = [], []

    async def backend(self, name="a", tls=None, **options):
        self.fakes.append(await Fake(name, **options).start(tls))
        return self.fakes[-1]

    async def router(self, *backends, policy="argus", state_dir=None, client=None, **sections):
        app = App(configure(*backends, **sections), policy, state_dir)
        self.routers.append(Router(app, await app.start("127.0.0.1", 0), **client or {}))
        await app.pool.first_probes(20)
        return self.routers[-1]

    async def pair(self, *scripts, **sections):
        """A router before two backends of one model. Whichever is asked first plays the first script."""
        shared = list(scripts)
        return await self.router(*[await self.backend(name, scripts=shared) for name in "ab"], **sections)

    @property
    def calls(self):
        return [call for fake in self.fakes for call in fake.calls]

    async def stop(self, router):
        self.routers.remove(router)
        await router.aclose()
        await router.app.stop()

    async def settled(self):
        for router in self.routers:
            await eventually(lambda app=router.app: not app.accounting.open)
            assert router.app.scheduler.queued == router.app.accounting.streams == 0
            assert all(load[:4] == (0, 0, 0, 0) for load in router.app.scheduler.backends.own_load().values())
            await eventually(lambda app=router.app: not app.budget.used)
            assert all(member.in_flight == 0 for member in router.app.pool.backends.values())

    async def close(self):
        for router in list(self.routers):
            await self.stop(router)
        for fake in self.fakes:
            await fake.stop()
