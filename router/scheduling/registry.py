"""The backends that the scheduler may use, by name and by route."""

from statistics import median
from typing import Any

from router.scheduling.candidates import CandidateSet
from router.scheduling.jobs import ModelRoute
from router.scheduling.settings import BackendSpec
from router.scheduling.state import stored
from router.scheduling.state.backend import BackendState
from router.scheduling.state.prefix import PrefixIndex

_MOST_REMEMBERED = 1024
_MOST_MENUS = 4096
_SAMPLES_TO_TEACH = 10


class BackendRegistry:
    def __init__(self) -> None:
        self.backends: dict[str, BackendState] = {}
        self.prefixes = PrefixIndex()
        self._bits = 0
        self._menus: dict[ModelRoute, CandidateSet] = {}
        self._absent: dict[str, stored.Learned] = {}

    def set(self, spec: BackendSpec, now: float) -> None:
        if (backend := self.backends.get(spec.name)) is None:
            bit = ~self._bits & (self._bits + 1)
            self._bits |= bit
            backend = BackendState(spec, bit, now)
            self._brief(backend)
            self.backends[spec.name] = backend
        backend.spec = spec
        backend.changed(now)
        self.forget_menus()

    def _brief(self, backend: BackendState) -> None:
        """A newcomer starts from its own past, or else from the measured backends of its tier."""
        if learned := self._absent.pop(backend.spec.name, None):
            learned.teach(backend)
            return
        alike = [
            other.meter.model.speeds
            for other in self.backends.values()
            if other.meter.model.samples >= _SAMPLES_TO_TEACH and other.spec.tier == backend.spec.tier
        ]
        if alike:
            backend.meter.model.start_from([median(column) for column in zip(*alike, strict=True)])

    def remove(self, name: str) -> None:
        if (backend := self.backends.pop(name, None)) is None:
            return
        backend.set_available(False)
        self.prefixes.forget(backend.bit)
        self._bits &= ~backend.bit
        if backend.meter.model.samples:
            self._remember(name, stored.Learned.of(backend))
        self.forget_menus()

    def _remember(self, name: str, learned: stored.Learned) -> None:
        self._absent[name] = learned
        if len(self._absent) > _MOST_REMEMBERED:
            del self._absent[next(iter(self._absent))]

    def forget_menus(self) -> None:
        self._menus.clear()

    def menu(self, route: ModelRoute) -> CandidateSet:
        if (menu := self._menus.get(route)) is None:
            if len(self._menus) >= _MOST_MENUS:
                self.forget_menus()
            offers = [o for o in route.offers if o.backend in self.backends and self.backends[o.backend].usable]
            self._menus[route] = menu = CandidateSet(
                route.name, offers, [self.backends[offer.backend] for offer in offers]
            )
            if len(route.offers) == len(offers) == 1 and not route.pinned:
                menu.backends[0].open_fully()
        return menu

    def export_state(self) -> dict[str, Any]:
        measured = {name: stored.Learned.of(b) for name, b in self.backends.items() if b.meter.model.samples}
        return stored.encode(self._absent | measured)

    def import_state(self, state: dict[str, Any]) -> None:
        """A backend that has been measured here keeps its own speeds."""
        for name, learned in stored.decode(state).items():
            if (backend := self.backends.get(name)) is None:
                self._remember(name, learned)
            elif backend.meter.model.samples < min(learned.samples, _SAMPLES_TO_TEACH):
                learned.teach(backend)
            elif backend.seats.known is None and (learned.seats or 0) >= max(backend.seats.peak, 1):
                backend.seats.known = learned.seats
