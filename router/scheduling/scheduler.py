"""The life of a job: submitted; then placed, queued or refused; and finished.

A job is in exactly one of `_new`, `_solving`, `_queue` and `_running` from `submit` until it is refused or finished.
No job waits for a clock: a slot is whatever is pending for one route when the host asks. Which backend a job gets is
the business of `placement.py`.
"""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import islice
from math import inf

from router.scheduling.estimators.arrivals import ArrivalRate
from router.scheduling.estimators.demand import Demand
from router.scheduling.jobs import Explanation, Job, Outcome, Refusal
from router.scheduling.moves import Move, Mover
from router.scheduling.placement import Choice, OpenSlot, placement_for
from router.scheduling.policies import Policy
from router.scheduling.queue import FairQueue, Lane
from router.scheduling.registry import BackendRegistry
from router.scheduling.settings import SchedulerSettings, Tier
from router.scheduling.splits import split
from router.scheduling.state.backend import BackendState

TICK_S = 0.25

_MOST_JOBS_IN_A_SLOT = 512
# Jobs × backends that one call decides without the solver, so that the event loop is not held up.
_MOST_PRICED_AT_ONCE = 256
# How far down a lane a free place is offered. A small job can use KV memory that is too little for the one in front.
_LOOKAHEAD = 8
# After this share of `max_wait_s` a job is overdue: it takes any place, and reserves the backends that it can use.
# Otherwise small jobs would take every gap in KV memory, and a large one would never run.
_OVERDUE_SHARE = 0.25
# A prompt token takes about this much of the time of an answer's token.
_PROMPT_TOKEN_WORK = 0.05


