"""The members of the pool, and who may answer under each name."""

import asyncio
import logging
import time
from collections.abc import Callable, Iterable, Mapping

from router.config.schema import AUTO, Alias, BackendConfig, Limits
from router.pool.backend import Backend
from router.pool.health import HealthChecker
from router.scheduling.jobs import Candidate, ModelRoute
from router.scheduling.scheduler import Scheduler

_log = logging.getLogger(__name__)


class Pool:
    """Each source (the file, a DNS name, the admin API) has a list of its own, so none undoes another's."""

    def __init__(self, scheduler: Scheduler, limits: Limits) -> None:
        self.scheduler = scheduler
        self.limits = limits
        self.members: dict[str, Backend] = {}
        self.aliases: Mapping[str, Alias] = {}
        self._sources: dict[str, dict[str, BackendConfig]] = {}
        self._monitors: dict[str, HealthChecker] = {}
        self._drained: frozenset[str] = frozenset()
        self._removed: frozenset[str] = frozenset()
        self._states: dict[str, str] = {}
        self._routes: dict[tuple[str, str, str], ModelRoute] = {}

    def set_aliases(self, aliases: Mapping[str, Alias]) -> None:
        self.aliases = aliases
        self._routes.clear()

    def set_source(self, source: str, backends: Iterable[BackendConfig]) -> None:
        self._sources[source] = {backend.label: backend for backend in backends}
        self._reconcile()

    def set_overrides(self, drained: Iterable[str], removed: Iterable[str]) -> None:
        self._drained, self._removed = frozenset(drained), frozenset(removed)
        self._reconcile()

    def _reconcile(self) -> None:
        wanted: dict[str, tuple[str, BackendConfig]] = {}
        for source, backends in self._sources.items():
            for name in backends.keys() - wanted.keys() - self._removed:
                wanted[name] = source, backends[name]
        for name, member in list(self.members.items()):
            if name not in wanted or _address(wanted[name][1]) != _address(member.config):
                self._remove(member)
        for name, (source, config) in sorted(wanted.items()):
            if name not in self.members:
                self.members[name] = member = Backend(config, source, self.limits)
                self._monitors[name] = HealthChecker(member, self)
            member = self.members[name]
            member.config, member.source, member.draining = config, source, name in self._drained
            self.scheduler.set_backend(config.spec, time.monotonic())
            self.refresh(member)
        self._routes.clear()

    def _remove(self, member: Backend) -> None:
        """Its open streams finish."""
        self._monitors.pop(member.name).stop()
        del self.members[member.name], self._states[member.name]
        member.origin.close()
        self.scheduler.remove_backend(member.name)

    def close(self) -> None:
        self._sources.clear()
        self._reconcile()

    async def first_probes(self, timeout_s: float) -> None:
        """Until every member has been tried once; one that hangs is not waited for."""
        if tried := [monitor.tried for monitor in self._monitors.values()]:
            await asyncio.wait(tried, timeout=timeout_s)

    def refresh(self, member: Backend) -> None:
        """Tell the scheduler of a change in a member's state."""
        state = member.state
        if self.members.get(member.name) is not member or self._states.get(member.name) == state:
            return
        if member.name in self._states:
            level = logging.INFO if state in ("up", "draining") else logging.WARNING
            _log.log(level, "backend %s is %s%s", member.name, state, f": {member.problem}" if member.problem else "")
        self._states[member.name] = state
        self.scheduler.set_available(member.name, state == "up")

    def failed(self, member: Backend, route: ModelRoute) -> None:
        """A request failed there. The last backend of a route is never rested: some answers beat none."""
        member.failed(may_break=self.has_other(route, member))
        self.refresh(member)

    def suspect(self, member: Backend) -> None:
        """Probe it now rather than at its turn."""
        if monitor := self._monitors.get(member.name):
            monitor.hurry()

    def has_other(self, route: ModelRoute, member: Backend) -> bool:
        return any(self._states.get(o.backend) == "up" and o.backend != member.name for o in route.offers)

    @property
    def ready(self) -> bool:
        return "up" in self._states.values()

    def forget_routes(self) -> None:
        self._routes.clear()

    def route(self, name: str, path: str, only: str = "") -> ModelRoute | None:
        """None if no member offers the name. `only` narrows it to one backend."""
        if (route := self._routes.get((name, path, only))) is None:
            offers = [offer for offer in self._offers(name) if only in ("", offer.backend)]
            able = [offer for offer in offers if path not in self.members[offer.backend].lacks]
            if not offers:
                return None
            self._routes[name, path, only] = route = ModelRoute(name, tuple(able or offers), pinned=bool(only))
        return route

    def _offers(self, name: str) -> list[Candidate]:
        # A served model's name always means that model, even if an alias has taken it.
        offers = self._first_of_each(lambda member: [name])
        alias = self.aliases.get(name, Alias() if name == AUTO else None)
        if offers or alias is None:
            return offers

        def choices(member: Backend) -> Iterable[str]:
            if alias.backends and member.name not in alias.backends:
                return ()
            return alias.models or [model.id for model in member.models if not model.is_adapter]

        return self._first_of_each(choices)

    def _first_of_each(self, choices: Callable[[Backend], Iterable[str]]) -> list[Candidate]:
        offers = []
        for member in self.members.values():
            served = {model.id: model for model in member.models}
            if model := next((served[name] for name in choices(member) if name in served), None):
                offers.append(Candidate(member.name, model.id, member.config.context_tokens or model.context_tokens))
        return offers

    def model_cards(self) -> dict[str, dict[str, object]]:
        cards: dict[str, dict[str, object]] = {}
        for member in self.members.values():
            for model in member.models:
                cards.setdefault(model.id, {"object": "model", "created": 0, "owned_by": "argus", **model.card})
        for name in (*cards, AUTO, *self.aliases):
            if offers := self._offers(name):
                card = cards.setdefault(name, {"id": name, "object": "model", "created": 0, "owned_by": "argus"})
                card["max_model_len"] = max(offer.context_tokens or 0 for offer in offers) or None
        return cards


def _address(config: BackendConfig) -> object:
    return config.root, config.api_key, config.ca_file, config.server_name, config.models
