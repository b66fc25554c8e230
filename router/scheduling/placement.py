"""Asking the policy which backend a job gets.

Every policy is defined by `Policy.assign`, and `Placement` calls that for every job. Building its arrays costs more
than the rest of a request, so two subclasses take a shortcut to the same answer for the built-in policies.
"""

import logging
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from router.errors import is_worth_logging
from router.scheduling.candidates import CandidateSet
from router.scheduling.cost.inputs import BackendSnapshot, CandidateFeatures
from router.scheduling.cost.prediction import Prediction, receiving
from router.scheduling.decision import Decision
from router.scheduling.estimators.arrivals import ArrivalRate
from router.scheduling.jobs import Candidate, Job, Phase
from router.scheduling.policies import Argus, CountingPolicy, Policy
from router.scheduling.registry import BackendRegistry
from router.scheduling.slot_builder import build_slot, checked
from router.scheduling.solver.problem import HELD
from router.scheduling.solver.search import never
from router.scheduling.state.backend import BackendState

_log = logging.getLogger(__name__)


class Choice(NamedTuple):
    """A backend for a job, and what is expected of it there."""

    candidate: Candidate
    backend: BackendState
    features: CandidateFeatures[float]
    ttft_s: float
    latency_s: float
    prediction: Prediction[float] | None = None
    decision: Decision | None = None
    """Both are None if nothing was priced."""


class OpenSlot:
    """Jobs that are assigned together. `solve` touches nothing else, so it may run in another thread."""

    def __init__(self, jobs: list[Job], decisions: list[Decision], policy: Policy, others_waiting: int = 0) -> None:
        self.jobs, self.decisions = jobs, decisions
        self.settings = decisions[0].settings
        self.size = len(jobs) * len(decisions[0].snapshots)
        self.assignment: list[int] = [HELD] * len(jobs)
        self.error: Exception | None = None
        self.late = False
        self._policy, self._others_waiting = policy, others_waiting

    def solve(self, out_of_time: Callable[[], bool] = never) -> None:
        try:
            slot = build_slot(self.decisions, self._others_waiting, out_of_time)
            self.assignment = checked(self._policy.assign(slot), slot).tolist()
        except Exception as error:  # Routing must go on whatever a policy does, and users write their own.
            self.error = error
        self.late = out_of_time()


class Placement:
    """Works for any policy."""

    uses_slow_start = False

    def __init__(
        self, policy: Policy, backends: BackendRegistry, arrivals: ArrivalRate, counters: Counter[str]
    ) -> None:
        self._policy, self._backends, self._arrivals, self._counters = policy, backends, arrivals, counters
        counters.update(slots=0, solver_runs=0, solver_late=0, solver_failures=0)
        backends.uses_slow_start = self.uses_slow_start

    def has_seat(self, backend: BackendSnapshot[float]) -> bool:
        return backend.free_seats >= 1

    def decision(self, job: Job, candidates: CandidateSet, columns: Sequence[int], now: float) -> Decision:
        backends, snapshots = self._backends, candidates.snapshots(now)
        return Decision(
            candidates=candidates,
            columns=columns,
            request=job.features(backends.settings),
            by_group=candidates.features(job, backends.mean_length),
            cached=backends.caches.match(job),
            snapshots=list(map(receiving, snapshots)) if job.phase is Phase.DECODE else snapshots,
            arrivals_per_s=self._arrivals.per_s * backends.routers,
            settings=backends.settings,
        )

    def choose(
        self, job: Job, candidates: CandidateSet, columns: Sequence[int], others_waiting: int | None, now: float
    ) -> Choice | None:
        """For one job. None means that it waits. With `others_waiting` None, it should only if nothing is free."""
        decision = self.decision(job, candidates, columns, now)
        slot = OpenSlot([job], [decision], self._policy, others_waiting or 0)
        slot.solve()
        self._note(slot)
        if slot.error is not None:
            return _cheapest(decision, others_waiting)
        column = slot.assignment[0]
        return None if column == HELD else _choice(decision, column, decision.predict(column))

    def open_slot(self, jobs: list[Job], now: float) -> OpenSlot | None:
        """None if the jobs, which are of one route, are better placed one by one."""
        if len(jobs) < 2 or len((candidates := self._backends.candidates(jobs[0].route)).backends) < 2:
            return None
        if candidates.has_roles and any(job.phase is Phase.DECODE for job in jobs):
            return None
        decisions = [self.decision(job, candidates, candidates.usable_by(job), now) for job in jobs]
        return OpenSlot(jobs, decisions, self._policy)

    def close_slot(self, slot: OpenSlot, now: float) -> Iterator[tuple[Job, Choice | None]]:
        """Each choice is checked against the pool as it is by then, with the earlier jobs started."""
        self._counters["slots"] += 1
        self._counters["solver_late"] += slot.late
        self._note(slot)
        for job, decision, column in zip(slot.jobs, slot.decisions, slot.assignment, strict=True):
            backend = decision.candidates.backends[column]
            if column == HELD or not backend.usable:
                yield job, None
            else:
                prediction = decision.predict(column, backend.snapshot(now))
                yield job, None if prediction.is_full() else _choice(decision, column, prediction)

    def _note(self, slot: OpenSlot) -> None:
        self._counters["solver_runs"] = self._policy.solver_runs
        if slot.error is not None:
            self._counters["solver_failures"] += 1
            if is_worth_logging(self._counters["solver_failures"]):
                _log.error("the policy failed, so requests go one by one", exc_info=slot.error)


