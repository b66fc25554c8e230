"""The router, put together."""

import asyncio
import logging
import time
from pathlib import Path

from router.app.extras import check_extras
from router.config.load import server_context
from router.config.schema import Config
from router.errors import ArgusError
from router.frontends.admin import AdminRoutes
from router.frontends.gateway import Gateway
from router.frontends.operator import OperatorRoutes
from router.frontends.service import ServiceRoutes
from router.frontends.usage import UsageRoute
from router.http.budget import ByteBudget
from router.http.exchange import Exchange
from router.http.server import Server
from router.observe.history import History
from router.observe.snapshot import Snapshot
from router.pool.discovery import Discoveries
from router.pool.overrides import Overrides
from router.pool.pool import Pool
from router.proxy.proxy import Proxy
from router.proxy.shared import Shared
from router.routing.accounting import Accounting
from router.routing.admission import Admission
from router.routing.affinity import ResponseAffinity
from router.routing.context import RequestContext
from router.routing.dispatch import Dispatcher
from router.routing.forecasts import Forecaster
from router.routing.tenants import Tenants
from router.routing.usage import UsageLedger
from router.scheduling.policies import make_policy
from router.scheduling.scheduler import Scheduler
from router.sync.replica import Replica, SharedParts
from router.sync.state import StateFile, StateFolder, learned_files
from router.tasks import Supervisor

_FIRST_PROBES_S = 0.5

_log = logging.getLogger(__name__)


