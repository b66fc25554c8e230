"""The life of a job: submitted, then held, refused or placed, and finished.

A job is in exactly one of `_fresh`, `_solving`, `_waiting` and `_placed` from `submit` until it is refused
or finished. No job waits for a clock: a slot is whatever is pending when the host asks.
"""

import logging
from collections import Counter
from itertools import islice, takewhile
from math import inf
from typing import Any

from router.scheduling.candidates import CandidateSet, Decision, Order, demand_of, fit_of, is_full
from router.scheduling.cost.queueing import Arrivals
from router.scheduling.cost.terms import Fit, Quote, price
from router.scheduling.estimators.lengths import RunningLength
from router.scheduling.jobs import BackendView, Job, LoadReport, ModelRoute, Outcome, PeerLoad, Refusal, Terms
from router.scheduling.policies import Argus, CountingPolicy, Policy
from router.scheduling.queue import FairQueue
from router.scheduling.registry import BackendRegistry
from router.scheduling.settings import BackendSpec, SchedulerSettings
from router.scheduling.slotting import OpenSlot
from router.scheduling.solver.problem import HELD
from router.scheduling.state.backend import BackendState

TICK_S = 0.25

_MOST_JOBS_IN_A_SLOT = 512
# Jobs × backends that one call decides without the solver, so that its host is not held up.
_MOST_PRICED_IN_TURN = 256
_FEWEST_DECIDED_IN_TURN = 6
_FLIGHTS_PER_TICK = 1024
# How far down the waiting line a free place is offered.
_LOOKAHEAD = 8
_CACHE_SHARE_FOR_PROMPTS = 0.7
# Trying idle backends again may cost this share of all the latency served.
_EXPLORING_SHARE = 0.02
# After this share of the longest wait, a job takes any place, and lets nobody pass.
_PATIENCE_SHARE = 0.25

_log = logging.getLogger(__name__)


