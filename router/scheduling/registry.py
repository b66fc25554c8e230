"""The backends that the scheduler may use, and all that it is told about them."""

from typing import Any

from router.scheduling.candidates import CandidateSet
from router.scheduling.cost.inputs import CandidateFeatures
from router.scheduling.estimators.lengths import MeanLength
from router.scheduling.jobs import BackendView, Job, LoadReport, ModelRoute, Outcome, PeerLoad, Phase
from router.scheduling.settings import BackendSpec, SchedulerSettings
from router.scheduling.state import stored
from router.scheduling.state.backend import BackendState
from router.scheduling.state.caches import Caches
from router.scheduling.state.working_set import WorkingSet

_MOST_REMEMBERED = 1024
_MOST_CANDIDATE_SETS = 4096
# Over all backends, so that a tick stays short.
_JOBS_PER_TICK = 1024
# With fewer samples of its own, a backend takes another replica's measurements.
_SAMPLES_TO_TRUST = 10


class BackendRegistry:
    """The pool as the scheduler knows it. Its host reports every change here."""

    def __init__(self, settings: SchedulerSettings) -> None:
        self.settings = settings
        self.uses_slow_start = True
        self.by_name: dict[str, BackendState] = {}
        self.caches = Caches(self.by_name, lambda: self.settings)
        self.mean_length = MeanLength()
        self.room_may_have_opened = False
        """Something has changed since the scheduler last looked at its queue."""
        self._bits_in_use = 0
        self._candidate_sets: dict[ModelRoute, CandidateSet] = {}
        self._absent: dict[str, stored.Learned] = {}
        self._peers: set[str] = set()
        self._reserved: list[BackendState] = []
        self._served_s = 0.0

    @property
    def routers(self) -> int:
        """This one and its replicas."""
        return 1 + len(self._peers)

    # Membership

    def set(self, spec: BackendSpec, now: float) -> None:
        """Add a backend, which is unavailable at first, or change one's settings."""
        if (backend := self.by_name.get(spec.name)) is None:
            lowest_free_bit = ~self._bits_in_use & (self._bits_in_use + 1)
            self._bits_in_use |= lowest_free_bit
            backend = self.by_name[spec.name] = BackendState(spec, lowest_free_bit, now)
            if learned := self._absent.pop(spec.name, None):
                learned.restore(backend)
            if not self.uses_slow_start:
                backend.lift_slow_start()
        backend.spec, backend.budget.is_limited = spec, spec.budget is not None
        backend.changed(now)
        self.routes_changed()

    def remove(self, name: str) -> None:
        self.set_available(name, False)
        if backend := self.by_name.pop(name, None):
            self._bits_in_use &= ~backend.bit
            if backend.timing.model.samples:
                self._remember(name, stored.Learned.of(backend))

    def set_available(self, name: str, available: bool) -> None:
        if (backend := self.by_name.get(name)) and backend.available != available:
            backend.available = available
            self.caches.prefixes.forget(backend.bit)
            backend.working_set = WorkingSet()
            self.routes_changed()

    def set_draining(self, name: str, draining: bool) -> None:
        """Its running answers then move to other backends, where they can."""
        if backend := self.by_name.get(name):
            backend.draining = draining

    def routes_changed(self) -> None:
        """Call it after changing any route's candidates."""
        self._candidate_sets.clear()
        self.room_may_have_opened = True

    def candidates(self, route: ModelRoute) -> CandidateSet:
        if (found := self._candidate_sets.get(route)) is None:
            if len(self._candidate_sets) >= _MOST_CANDIDATE_SETS:
                self._candidate_sets.clear()
            usable = [c for c in route.candidates if c.backend in self.by_name and self.by_name[c.backend].usable]
            found = CandidateSet(route.name, usable, [self.by_name[candidate.backend] for candidate in usable])
            self._candidate_sets[route] = found
        return found

    # Measurements

    def report(self, name: str, report: LoadReport, now: float) -> None:
        if backend := self.by_name.get(name):
            backend.report(report, now)
            self.room_may_have_opened = True

    def observe_round_trip(self, name: str, seconds: float) -> None:
        if backend := self.by_name.get(name):
            backend.timing.link.observe_round_trip(seconds)

    def observe_transfer(self, name: str, size_bytes: int, seconds: float) -> None:
        if backend := self.by_name.get(name):
            was_usable = backend.usable
            backend.timing.link.observe_transfer(size_bytes, seconds)
            if backend.usable != was_usable:
                self.routes_changed()

    def set_peer_load(self, peer: str, loads: dict[str, PeerLoad] | None, now: float) -> None:
        """What another replica has on each backend. None when that replica is gone."""
        self._peers = self._peers - {peer} if loads is None else self._peers | {peer}
        for name, backend in self.by_name.items():
            backend.budget.charge(backend.external.set_peer(peer, loads.get(name) if loads else None), own=False)
            backend.changed(now)
        self.room_may_have_opened = True

    # From the scheduler

    def start(
        self, backend: BackendState, job: Job, features: CandidateFeatures[float], capacity_s: float, now: float
    ) -> None:
        backend.start(job, features, capacity_s, now)
        self.caches.start(job, backend, now)

    def finish(
        self, backend: BackendState, job: Job, outcome: Outcome, output_tokens: float | None, now: float
    ) -> None:
        if output_tokens is None and (job.streaming or job.max_tokens == 0):
            output_tokens = job.tokens
        tokens = None if output_tokens is None else output_tokens / job.sequences
        if outcome is Outcome.COMPLETED and job.prefix and job.phase is not Phase.DECODE:
            self.caches.correct(job, backend, backend.running.jobs[job].features.cached_tokens)
        backend.finish(job, outcome, tokens, now)
        is_whole = outcome is Outcome.COMPLETED and job.phase is not Phase.PREFILL and not job.has_moved
        self.caches.finish(job, backend, tokens or 0.0, is_whole and job.predicted_tokens > 0, now)
        if outcome is Outcome.COMPLETED:
            self._served_s += now - job.placed_at
            if tokens and is_whole:
                self.mean_length.observe(tokens)
        self.room_may_have_opened = True

    def tick(self, now: float) -> None:
        count = max(len(self.by_name), 1)
        self.caches.tick(now)
        for backend in self.by_name.values():
            backend.tick(min(max(_JOBS_PER_TICK // count, 4), 64), self._served_s / count, now)
        self._served_s = 0.0
        self.room_may_have_opened = True

    def reserve(self, backends: list[BackendState]) -> None:
        for backend in backends:
            backend.set_reserved(True)
        self._reserved += backends

    def clear_reservations(self) -> None:
        while self._reserved:
            self._reserved.pop().set_reserved(False)

    # For people, replicas and the state file

    def views(self) -> list[BackendView]:
        return [backend.view() for backend in self.by_name.values()]

    def own_load(self) -> dict[str, PeerLoad]:
        return {name: backend.own_load() for name, backend in self.by_name.items()}

    def export_state(self) -> dict[str, Any]:
        measured = {name: stored.Learned.of(b) for name, b in self.by_name.items() if b.timing.model.samples}
        return stored.encode(self._absent | measured)

    def import_state(self, state: dict[str, Any]) -> None:
        """A backend that has been measured here keeps its own speeds."""
        for name, learned in stored.decode(state).items():
            if (backend := self.by_name.get(name)) is None:
                self._remember(name, learned)
            elif backend.timing.model.samples < min(learned.samples, _SAMPLES_TO_TRUST):
                learned.restore(backend)
            elif backend.seats.known is None and (learned.seats or 0) >= max(backend.seats.peak, 1):
                backend.seats.known = learned.seats

    def _remember(self, name: str, learned: stored.Learned) -> None:
        self._absent[name] = learned
        if len(self._absent) > _MOST_REMEMBERED:
            del self._absent[next(iter(self._absent))]