class App:
    """Makes the parts and hands each the others that it needs. Make it inside a running loop."""

    def __init__(self, config: Config, policy: str = "argus", state_dir: Path | None = None) -> None:
        check_extras(config)
        self.config = config
        self.reloads = {"applied": 0, "refused": 0}
        self.supervisor = Supervisor()
        self.scheduler = Scheduler(config.scheduler, make_policy(policy))
        self.pool = Pool(self.scheduler, config.limits, self.supervisor)
        self.overrides = Overrides(self.pool)
        self._discoveries = Discoveries(self.pool, self.supervisor)

        self.ledger, self.budget = UsageLedger(), ByteBudget(config.limits)
        self.tenants, self.affinity, self.accounting = Tenants(self.ledger), ResponseAffinity(), Accounting(self.ledger)
        self.forecaster = Forecaster(config.predictor, self.scheduler)
        self.admission = Admission(self.pool, self.forecaster, self.affinity, lambda: self.accounting.streams > 0)
        self.dispatcher = Dispatcher(self.scheduler)
        self.proxy = Proxy(Shared(self.pool, self.dispatcher, self.accounting, self.affinity, self.budget))

        self.history = History(self.pool.backends, config.observe.request_log)
        self.accounting.listeners += self.admission.observe, self.forecaster.observe, self.history.add
        self.traces = None
        if config.observe.otlp_endpoint:
            from router.observe.traces import Traces

            self.traces = Traces(config.observe.otlp_endpoint, config.observe.trace_share)
            self.accounting.listeners.append(self.traces.finish)

        self.gateway = Gateway(self.tenants, self.admission, self._forward)
        self.server = Server(self.gateway, config.limits, self.budget)
        self._service = ServiceRoutes(self.gateway, self.pool)
        usage = UsageRoute(self.gateway, self.tenants, self.ledger)
        OperatorRoutes(self.gateway, self.scheduler, self.history, usage, self.snapshot)
        AdminRoutes(self.gateway, self.pool, self.overrides)

        self.picker = None
        if config.picker:
            from router.frontends.picker.conversation import Parts
            from router.frontends.picker.server import Picker

            picking = Parts(self.tenants, self.admission, self.proxy.shared)
            self.picker = Picker(config.picker, picking, lambda: not self._service.stopping)

        learned = learned_files(self.scheduler, self.forecaster.predictor)
        counted = {
            "usage.json": StateFile(self.ledger.dump, self.ledger.load),
            "responses.json": StateFile(self.affinity.dump, self.affinity.load),
        }
        self.state = StateFolder(state_dir, learned | counted) if state_dir else None
        parts = SharedParts(self.scheduler, self.tenants, self.ledger, self.affinity, self.overrides, learned)
        self.replica = Replica(config.replicas, parts) if config.replicas else None
        self.affinity.catch_up = self.replica.catch_up if self.replica else None

    def _forward(self, exchange: Exchange, context: RequestContext) -> None:
        self.proxy.start(exchange, context)
        if self.traces is not None:
            self.traces.start(context, exchange.method, exchange.headers)
        # Ten thousand open streams would keep theirs for nothing.
        exchange.headers.clear()

    def snapshot(self) -> Snapshot:
        return Snapshot(
            policy=self.scheduler.policy.name,
            queued=self.scheduler.queued,
            held=len(self.scheduler.held()),
            backends_needed=self.scheduler.backends_needed(),
            open=self.accounting.open,
            buffered_bytes=self.budget.used,
            views=self.scheduler.backends.views(),
            backends=self.pool.backends,
            tallies=self.history.tallies(),
            counters={**self.scheduler.counters, **self.proxy.shared.counters},
            turned_away=self.gateway.turned_away,
            predictor_fallbacks=self.forecaster.counters,
            reloads=self.reloads,
            task_failures=self.supervisor.failures,
            state_save_failures=self.state.failures if self.state else None,
            replica_peers=len(self.replica.peers) if self.replica else None,
            redis_up=self.replica.connected if self.replica else None,
        )

    async def start(self, host: str, port: int, shared: bool = False) -> int:
        """Gives the port."""
        if self.state is not None:
            self.state.load()
            self.supervisor.run("saving", self.state.keep_saving)
        self.dispatcher.start()
        self.apply(self.config)
        self.supervisor.run("watchdog", self.proxy.watchdog.run)
        self.supervisor.run("moves", self.proxy.keep_reviewing)
        self.supervisor.run("learning", self.forecaster.learn)
        if self.replica is not None:
            self.supervisor.run("replicas", self.replica.run)
            await self.replica.first_exchange()
        await self.pool.first_probes(_FIRST_PROBES_S)
        try:
            tls = server_context(self.config.tls) if self.config.tls else None
            if self.picker is not None:
                await self.picker.start(host, shared)
            return await self.server.listen(host, port, tls, shared)
        except OSError as error:
            await self._close()
            raise ArgusError(f"cannot listen on {host}:{port}: {error.strerror or error}") from error

    def apply(self, config: Config) -> None:
        """Open streams are not touched."""
        for section in "predictor", "observe", "tls", "replicas", "picker":
            if getattr(config, section) != getattr(self.config, section):
                _log.warning("the change to `%s` takes effect at the next start", section)
        if any(key.quotas for key in config.api_keys) and not (self.state or self.replica):
            _log.warning("without --state-dir or `replicas`, quotas start afresh when the router does")
        self.config = config
        self.scheduler.backends.settings = config.scheduler
        self.server.limits = self.budget.limits = self.pool.limits = config.limits
        self.admission.classes = config.all_classes
        self.admission.forward_headers(config.forward_headers)
        self.tenants.configure(config.api_keys)
        self.gateway.cors_origins = config.cors_origins
        self.pool.aliases = config.aliases
        self.pool.set_source("file", config.backends)
        self._discoveries.configure(config.discovery)

    async def stop(self, hurry: asyncio.Event | None = None) -> None:
        """Not ready at once; then open requests have the grace period to finish, unless `hurry` is set."""
        self._service.stopping = self.server.draining = True
        limits, began = self.config.limits, time.monotonic()
        while not (hurry and hurry.is_set()) and (waited_s := time.monotonic() - began) < limits.grace_s:
            self.accounting.closed = waited_s >= limits.drain_delay_s
            if self.accounting.closed and not (self.server.busy or self.accounting.open):
                break
            await asyncio.sleep(0.02)
        self.proxy.interrupt()
        await asyncio.sleep(0.02)
        self.server.close()
        await self._close()

    async def _close(self) -> None:
        if self.picker is not None:
            await self.picker.stop()
        await self.supervisor.stop()
        if self.state is not None:
            await self.state.save()
        self.pool.close()
        self.dispatcher.close()
        self.forecaster.close()
        if self.traces is not None:
            self.traces.close()
