"""The router, put together."""

import asyncio
import logging
import time
from collections.abc import Coroutine
from pathlib import Path
from typing import Any

from router.config.load import server_context
from router.config.schema import Config
from router.errors import ArgusError
from router.frontends.admin import Admin
from router.frontends.gateway import Gateway
from router.http.server import Server
from router.observe.observer import Observer
from router.pool.discovery import Discoveries
from router.pool.pool import Pool
from router.proxy.request import Relays
from router.routing.admission import Admission
from router.routing.context import RequestContext
from router.routing.dispatch import Dispatcher
from router.routing.forecasts import Forecaster
from router.scheduling.policies import make_policy
from router.scheduling.scheduler import Scheduler
from router.sync.state import StateFolder, memories

_FIRST_PROBES_S = 0.5

_log = logging.getLogger(__name__)


class App:
    """Make it inside a running loop."""

    def __init__(self, config: Config, policy: str = "argus", state_dir: Path | None = None) -> None:
        self.config = config
        self.scheduler = Scheduler(config.scheduler, make_policy(policy))
        self.learning = Forecaster(config.predictor, self.scheduler)
        self.pool = Pool(self.scheduler, config.limits)
        self.relays = Relays(self.pool, Dispatcher(self.scheduler), self._finished)
        self.admission = Admission(self.relays, self.learning)
        self.gateway = Gateway(self.relays, self.admission)
        self.server = Server(self.gateway, config.limits)
        self.memories = memories(self.scheduler, self.learning.predictor)
        self.state = StateFolder(state_dir, self.memories) if state_dir else None
        self.admin = Admin(self.pool, self.gateway)
        self.replica = None
        if config.replicas is not None:
            from router.sync.replica import Replica

            self.replica = Replica(config.replicas, self)
        self.observer = Observer(self)
        self.reloads = {"applied": 0, "refused": 0}
        self._discoveries = Discoveries(self.pool)
        self._tasks: list[asyncio.Task[None]] = []

    async def start(self, host: str, port: int, shared: bool = False) -> int:
        """Gives the port."""
        if self.state is not None:
            self.state.load()
            self.run(self.state.keep_saving())
        self.relays.dispatcher.start()
        self.apply(self.config)
        self.run(self.relays.watch())
        self.run(self.learning.learn())
        if self.replica is not None:
            self.run(self.replica.run())
        await self.pool.first_probes(_FIRST_PROBES_S)
        try:
            tls = server_context(self.config.tls) if self.config.tls else None
            return await self.server.listen(host, port, tls, shared)
        except OSError as error:
            await self._close()
            raise ArgusError(f"cannot listen on {host}:{port}: {error.strerror or error}") from error

    def run(self, work: Coroutine[Any, Any, None]) -> None:
        """Until the router stops."""
        self._tasks.append(asyncio.create_task(work))

    def apply(self, config: Config) -> None:
        """Open streams are not touched."""
        for section in "predictor", "observe", "tls", "replicas":
            if getattr(config, section) != getattr(self.config, section):
                _log.warning("the change to `%s` takes effect at the next start", section)
        self.config = config
        self.scheduler.settings = config.scheduler
        self.server.limits = self.pool.limits = config.limits
        self.admission.classes = config.all_classes
        self.gateway.keys.configure(config.api_keys)
        self.gateway.cors_origins = config.cors_origins
        self.pool.set_aliases(config.aliases)
        self.pool.set_source("file", config.backends)
        self._discoveries.configure(config.discovery)

    def _finished(self, ticket: RequestContext) -> None:
        if ticket.caller.name:
            used = (ticket.prompt_tokens or ticket.charged_tokens) + (ticket.output_tokens or 0)
            served = ticket.outcome == "completed" or ticket.output_tokens
            ticket.caller.tokens.spend((used if served else 0) - ticket.charged_tokens)
        self.admission.observe(ticket)
        self.learning.observe(ticket)
        self.observer.finished(ticket)

    async def stop(self, hurry: asyncio.Event | None = None) -> None:
        """Not ready at once; then open requests have the grace period to finish, unless `hurry` is set."""
        self.gateway.stopping = self.server.draining = True
        limits, began = self.config.limits, time.monotonic()
        while not (hurry and hurry.is_set()) and (waited_s := time.monotonic() - began) < limits.grace_s:
            self.gateway.closed = waited_s >= limits.drain_delay_s
            if self.gateway.closed and not self.server.busy:
                break
            await asyncio.sleep(0.02)
        for relay in list(self.relays.open):
            relay.interrupt()
        await asyncio.sleep(0.02)
        self.server.close()
        await self._close()

    async def _close(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        self._discoveries.configure(())
        if self.state is not None:
            await self.state.save()
        self.pool.close()
        self.relays.dispatcher.close()
        self.learning.close()
        self.observer.close()
