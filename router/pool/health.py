"""Watches one backend. Probes and metrics have a task each, so that neither can hold up the other."""

import asyncio
import contextlib
import random
import time
from functools import partial
from typing import Protocol

from router import engines
from router.config.schema import Limits
from router.engines.generic import Engine, Metrics
from router.engines.models import Model
from router.errors import ArgusError
from router.http.client import ConnectError, TimedOut, TransportError
from router.pool.backend import Backend, State
from router.pool.cache_events import follow_cache_events
from router.scheduling.scheduler import Scheduler
from router.tasks import Supervisor

_MISSES_TO_BE_DOWN = 2
_LEAST_GAP_S = 0.05
# In probe intervals. A hosted API counts probes against its rate limit, and a failed request prompts one anyway.
_HOSTED_API_GAP = 30
_GAP_WITHOUT_METRICS = 15


class Owner(Protocol):
    """What a health checker needs of the pool."""

    limits: Limits
    scheduler: Scheduler

    def refresh(self, backend: Backend) -> None: ...

    def routes_changed(self) -> None: ...

    def others_are_up(self, backend: Backend) -> bool: ...


class HealthChecker:
    """Keeps a backend's models, metrics and `problem` up to date."""

    def __init__(self, backend: Backend, pool: Owner, supervisor: Supervisor) -> None:
        self._backend, self._pool = backend, pool
        self._hurry = asyncio.Event()
        self._misses = 0
        self._next_probe = asyncio.Event()
        self.tried = asyncio.Event()
        """Set after the first probe."""
        self._tasks = [supervisor.run("probes", self._watch_health), supervisor.run("metrics", self._watch_metrics)]
        if address := backend.config.kv_events_address:
            follow = partial(follow_cache_events, backend.name, address, pool.scheduler.backends)
            self._tasks.append(supervisor.run("KV events", follow))

    def stop(self) -> None:
        for task in self._tasks:
            task.cancel()

    def probe_soon(self) -> asyncio.Event:
        """Gives an event that is set when a probe that began after this call has ended."""
        self._hurry.set()
        return self._next_probe

    @property
    def is_hosted_api(self) -> bool:
        return type(self._backend.engine) is Engine and not self._backend.has_health_route

    def _interval_s(self) -> float:
        """Jittered, so that a large pool's replies do not all arrive at once."""
        return self._pool.limits.probe_interval_s * random.uniform(0.75, 1.25)

    async def _watch_health(self) -> None:
        backend = self._backend
        while True:
            probed, self._next_probe = self._next_probe, asyncio.Event()
            self._hurry.clear()
            await self._probe()
            self._pool.refresh(backend)
            backend.origin.close_idle()
            probed.set()
            self.tried.set()
            await asyncio.sleep(_LEAST_GAP_S)
            intervals = 0.5 if backend.problem else _HOSTED_API_GAP if self.is_hosted_api else 1
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(intervals * self._interval_s()):
                    await self._hurry.wait()

    async def _probe(self) -> None:
        backend, began = self._backend, time.monotonic()
        try:
            models, round_trip_s = await backend.probe(self._pool.limits.probe_timeout_s)
        except ArgusError as error:
            self._misses += 1
            refused = isinstance(error, ConnectError) and isinstance(error.__cause__, ConnectionRefusedError)
            if backend.problem or refused or (self._misses >= _MISSES_TO_BE_DOWN and not self._is_busy(error, began)):
                backend.problem = str(error)
            return
        self._pool.scheduler.backends.observe_round_trip(backend.name, round_trip_s)
        self._set_models(models)
        if backend.problem and backend.rest is State.FAILING:
            backend.rest = None
        backend.problem, self._misses = None, 0

    def _is_busy(self, error: ArgusError, began: float) -> bool:
        """Whether work, and not death, can explain a failed probe."""
        backend = self._backend
        if isinstance(error, TransportError) and backend.progress_at > began:
            return True
        # A long prefill can block probes. That looks just like a frozen server, so it is excused only in the last one.
        is_prefilling = isinstance(error, TimedOut) and backend.awaiting_first_token > 0
        return is_prefilling and not self._pool.others_are_up(backend)

    def _set_models(self, models: list[Model]) -> None:
        backend, now = self._backend, time.monotonic()
        changed = [model[:3] for model in models] != [model[:3] for model in backend.models.values()]
        backend.models = {model.id: model for model in models}
        if changed or backend.problem or any(until < now for until in backend.lacks.values()):
            backend.lacks.clear()
            self._pool.routes_changed()

    async def _watch_metrics(self) -> None:
        await self.tried.wait()
        while True:
            may_have_metrics = self._backend.problem is not None or await self._scrape()
            await asyncio.sleep(self._interval_s() * (0.5 if may_have_metrics else _GAP_WITHOUT_METRICS))

    async def _scrape(self) -> bool:
        backend, scheduler = self._backend, self._pool.scheduler
        try:
            reply = await backend.origin.fetch(b"/metrics", self._pool.limits.probe_timeout_s)
        except TransportError:
            backend.metrics = None
            return True
        metrics, now = engines.read_metrics(reply.body) if reply.status == 200 else None, time.monotonic()
        if metrics and backend.metrics and _shows_progress(backend.metrics, metrics):
            backend.progress_at = now
        backend.metrics, backend.asleep = metrics, metrics is not None and metrics.asleep
        self._pool.refresh(backend)
        if metrics is None:
            return reply.status >= 500 and reply.status != 501
        scheduler.backends.report(backend.name, metrics.load, now)
        # From the head on, so that the time that the server took to write the page is left out.
        scheduler.backends.observe_transfer(backend.name, len(reply.body), reply.seconds - reply.head_seconds)
        return True


def _shows_progress(before: Metrics, after: Metrics) -> bool:
    # A long prefill generates no token, but takes more KV memory with every chunk.
    return before.work_done != after.work_done or before.load.kv_usage != after.load.kv_usage