class Scheduler:
    def __init__(self, settings: SchedulerSettings, policy: Policy) -> None:
        self.settings = settings
        self.policy = policy
        self._counters: Counter[str] = Counter(slots=0, solver_late=0, solver_failures=0, held=0, refused=0)
        self._roster = BackendRegistry()
        self.usual_length = RunningLength()
        self._arrivals = Arrivals()
        self._fresh: dict[Job, None] = {}
        self._solving: set[Job] = set()
        self._waiting = FairQueue()
        self._placed: dict[Job, BackendState] = {}
        self._decided: list[Job] = []
        self._room_may_have_opened = False
        self._latency_served_s = 0.0

    # The pool

    def set_backend(self, spec: BackendSpec, now: float) -> None:
        self._roster.set(spec, now)
        if not isinstance(self.policy, Argus):
            self._roster.backends[spec.name].open_fully()
        self._room_may_have_opened = True

    def remove_backend(self, name: str) -> None:
        self._roster.remove(name)
        self._room_may_have_opened = True

    def set_available(self, name: str, available: bool) -> None:
        if (backend := self._roster.backends.get(name)) and backend.available != available:
            backend.set_available(available)
            self._roster.prefixes.forget(backend.bit)
            self._roster.forget_menus()
            self._room_may_have_opened = True

    def report(self, name: str, report: LoadReport, now: float) -> None:
        if backend := self._roster.backends.get(name):
            backend.report(report, now)
            self._room_may_have_opened = True

    def observe_round_trip(self, name: str, seconds: float) -> None:
        if backend := self._roster.backends.get(name):
            backend.meter.link.observe_round_trip(seconds)

    def observe_transfer(self, name: str, size_bytes: int, seconds: float) -> None:
        if backend := self._roster.backends.get(name):
            was_usable = backend.usable
            backend.meter.link.observe_transfer(size_bytes, seconds)
            if backend.usable != was_usable:
                self._roster.forget_menus()

    def set_peer_load(self, peer_id: str, loads: dict[str, PeerLoad] | None, now: float) -> None:
        for name, backend in self._roster.backends.items():
            backend.charge(backend.outside.set_peer(peer_id, loads.get(name) if loads else None), own=False)
            backend.changed(now)
        self._room_may_have_opened = True

    def tick(self, now: float) -> None:
        backends = self._roster.backends.values()
        count = max(len(backends), 1)
        allowance_s, self._latency_served_s = _EXPLORING_SHARE * self._latency_served_s / count, 0.0
        for backend in backends:
            backend.tick(min(max(_FLIGHTS_PER_TICK // count, 4), 64), now)
            backend.grow_curious(allowance_s)
        self._arrivals.tick(TICK_S)
        earliest = now - self.settings.max_wait_s
        for job in list(takewhile(lambda job: job.submitted_at < earliest, self._waiting.oldest_first())):
            self._waiting.remove(job)
            self._refuse(job, Refusal.WAITED_TOO_LONG, now)
        self._room_may_have_opened = True

    # Jobs

    def submit(self, job: Job, now: float) -> None:
        job.submitted_at = now
        if job.uses_engine:
            self._fresh[job] = None
            self._arrivals.unticked += 1
        elif columns := (menu := self._roster.menu(job.route)).open_to(job):
            job.offer, job.placed_at = (menu.offers[min(columns, key=lambda c: menu.backends[c].sequences)], now)
            self._decided.append(job)
        else:
            self._refuse(job, Refusal.NO_BACKEND, now)

    def first_token(self, job: Job, now: float) -> None:
        if backend := self._placed.get(job):
            backend.first_token(job, now)

    def finish(self, job: Job, now: float, outcome: Outcome, output_tokens: float | None = None) -> None:
        """Release a job, wherever it is. A second call does nothing."""
        if (backend := self._placed.pop(job, None)) is None:
            self._fresh.pop(job, None)
            self._solving.discard(job)
            if job in self._waiting:
                self._waiting.remove(job)
            return
        if output_tokens is None and (job.streaming or job.max_tokens == 0):
            output_tokens = job.tokens
        tokens = None if output_tokens is None else output_tokens / job.sequences
        backend.finish(job, outcome, tokens, now)
        if outcome is Outcome.COMPLETED:
            self._latency_served_s += now - job.placed_at
            if tokens:
                self.usual_length.observe(tokens)
        self._room_may_have_opened = True

    @property
    def pending(self) -> bool:
        """Whether `dispatch` could decide anything."""
        return bool(self._fresh or self._decided or (self._room_may_have_opened and self._waiting))

    def dispatch(self, now: float) -> list[Job]:
        """Decide all that can be decided, however long it takes."""
        while slot := self.open_slot(now):
            slot.solve()
            self.close_slot(slot, now)
        return self.take_decided()

    def take_decided(self) -> list[Job]:
        decided, self._decided = self._decided, []
        return decided

    def open_slot(self, now: float, together: bool = True) -> OpenSlot | None:
        """Decide jobs that need no solver, up to the first slot that does. Solve it, then close it.

        Without `together`, a few jobs are decided, each alone: a simpler rule, for when the solver's time is spent.
        """
        if self._room_may_have_opened and self._waiting:
            self._serve_waiting(now)
        while self._fresh:
            route = next(iter(self._fresh)).route
            menu = self._roster.menu(route)
            few = max(_MOST_PRICED_IN_TURN // (len(menu.backends) or 1), _FEWEST_DECIDED_IN_TURN)
            jobs = list(islice((j for j in self._fresh if j.route is route), _MOST_JOBS_IN_A_SLOT if together else few))
            for job in jobs:
                del self._fresh[job]
            if self._waiting.length(route):
                self._hold(jobs, now)
            elif together and len(jobs) > 1 and len(menu.backends) > 1 and not isinstance(self.policy, CountingPolicy):
                if slot := self._slot(jobs, menu, now):
                    self._solving.update(slot.jobs)
                    return slot
            else:
                self._decide_in_turn(jobs, now)
            if not together:
                break
        return None

    def close_slot(self, slot: OpenSlot, now: float) -> None:
        self._counters["slots"] += 1
        self._counters["solver_late"] += slot.late
        self._note_failure(slot)
        undecided = []
        for job, order, column in zip(slot.jobs, slot.orders, slot.assignment, strict=True):
            if job not in self._solving:
                continue
            self._solving.remove(job)
            if column == HELD or not order.menu.backends[column].usable:
                undecided.append(job)
                continue
            rates = order.menu.backends[column].rates(now)
            quote = price(order.demand, order.fit(column), rates, slot.settings)
            if is_full(rates, quote):
                undecided.append(job)
            else:
                self._place(job, Decision(order, slot.rates, slot.settings), column, quote, now)
        self._decide_in_turn(undecided, now)

    def _note_failure(self, slot: OpenSlot) -> None:
        if slot.error is not None:
            self._counters["solver_failures"] += 1
            if self._counters["solver_failures"].bit_count() == 1:
                _log.error("the policy failed, so requests go one by one", exc_info=slot.error)

    def _slot(self, jobs: list[Job], menu: CandidateSet, now: float) -> OpenSlot | None:
        orders = {job: self._order(job, menu) for job in sorted(jobs, key=lambda job: self._due(job, now))}
        for job in jobs:
            if not orders[job].columns:
                del orders[job]
                self._refuse(job, Refusal.NO_BACKEND, now)
        if not orders:
            return None
        rates = [backend.rates(now) for backend in menu.backends]
        return OpenSlot(list(orders), list(orders.values()), rates, self.policy, self.settings)

    def _order(self, job: Job, menu: CandidateSet) -> Order:
        fits = [
            fit_of(job, kind, job.forecasts.get(kind.model) or self.usual_length.forecast(job.max_tokens))
            for kind in menu.kinds
        ]
        cached = self._roster.prefixes.match(job.prefix)
        return Order(menu, menu.open_to(job), demand_of(job, self.settings), fits, cached)

    # One job at a time

    def _decide_in_turn(self, jobs: list[Job], now: float) -> None:
        if len(jobs) > 1 and not isinstance(self.policy, CountingPolicy):
            jobs.sort(key=lambda job: self._due(job, now))
        for index, job in enumerate(jobs):
            if not self._decide(job, len(jobs) - index - 1, now):
                self._hold(jobs[index:], now)
                return

    def _decide(self, job: Job, others_waiting: int, now: float) -> bool:
        """Place or refuse the job. False if it should wait."""
        menu = self._roster.menu(job.route)
        if isinstance(self.policy, CountingPolicy):
            return self._decide_by_count(self.policy, job, menu, now)
        order = self._order(job, menu)
        if not order.columns:
            self._refuse(job, Refusal.NO_BACKEND, now)
            return True
        rates = [backend.rates(now) for backend in menu.backends]
        if not isinstance(self.policy, Argus):
            slot = OpenSlot([job], [order], rates, self.policy, self.settings)
            slot.solve()
            self._note_failure(slot)
            if slot.error is None:
                if (column := slot.assignment[0]) != HELD:
                    quote = price(order.demand, order.fit(column), rates[column], self.settings)
                    self._place(job, Decision(order, rates, self.settings), column, quote, now)
                return column != HELD
        decision = Decision(order, rates, self.settings)
        may_wait = bool(self.settings.max_queue) and not self._is_starving(job, now)
        if (choice := decision.cheapest(others_waiting if may_wait else None, self._arrivals.per_s)) is not None:
            self._place(job, decision, *choice, now)
        return choice is not None

    def _is_starving(self, job: Job, now: float) -> bool:
        return now - job.submitted_at > _PATIENCE_SHARE * self.settings.max_wait_s

    def _decide_by_count(self, policy: CountingPolicy, job: Job, menu: CandidateSet, now: float) -> bool:
        if not (allowed := menu.open_to(job)):
            self._refuse(job, Refusal.NO_BACKEND, now)
            return True
        backends = menu.backends
        columns = [c for c in allowed if backends[c].sequences < (backends[c].spec.max_concurrency or inf)]
        if not columns:
            return False
        loads = [(backends[column].sequences + 1) / backends[column].ramp for column in columns]
        column = columns[policy.pick(loads, job.route.name)]
        # Nothing is priced, but the backend is still measured, and for that a rough forecast will do.
        forecast, speeds = self.usual_length.forecast(job.max_tokens), backends[column].meter.model.speeds
        job.predicted_ttft_s = speeds.overhead_s + speeds.step_s + job.prompt_tokens * speeds.prefill_s
        job.predicted_latency_s = job.predicted_ttft_s + forecast.mean * speeds.step_s
        self._assign(job, menu, column, Fit(forecast.mean, forecast.p90, 0.0, 0.0), 0.0, now)
        return True

    def _place(self, job: Job, decision: Decision, column: int, quote: Quote, now: float) -> None:
        menu, fit = decision.order.menu, decision.order.fit(column)
        job.decision = decision
        job.predicted_tokens = fit.answer_tokens
        job.predicted_ttft_s, job.predicted_latency_s = quote.ttft_s, quote.latency_s
        self._assign(job, menu, column, fit, quote.capacity_s, now)
        backend = menu.backends[column]
        if job.prefix and backend.caches_prefixes:
            most_tokens = _CACHE_SHARE_FOR_PROMPTS * (backend.outside.kv_capacity_tokens or inf)
            most_blocks = self.settings.prefix_blocks // len(self._roster.backends)
            self._roster.prefixes.add(backend.bit, job.prefix, job.prompt_tokens, most_tokens, most_blocks)

    def _assign(self, job: Job, menu: CandidateSet, column: int, fit: Fit, capacity_s: float, now: float) -> None:
        job.offer, job.placed_at = menu.offers[column], now
        self._placed[job] = backend = menu.backends[column]
        backend.place(job, fit, capacity_s, now)
        self._decided.append(job)

    # Waiting

    def _work(self, job: Job) -> float:
        """In tokens of answer; a prompt's tokens are far cheaper."""
        forecast = next(iter(job.forecasts.values()), None) or self.usual_length.forecast(job.max_tokens)
        return 1 + forecast.mean * job.sequences + job.prompt_tokens / 20

    def _due(self, job: Job, now: float) -> float:
        backends = self._roster.menu(job.route).backends
        token_s = backends[0].rates(now).step_s if backends else 0.0
        allowance_s = self._work(job) * token_s / max(job.service_class.delay, 0.01)
        longest_s = min(job.service_class.ttft_target_s or inf, self.settings.max_wait_s / 4)
        return job.submitted_at + min(allowance_s, longest_s)

    def _hold(self, jobs: list[Job], now: float) -> None:
        for job in jobs:
            self._waiting.add(job, self._due(job, now), self._work(job))
        self._serve_route(route := jobs[0].route, now)
        if len(self._waiting) > self.settings.max_queue:
            # Caution is no reason to refuse anyone.
            for backend in self._roster.menu(route).backends:
                backend.open_fully()
            self._serve_route(route, now)
        while len(self._waiting) > self.settings.max_queue:
            job = self._waiting.least_deserving()
            self._waiting.remove(job)
            self._refuse(job, Refusal.QUEUE_FULL, now)
        self._counters["held"] += sum(job in self._waiting for job in jobs)

    def _serve_waiting(self, now: float) -> None:
        self._room_may_have_opened = False
        for route in self._waiting.routes():
            self._serve_route(route, now)

    def _serve_route(self, route: ModelRoute, now: float) -> None:
        backends, moved = self._roster.menu(route).backends, True
        priced = not isinstance(self.policy, CountingPolicy)
        while moved:
            moved = False
            for job in self._waiting.front(route, _LOOKAHEAD):
                if backends and priced and all(backend.rates(now).free_seats < 1 for backend in backends):
                    return
                if self._decide(job, self._waiting.length(route) - 1, now):
                    self._waiting.remove(job, served=True)
                    moved = True
                elif self._is_starving(job, now):
                    # Or small jobs would take every gap in KV memory for ever.
                    return

    def _refuse(self, job: Job, refusal: Refusal, now: float) -> None:
        pace = sum(1 / backend.rates(now).release_s for backend in self._roster.menu(job.route).backends)
        job.refusal = refusal
        job.retry_after_s = min(max(self._waiting.length(job.route) / pace / 2 if pace else 0, 1.0), 60.0)
        self._counters["refused"] += 1
        self._decided.append(job)

    # For people, metrics, replicas and the state file

    @property
    def queued(self) -> int:
        return len(self._waiting)

    @property
    def counters(self) -> dict[str, int]:
        solves = self.policy.highs_solves if isinstance(self.policy, Argus) else 0
        return {**self._counters, "solver_runs": solves}

    def kinds(self, route: ModelRoute) -> list[tuple[str, BackendSpec]]:
        """Each model of a route, once for every quality that it is configured with."""
        return [(kind.model, kind.example.spec) for kind in self._roster.menu(route).kinds]

    def views(self) -> list[BackendView]:
        return [backend.view() for backend in self._roster.backends.values()]

    def explain(self, job: Job, now: float) -> list[Terms]:
        menu = self._roster.menu(job.route)
        rates = [backend.rates(now) for backend in menu.backends]
        return Decision(self._order(job, menu), rates, self.settings).terms(job)

    def terms(self, job: Job) -> list[Terms]:
        return job.decision.terms(job) if isinstance(job.decision, Decision) else []

    def own_load(self) -> dict[str, PeerLoad]:
        return {name: backend.own_load() for name, backend in self._roster.backends.items()}

    def export_state(self) -> dict[str, Any]:
        return self._roster.export_state()

    def import_state(self, state: dict[str, Any]) -> None:
        self._roster.import_state(state)
