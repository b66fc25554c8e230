"""Emulated servers in the test's own loop."""

import asyncio
import contextlib

from predictor.data import Answer, Row
from router.tools.emulator.answers import AnswerBook
from router.tools.emulator.profiles import parse_machines
from router.tools.emulator.server import EmulatedServer
from tests.support.rig import eventually


def question(text):
    return [{"role": "user", "content": text}]


@contextlib.asynccontextmanager
async def emulated(*descriptions, answers=None, speedup=4):
    """Gives the servers and their entries for `backends`. `answers` has lengths by question and model."""
    rows = [
        Row(question(text), {m: Answer(tokens) for m, tokens in own.items()}) for text, own in (answers or {}).items()
    ]
    servers = [EmulatedServer(machine, AnswerBook(rows), speedup) for machine in parse_machines(descriptions)]
    try:
        yield (
            servers,
            [
                {
                    "name": one.machine.name,
                    "url": await one.start(),
                    "tier": one.machine.spec.tier,
                    "role": one.machine.role,
                }
                for one in servers
            ],
        )
    finally:
        for server in servers:
            server.http.close()


async def last_request(router):
    return (await router.get("/argus/status")).json()["recent"][-1]


async def reasons(router):
    return [move["reason"] for move in (await last_request(router))["moves"]]


async def start_on(router, name, **fields):
    """Gives the task of a request that has begun on that backend, with the others free again."""
    pool, backend = router.app.pool, router.app.pool.backends[name]
    pool.set_overrides(drained=pool.backends.keys() - {name}, removed=[])
    task, tokens = asyncio.create_task(router.chat(**fields)), backend.streamed_tokens + 12
    await eventually(lambda: backend.streamed_tokens > tokens if fields.get("stream") else backend.in_flight, 60)
    pool.set_overrides(drained=[], removed=[])
    return task