class Scheduler:
    """Events and the time go in, decisions come out. It does no I/O and reads no clock."""

    def __init__(self, settings: SchedulerSettings, policy: Policy) -> None:
        self.policy = policy
        self.counters: Counter[str] = Counter(held=0, refused=0)
        self.backends = BackendRegistry(settings)
        self._arrivals = ArrivalRate()
        self._placement = placement_for(policy, self.backends, self._arrivals, self.counters)
        self._mover = Mover(self.backends, self._placement.decision)
        self._demand: defaultdict[Tier, Demand] = defaultdict(Demand)
        self._new: dict[Job, None] = {}
        self._solving: set[Job] = set()
        self._queue = FairQueue()
        self._running: dict[Job, BackendState] = {}
        self._decided: list[Job] = []

    @property
    def queued(self) -> int:
        return len(self._queue)

    @property
    def pending(self) -> bool:
        """Whether `schedule` could decide anything."""
        return bool(self._new or self._decided or (self.backends.room_may_have_opened and self._queue))

    # What happens to a job

    def submit(self, job: Job, now: float) -> None:
        job.submitted_at = now
        candidates = self.backends.candidates(job.route)
        if job.uses_engine:
            self._new[job] = None
            self._arrivals.count()
            self.backends.caches.arrive(job)
            self._allow_holding(job, candidates.backends, now)
        elif columns := candidates.usable_by(job):
            least_busy = min(columns, key=lambda column: candidates.backends[column].sequences)
            job.candidate, job.placed_at = candidates.members[least_busy], now
            self._decided.append(job)
        else:
            self._refuse(job, Refusal.NO_BACKEND, now)

    def first_token(self, job: Job, now: float) -> None:
        if backend := self._running.get(job):
            backend.first_token(job, now)

    def finish(self, job: Job, now: float, outcome: Outcome, output_tokens: float | None = None) -> None:
        """Release a job, wherever it is. A second call does nothing."""
        if backend := self._running.pop(job, None):
            self.backends.finish(backend, job, outcome, output_tokens, now)
        elif job in self._queue or job in self._new or job in self._solving:
            if job in self._queue:
                self._queue.remove(job)
            self._new.pop(job, None)
            self._solving.discard(job)
            self.backends.caches.withdraw(job, now)

    def tick(self, now: float) -> None:
        """Call it every `TICK_S`."""
        self.backends.tick(now)
        self._arrivals.tick(TICK_S)
        for tier, demand in self._demand.items():
            demand.tick(TICK_S, sum(one.work_share for one in self.backends.by_name.values() if one.spec.tier == tier))
        for job in self._queue.submitted_before(now - self.backends.settings.max_wait_s):
            self._queue.remove(job)
            self._refuse(job, Refusal.WAITED_TOO_LONG, now)
        for job in [job for job in self._queue.held() if job.held_until <= now]:
            self._queue.remove(job)
            job.held_until = 0.0
            self._queue.add(job, self._lane(job), self._due(job, now), self._work(job))

    # What a host may ask besides. Policies that only count requests do neither.

    def split(self, job: Job, now: float) -> Job | None:
        """Before a job is submitted: the prefill half to submit in its place, if splitting it costs less."""
        candidates = self.backends.candidates(job.route)
        if not (candidates.has_roles and self.policy.needs_forecasts) or self._queue.length(self._lane(job)):
            return None
        self.backends.caches.recognise(probe := replace(job))
        return split(probe, candidates, lambda one, columns: self._placement.decision(one, candidates, columns, now))

    def review(self, now: float) -> list[Move]:
        """After a tick: the running answers that would do better elsewhere."""
        return self._mover.review(now) if self.policy.needs_forecasts else []

    # Deciding

    def schedule(self, now: float) -> list[Job]:
        """Decide all that can be decided, however long it takes. An event loop uses the next three instead."""
        while slot := self.open_slot(now):
            slot.solve()
            self.close_slot(slot, now)
        return self.take_decided()

    def open_slot(self, now: float, use_solver: bool = True) -> OpenSlot | None:
        """Decide the jobs that need no solver, up to the first slot that does. Solve that, then close it.

        Without `use_solver`, a few jobs are decided one by one, and the rest stay pending.
        """
        if self.backends.room_may_have_opened:
            self._serve_queue(now)
        while self._new:
            jobs = self._take_new(use_solver, now)
            if use_solver and (slot := self._placement.open_slot(jobs, now)):
                self._solving.update(jobs)
                return slot
            self._place_one_by_one(jobs, now)
            if not use_solver:
                break
        return None

    def close_slot(self, slot: OpenSlot, now: float) -> None:
        left_over = []
        for job, choice in self._placement.close_slot(slot, now):
            if job not in self._solving:
                continue
            self._solving.remove(job)
            if choice is None:
                left_over.append(job)
            else:
                self._start(job, choice, now)
        self._place_one_by_one(left_over, now)

    def take_decided(self) -> list[Job]:
        """Each has either a candidate or a refusal."""
        decided, self._decided = self._decided, []
        return decided

    def _take_new(self, use_solver: bool, now: float) -> list[Job]:
        """The new jobs of one route, the most urgent first. Those whose lane has a queue join it instead."""
        route = next(iter(self._new)).route
        most = _MOST_JOBS_IN_A_SLOT if use_solver else _MOST_PRICED_AT_ONCE // (len(route.candidates) + 1) + 1
        jobs = list(islice((job for job in self._new if job.route is route), most))
        for job in jobs:
            del self._new[job]
        if self._queue and (behind_others := [job for job in jobs if self._queue.length(self._lane(job))]):
            jobs = [job for job in jobs if not self._queue.length(self._lane(job))]
            self._enqueue(behind_others, now)
        if len(jobs) > 1 and self.policy.needs_forecasts:
            jobs.sort(key=lambda job: self._due(job, now))
        return jobs

    def _place_one_by_one(self, jobs: list[Job], now: float) -> None:
        for index, job in enumerate(jobs):
            if not self._try_to_place(job, len(jobs) - index - 1, now):
                self._enqueue(jobs[index:], now)
                return

    def _try_to_place(self, job: Job, others_waiting: int, now: float) -> bool:
        """Start or refuse the job. False if it should wait."""
        candidates = self.backends.candidates(job.route)
        if not (columns := candidates.usable_by(job)):
            self._refuse(job, Refusal.NO_BACKEND, now)
            return True
        may_wait = self.backends.settings.max_queue > 0 and not self._is_overdue(job, now)
        choice = self._placement.choose(job, candidates, columns, others_waiting if may_wait else None, now)
        if choice is not None:
            self._start(job, choice, now)
        return choice is not None

    def _start(self, job: Job, choice: Choice, now: float) -> None:
        job.candidate, job.placed_at, job.decision = choice.candidate, now, choice.decision
        job.predicted_ttft_s, job.predicted_latency_s = choice.ttft_s, choice.latency_s
        job.predicted_tokens = choice.features.answer_tokens if choice.decision else 0.0
        self._running[job] = choice.backend
        prediction = choice.prediction
        self.backends.start(choice.backend, job, choice.features, prediction.capacity_s if prediction else 0.0, now)
        if prediction is not None:
            self._demand[choice.backend.spec.tier].add(prediction, choice.backend.known_seats)
        self._decided.append(job)

    def _refuse(self, job: Job, refusal: Refusal, now: float) -> None:
        endings_per_s = sum(1 / one.release_s for one in self.backends.candidates(job.route).snapshots(now))
        half_the_queue_s = self._queue.length(self._lane(job)) / endings_per_s / 2 if endings_per_s else 0.0
        job.refusal, job.retry_after_s = refusal, min(max(half_the_queue_s, 1.0), 60.0)
        self.counters["refused"] += 1
        self.backends.caches.withdraw(job, now)
        self._decided.append(job)

    # The queue

    def _lane(self, job: Job) -> Lane:
        candidates = self.backends.candidates(job.route)
        return Lane(job.route, candidates.ruled_out(job), job.is_retry, job.held_until > 0)

    def _allow_holding(self, job: Job, backends: Sequence[BackendState], now: float) -> None:
        """A hold leaves some of `max_wait_s` for getting a seat, and half of a target for the prompt to be read."""
        settings, target_s = self.backends.settings, job.service_class.ttft_target_s or inf
        if job.session and settings.max_queue and self.backends.caches.may_hold(job, backends):
            hold_s = min(settings.max_hold_s, (1 - _OVERDUE_SHARE) * settings.max_wait_s, target_s / 2)
            job.held_until = now + hold_s if hold_s else 0.0

    def _work(self, job: Job) -> float:
        """In tokens of answer."""
        forecast = next(iter(job.forecasts.values()), None) or self.backends.mean_length.forecast(job.max_tokens)
        return 1 + forecast.mean * job.sequences + job.prompt_tokens * _PROMPT_TOKEN_WORK

    def _due(self, job: Job, now: float) -> float:
        """Its arrival, plus about the time that it will take. So short jobs go first, but not for ever."""
        backends = self.backends.candidates(job.route).backends
        step_s = backends[0].snapshot(now).step_s if backends else 0.0
        own_s = self._work(job) * step_s / max(job.service_class.delay, 0.01)
        latest_s = min(job.service_class.ttft_target_s or inf, _OVERDUE_SHARE * self.backends.settings.max_wait_s)
        return job.submitted_at + min(own_s, latest_s)

    def _is_overdue(self, job: Job, now: float) -> bool:
        has_waited_long = now - job.submitted_at > _OVERDUE_SHARE * self.backends.settings.max_wait_s
        return job.is_retry or (has_waited_long and not job.held_until)

    def _enqueue(self, jobs: list[Job], now: float) -> None:
        for job in jobs:
            self._queue.add(job, self._lane(job), self._due(job, now), self._work(job))
        route, most = jobs[0].route, self.backends.settings.max_queue
        if len(self._queue) > most or (len(route.candidates) == 1 and not route.pinned):
            # Slow start keeps a burst for other backends. That is no reason to refuse a job, or to hold one that
            # has no other.
            for backend in self.backends.candidates(route).backends:
                backend.lift_slow_start()
        self._serve_queue(now)
        while len(self._queue) > most and (shed := self._queue.first_to_shed()):
            self._queue.remove(shed)
            self._refuse(shed, Refusal.QUEUE_FULL, now)
        self.counters["held"] += sum(job in self._queue for job in jobs)

    def _serve_queue(self, now: float) -> None:
        self.backends.room_may_have_opened = False
        self.backends.clear_reservations()
        for lane in self._queue.lanes():
            while self._serve_front(lane, now):
                pass

    def _serve_front(self, lane: Lane, now: float) -> bool:
        """True if a job left the lane, so that more may."""
        candidates, has_moved = self.backends.candidates(lane.route), False
        for job in self._queue.front(lane, 1 if lane.is_held else _LOOKAHEAD):
            if candidates.backends and not any(map(self._placement.has_seat, candidates.snapshots(now))):
                return False
            if self._try_to_place(job, self._queue.length(lane) - 1, now):
                self._queue.remove(job, served=True)
                has_moved = True
            elif self._is_overdue(job, now):
                self.backends.reserve([candidates.backends[column] for column in candidates.usable_by(job)])
                return False
        return has_moved

    # For people

    def backends_needed(self) -> dict[Tier, int]:
        """By tier. Those that wait count as load, and so do the other replicas' requests."""
        placed = sum(demand.requests for demand in self._demand.values())
        routers, backlog = self.backends.routers, 1 + self.queued / max(placed, 1.0)
        tiers = {backend.spec.tier for backend in self.backends.by_name.values() if self.policy.needs_forecasts}
        return {
            tier: self._demand[tier].backends_needed(routers, backlog) for tier in sorted(tiers | self._demand.keys())
        }

    def held(self) -> list[Job]:
        """The turns that wait for room in a working set."""
        return self._queue.held()

    def explain(self, job: Job, now: float) -> list[Explanation]:
        """What each backend would cost the job now."""
        self.backends.caches.recognise(job)
        candidates = self.backends.candidates(job.route)
        return self._placement.decision(job, candidates, candidates.usable_by(job), now).explain(job)
