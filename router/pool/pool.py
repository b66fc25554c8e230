"""The backends that the router has now, and the routes to them."""

import asyncio
import contextlib
import dataclasses
import logging
import time
from collections.abc import Iterable, Mapping
from weakref import WeakValueDictionary

from router.config.schema import AUTO, Alias, BackendConfig, Limits
from router.pool.backend import Backend, State
from router.pool.health import HealthChecker
from router.pool.routes import Destination
from router.scheduling.jobs import ModelRoute
from router.scheduling.scheduler import Scheduler
from router.tasks import Supervisor

# After this, a backend is asked again for a route or a model that it lacked.
_LACK_S = 60.0
_ANY_BASE_MODEL = Alias()

_log = logging.getLogger(__name__)


class Pool:
    """Each source (the file, a DNS name, the admin API) has a list of its own, so none undoes another's."""

    def __init__(self, scheduler: Scheduler, limits: Limits, supervisor: Supervisor) -> None:
        self.scheduler = scheduler
        self.limits = limits
        self.backends: dict[str, Backend] = {}
        self.aliases: Mapping[str, Alias] = {}
        self.adapters: set[str] = set()
        self._supervisor = supervisor
        self._models: set[str] = set()
        self._sources: dict[str, dict[str, BackendConfig]] = {}
        self._checkers: dict[str, HealthChecker] = {}
        self._drained: frozenset[str] = frozenset()
        self._removed: frozenset[str] = frozenset()
        self._states: dict[str, State] = {}
        """As last told to the scheduler."""
        self._cached_routes: dict[Destination, ModelRoute] = {}
        self._live_routes: WeakValueDictionary[Destination, ModelRoute] = WeakValueDictionary()
        """Those that any request still holds, which must follow every change."""

    # Membership

    def set_source(self, source: str, backends: Iterable[BackendConfig]) -> None:
        self._sources[source] = {backend.label: backend for backend in backends}
        self._reconcile()

    def set_overrides(self, drained: Iterable[str], removed: Iterable[str]) -> None:
        self._drained, self._removed = frozenset(drained), frozenset(removed)
        self._reconcile()

    def close(self) -> None:
        self._sources.clear()
        self._reconcile()

    def _reconcile(self) -> None:
        wanted: dict[str, tuple[str, BackendConfig]] = {}
        for source, configs in self._sources.items():
            for name in configs.keys() - wanted.keys() - self._removed:
                wanted[name] = source, configs[name]
        for name, backend in list(self.backends.items()):
            if name not in wanted or _address(wanted[name][1]) != _address(backend.config):
                self._remove(backend)
        for name, (source, config) in sorted(wanted.items()):
            if name not in self.backends:
                self.backends[name] = backend = Backend(config, source, self.limits)
                self._checkers[name] = HealthChecker(backend, self, self._supervisor)
            backend = self.backends[name]
            backend.config, backend.source, backend.draining = config, source, name in self._drained
            self._describe_to_scheduler(backend)
            self.refresh(backend)
        self.routes_changed()

    def _remove(self, backend: Backend) -> None:
        """Its open streams finish."""
        self._checkers.pop(backend.name).stop()
        del self.backends[backend.name], self._states[backend.name]
        backend.origin.close()
        self.scheduler.backends.remove(backend.name)

    def _describe_to_scheduler(self, backend: Backend) -> None:
        seats = backend.config.max_concurrency or backend.engine.slots
        self.scheduler.backends.set(dataclasses.replace(backend.config.spec, max_concurrency=seats), time.monotonic())

    # Health

    async def first_probes(self, timeout_s: float) -> None:
        """Until every backend has been tried once; one that hangs is not waited for."""
        await _wait_for_all([checker.tried for checker in self._checkers.values()], timeout_s)

    async def refresh_models(self, timeout_s: float) -> None:
        """Until the backends that are up have listed their models again."""
        local = [c for name, c in self._checkers.items() if self._states[name] is State.UP and not c.is_hosted_api]
        await _wait_for_all([checker.probe_soon() for checker in local], timeout_s)

    def probe_soon(self, backend: Backend) -> None:
        if checker := self._checkers.get(backend.name):
            checker.probe_soon()

    def refresh(self, backend: Backend) -> None:
        """Tell the scheduler and the log of a change in a backend's state."""
        if self.backends.get(backend.name) is not backend:
            return
        state, before = backend.state, self._states.get(backend.name)
        is_first_failure = backend.problem and before is not None and not self._checkers[backend.name].tried.is_set()
        if before is not None and (state is not before or is_first_failure):
            level = logging.INFO if state in (State.UP, State.DRAINING) else logging.WARNING
            _log.log(
                level, "backend %s is %s%s", backend.name, state, f": {backend.problem}" if backend.problem else ""
            )
        if state is not before:
            self._states[backend.name] = state
            self._describe_to_scheduler(backend)
            self.scheduler.backends.set_available(backend.name, state is State.UP)
            self.scheduler.backends.set_draining(backend.name, state is State.DRAINING)

    def blame(self, backend: Backend, route: ModelRoute, certain: bool = False) -> None:
        """A request failed through its fault. The last backend of a route is never rested: some answers beat none."""
        if (rest_s := backend.failed(certain)) and self.has_other(route, backend):
            self.rest(backend, State.FAILING, rest_s)

    def rest(self, backend: Backend, why: State, seconds: float) -> None:
        backend.rest, backend.rest_ends_at = why, max(backend.rest_ends_at, time.monotonic() + seconds)
        asyncio.get_running_loop().call_later(seconds, self._end_rest, backend, time.monotonic() + seconds)
        self.refresh(backend)

    def _end_rest(self, backend: Backend, due: float) -> None:
        if due >= backend.rest_ends_at:
            backend.rest = None
            self.refresh(backend)

    def has_other(self, route: ModelRoute, backend: Backend) -> bool:
        return any(self._states.get(c.backend) is State.UP and c.backend != backend.name for c in route.candidates)

    def others_are_up(self, backend: Backend) -> bool:
        """Whether another backend could answer for any of its models."""
        return any(
            other is not backend and other.state is State.UP and not other.models.keys().isdisjoint(backend.models)
            for other in self.backends.values()
        )

    @property
    def ready(self) -> bool:
        return State.UP in self._states.values()

    # Routes

    def destination(self, name: str, path: str) -> Destination | None:
        """None if the name means nothing. A served model's name always means that model, even if an alias has it."""
        if name in self._models:
            return Destination(name, path)
        alias = self.aliases.get(name, _ANY_BASE_MODEL if name == AUTO else None)
        return None if alias is None else Destination(name, path, alias)

    def route(self, destination: Destination) -> ModelRoute:
        if (route := self._cached_routes.get(destination)) is None:
            candidates = destination.candidates(self.backends.values())
            route = ModelRoute(destination.name, candidates, pinned=bool(destination.only_backend))
            route = self._cached_routes[destination] = self._live_routes.setdefault(destination, route)
        return route

    def routes_changed(self) -> None:
        models = [model for backend in self.backends.values() for model in backend.models.values()]
        self._models = {model.id for model in models}
        self.adapters = {model.id for model in models if model.is_adapter}
        self._cached_routes.clear()
        for destination, route in self._live_routes.items():
            route.candidates = destination.candidates(self.backends.values())
        self.scheduler.backends.routes_changed()

    def note_lack(self, backend: Backend, path: str, model: str) -> None:
        """It answered 404 to a request that another backend then served."""
        backend.lacks[path, model] = time.monotonic() + _LACK_S
        self.routes_changed()

    def model_cards(self) -> dict[str, dict[str, object]]:
        own = {"object": "model", "created": 0, "owned_by": "argus"}
        cards: dict[str, dict[str, object]] = {}
        for backend in self.backends.values():
            for model in backend.models.values():
                cards.setdefault(model.id, {**own, **model.card})
        for name in (*cards, AUTO, *self.aliases):
            if (destination := self.destination(name, "")) and (found := self.route(destination).candidates):
                card = cards.setdefault(name, {"id": name, **own})
                card["max_model_len"] = max(candidate.context_tokens or 0 for candidate in found) or None
        return cards


def _address(config: BackendConfig) -> object:
    return config.root, config.header_lines, config.ca_file, config.server_name, config.models, config.kv_events


async def _wait_for_all(events: list[asyncio.Event], timeout_s: float) -> None:
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(timeout_s):
            for event in events:
                await event.wait()