class _ByCost(Placement):
    """A request that arrives alone goes to the cheapest backend; the solver is not needed."""

    uses_slow_start = True

    def choose(
        self, job: Job, candidates: CandidateSet, columns: Sequence[int], others_waiting: int | None, now: float
    ) -> Choice | None:
        return _cheapest(self.decision(job, candidates, columns, now), others_waiting)


class _ByCount(Placement):
    """Prices nothing, and holds a job back only for a backend's stated limit."""

    _policy: CountingPolicy

    def has_seat(self, backend: BackendSnapshot[float]) -> bool:
        return True

    def open_slot(self, jobs: list[Job], now: float) -> None:
        return None

    def choose(
        self, job: Job, candidates: CandidateSet, columns: Sequence[int], others_waiting: int | None, now: float
    ) -> Choice | None:
        backends = candidates.backends
        if not (free := [column for column in columns if backends[column].is_below_stated_limit]):
            return None
        column = free[self._policy.pick([backends[column].sequences for column in free], job.route.name)]
        # The backend is still measured and its silences judged, and for that a rough forecast will do.
        forecast, speed = (
            self._backends.mean_length.forecast(job.max_tokens),
            backends[column].timing.model.coefficients,
        )
        features = CandidateFeatures(
            answer_tokens=forecast.mean,
            long_answer_tokens=forecast.p90,
            cached_tokens=0.0,
            kept_tokens=0.0,
            quality=0.0,
        )
        ttft_s = speed.overhead_s + speed.step_s + job.prompt_tokens * speed.prefill_s
        return Choice(
            candidates.members[column], backends[column], features, ttft_s, ttft_s + forecast.mean * speed.step_s
        )


def placement_for(
    policy: Policy, backends: BackendRegistry, arrivals: ArrivalRate, counters: Counter[str]
) -> Placement:
    """A subclass that overrides `assign` gets no shortcut."""
    shortcuts: dict[object, type[Placement]] = {Argus.assign: _ByCost, CountingPolicy.assign: _ByCount}
    return shortcuts.get(type(policy).assign, Placement)(policy, backends, arrivals, counters)


def _cheapest(decision: Decision, others_waiting: int | None) -> Choice | None:
    best = decision.cheapest(others_waiting)
    return None if best is None else _choice(decision, *best)


def _choice(decision: Decision, column: int, prediction: Prediction[float]) -> Choice:
    candidates = decision.candidates
    return Choice(
        candidates.members[column],
        candidates.backends[column],
        prediction.candidate,
        prediction.ttft_s,
        prediction.latency_s,
        prediction,
        decision,
    )
