"""Watches one backend. Health and metrics have a task each, so that neither can hold up the other."""

import asyncio
import contextlib
import random
import time
from typing import TYPE_CHECKING

from router.engines.readings import Model, read_load
from router.errors import ArgusError
from router.http.client import ConnectError, TransportError
from router.pool.backend import Backend

if TYPE_CHECKING:
    from router.pool.pool import Pool

_PROBES_PER_LISTING = 5
_MISSES_TO_BE_DOWN = 2
_LEAST_GAP_S = 0.05
_SCRAPES_SKIPPED_WITHOUT_METRICS = 15


class HealthChecker:
    def __init__(self, member: Backend, pool: "Pool") -> None:
        self._member, self._pool = member, pool
        self._hurry = asyncio.Event()
        self._misses = 0
        self.tried: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self._tasks = asyncio.create_task(self._watch_health()), asyncio.create_task(self._watch_load())

    def stop(self) -> None:
        for task in self._tasks:
            task.cancel()

    def hurry(self) -> None:
        self._hurry.set()

    def _interval_s(self) -> float:
        """Jittered, so that a large pool's replies do not all arrive at once."""
        return self._pool.limits.probe_interval_s * random.uniform(0.75, 1.25)

    async def _watch_health(self) -> None:
        member, probes = self._member, 0
        while True:
            await self._probe(list_models=bool(member.problem) or probes % _PROBES_PER_LISTING == 0)
            probes += 1
            if member.broken_until < time.monotonic():
                member.broken_until = 0.0
            self._pool.refresh(member)
            member.origin.close_idle()
            if not self.tried.done():
                self.tried.set_result(None)
            await asyncio.sleep(_LEAST_GAP_S)
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(self._interval_s() / (2 if member.problem else 1)):
                    await self._hurry.wait()
            self._hurry.clear()

    async def _probe(self, list_models: bool) -> None:
        member, timeout_s, began = self._member, self._pool.limits.probe_timeout_s, time.monotonic()
        try:
            self._pool.scheduler.observe_round_trip(member.name, await member.check_health(timeout_s))
            if list_models or member.problem:
                self._set_models(await member.list_models(timeout_s))
        except ArgusError as error:
            self._misses += 1
            certain = isinstance(error, ConnectError) and isinstance(error.__cause__, ConnectionRefusedError)
            # A backend that is sending tokens is busy, not dead.
            busy = isinstance(error, TransportError) and member.heard_at > began
            if member.problem or certain or (self._misses >= _MISSES_TO_BE_DOWN and not busy):
                member.problem = str(error)
        else:
            if member.problem:
                member.lacks.clear()
                member.broken_until = 0.0
                self._pool.forget_routes()
            member.problem, self._misses = None, 0

    def _set_models(self, models: list[Model]) -> None:
        if [model[:3] for model in models] != [model[:3] for model in self._member.models]:
            self._pool.forget_routes()
        self._member.models = models

    async def _watch_load(self) -> None:
        await asyncio.wait([self.tried])
        while True:
            has_metrics = self._member.problem is not None or await self._scrape()
            await asyncio.sleep(self._interval_s() * (0.5 if has_metrics else _SCRAPES_SKIPPED_WITHOUT_METRICS))

    async def _scrape(self) -> bool:
        member, scheduler = self._member, self._pool.scheduler
        before = member.load
        try:
            reply = await member.origin.fetch(b"/metrics", self._pool.limits.probe_timeout_s)
        except TransportError:
            member.load = None
            return True
        member.load = load = read_load(reply.body) if reply.status == 200 else None
        if load is None:
            return reply.status >= 500
        now = time.monotonic()
        if before is not None and before.generated_tokens_total != load.generated_tokens_total:
            member.heard_at = now
        scheduler.report(member.name, load, now)
        # From the head on, so that the time that the server took to write the page is left out.
        scheduler.observe_transfer(member.name, len(reply.body), reply.seconds - reply.head_seconds)
        return True
