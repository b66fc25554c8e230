"""Everything that the scheduler knows of one backend, and the snapshot of it from which costs are computed."""

from itertools import islice
from math import exp, inf

from msgspec.structs import replace

from router.scheduling.cost.inputs import UNLIMITED, BackendSnapshot, CandidateFeatures
from router.scheduling.estimators.cache_reach import CacheReach
from router.scheduling.estimators.concurrency import Seats
from router.scheduling.estimators.exploration import Exploration
from router.scheduling.estimators.latency import experts_read
from router.scheduling.estimators.slow_start import SlowStart
from router.scheduling.estimators.timing import Timing
from router.scheduling.estimators.transfer import TransferTime
from router.scheduling.jobs import BackendView, Job, LoadReport, Outcome, PeerLoad, Phase
from router.scheduling.running_job import RunningJob
from router.scheduling.settings import BackendSpec
from router.scheduling.state.budget import Budget
from router.scheduling.state.external import ExternalLoad
from router.scheduling.state.running import RunningJobs
from router.scheduling.state.working_set import WorkingSet

_RECENT_S = 10.0
# For budgets, until a backend has been seen full.
_ASSUMED_SEATS = 64
# Beyond this much of its KV memory, vLLM preempts requests and computes them again.
_KV_FILL = 0.97
# Answers end at random, so the memory that a batch holds wanders, by about √sequences answers. This much is kept free.
_KV_MARGIN = 0.5
# Prefills interrupt decoding. Near saturation that slowdown would grow without bound, so its share is capped.
_MOST_PREFILL_SHARE = 0.7
# A request also meets those that come after it, so the usual load counts beside the present one.
_USUAL_LOAD_SHARE = 0.5
# Requests that are slowed stay longer, and so slow in turn those that follow. That chain counts up to this many times.
_MOST_AMPLIFICATION = 3.0
# A first token is overdue after this many times the predicted wait.
_OVERDUE_TTFTS = 2.0


class BackendState:
    """Is told what happens on a backend, and gives a `BackendSnapshot`."""

    def __init__(self, spec: BackendSpec, bit: int, now: float) -> None:
        self.spec = spec
        self.bit = bit
        """Its bit in the prefix index's sets of backends."""
        self.available = self.draining = False
        self.running = RunningJobs()
        self.external = ExternalLoad()
        self.working_set = WorkingSet()
        self.cache_reach = CacheReach()
        self.budget = Budget()
        self.timing = Timing(now)
        self.transfer = TransferTime()
        self.seats = Seats()
        self.slow_start = SlowStart()
        self.exploration = Exploration()
        self.work_share = 0.0
        """The share of its time that goes to its requests' own work, and not to the fixed part of steps."""
        self._reserved = False
        self._snapshot: BackendSnapshot[float] | None = None
        self._ticked = self.timing.read(now)
        self._recent_prefill_share = self._recent_delay_weight = 0.0
        self._last_first_token_at = self._last_ending_at = now
        self._decoding_at_last_ending = 0

    @property
    def usable(self) -> bool:
        mbps = self.timing.link.mbps
        return self.available and (mbps is None or mbps > self.spec.min_link_mbps)

    @property
    def sequences(self) -> float:
        return self.running.sequences + self.external.sequences

    @property
    def known_seats(self) -> int | None:
        learned, stated = self.seats.known, self.spec.max_concurrency
        return min(learned, stated) if learned and stated else learned or stated

    @property
    def is_below_stated_limit(self) -> bool:
        return self.sequences < (self.spec.max_concurrency or inf) and not self._reserved

    def lift_slow_start(self) -> None:
        self.slow_start.lift()
        self._snapshot = None

    def set_reserved(self, reserved: bool) -> None:
        """A backend that is reserved for an overdue job looks full to all others."""
        self._reserved, self._snapshot = reserved, None

    def changed(self, now: float) -> None:
        self._snapshot = None
        self.timing.set_load(*self._batch(), now)

    def _batch(self) -> tuple[float, float]:
        """The sequences that it is running, and their KV tokens. Those beyond its seats are waiting inside it."""
        sequences, kv_tokens, seats = self.sequences, self.running.kv_tokens + self.external.kv_tokens, self.known_seats
        return (seats, kv_tokens * seats / sequences) if seats and sequences > seats else (sequences, kv_tokens)

    # Its jobs

    def start(self, job: Job, features: CandidateFeatures[float], capacity_s: float, now: float) -> None:
        waited = self.seats.known is not None and self.sequences >= self.seats.known
        running = RunningJob(
            job=job, features=features, capacity_s=capacity_s, waited=waited, mark=self.timing.read(now)
        )
        if job.phase is Phase.DECODE:
            running.transferred_tokens, running.waited = job.prompt_tokens - features.cached_tokens, True
            running.features = replace(features, cached_tokens=job.prompt_tokens)
        self.running.add(running)
        self.exploration.placed()
        self.budget.charge(capacity_s)
        self.changed(now)

    def first_token(self, job: Job, now: float) -> None:
        if (running := self.running.prefilling.get(job)) is None:
            return
        self._start_decoding(running)
        self._last_first_token_at = now
        if tokens := running.transferred_tokens:
            expected_s = tokens * self.transfer.per_token_s(self.timing.model.coefficients.prefill_s)
            self.transfer.observe(tokens, expected_s + now - job.placed_at - job.predicted_ttft_s)
        elif self._took_over_a_seat(job, now):
            running.waited |= self.seats.observe_handover(self._decoding_at_last_ending, now)
        self.timing.first_token(running, now)
        if self.external.report is None and not self.running.unstreamed:
            self.seats.observe_running(self.running.decoding)

    def _took_over_a_seat(self, job: Job, now: float) -> bool:
        """Whether it was overdue, started just after another ended, and nothing but seats can explain that."""
        if self.running.unstreamed or self.external.sequences or self.external.kv_is_short():
            return False
        overdue_s = _OVERDUE_TTFTS * job.predicted_ttft_s
        return now - self._last_ending_at < overdue_s < self._last_ending_at - job.placed_at

    def _start_decoding(self, running: RunningJob) -> None:
        self.running.start_decoding(running)
        self.timing.count_prefill(running)
        self._snapshot = None

    def finish(self, job: Job, outcome: Outcome, tokens: float | None, now: float) -> None:
        """`tokens` is for each sequence, or None if nobody knows."""
        running = self.running.jobs[job]
        if outcome is Outcome.COMPLETED and tokens is not None:
            if not job.streaming:
                if running.started_at_step is None:
                    self._start_decoding(running)
                self.timing.whole_answer(running, tokens, now)
            elif running.started_at_step is not None:
                self.timing.short_stream(running, self.running.prefill_tokens, now)
        if running.started_at_step is not None:
            self._last_ending_at, self._decoding_at_last_ending = now, self.running.decoding
        self.running.remove(running)
        if running.features.answer_tokens and (tokens is not None or outcome is not Outcome.COMPLETED):
            self._correct_charge(running, tokens or 0.0)
        self.changed(now)

    def _correct_charge(self, running: RunningJob, tokens: float) -> None:
        """The budget was charged for the predicted length."""
        features = running.features
        prefill_s = (running.job.prompt_tokens - features.cached_tokens) * self.timing.model.coefficients.prefill_s
        self.budget.charge(max(running.capacity_s - prefill_s, 0.0) * (tokens / features.answer_tokens - 1))

    @property
    def cache_tokens(self) -> float:
        """What its prefix cache holds, in tokens as the router counts them."""
        reported = self.external.kv_capacity_tokens or UNLIMITED
        return max(reported / self.external.kv_scale, self.cache_reach.tokens or 0.0)

    # Its metrics, and the passing of time

    def report(self, report: LoadReport, now: float) -> None:
        before, seconds = self.external.report, now - self.external.reported_at
        self.external.observe(report, self.running.sequences, self.running.kv_tokens, now)
        self.seats.observe(report.running, 0 if self.external.kv_is_short() else report.waiting, now)
        has_only_unstreamed = len(self.running.jobs) == self.running.unstreamed
        if before and has_only_unstreamed and any(job.placed_at < now - seconds for job in self.running.jobs):
            self.timing.counter(before, report, seconds, self._recent_prefill_share, now)
        self.changed(now)

    def tick(self, most_jobs: int, served_s: float, now: float) -> None:
        """Brings the `most_jobs` stalest jobs up to date. `served_s` is for `Exploration.stayed_idle`."""
        if (elapsed_s := now - self._ticked.seconds) <= 0:
            return
        self.external.expire(now)
        self.timing.tick()
        self.transfer.tick(elapsed_s)
        self.budget.tick(self.spec.budget, elapsed_s)
        if self.running.jobs:
            self._follow_jobs(most_jobs, elapsed_s, now)
        else:
            self.work_share = 0.0
            self.exploration.stayed_idle(served_s)
        seen_running = max(self.seats.peak, self.running.decoding - self.running.unstreamed)
        waiting = max(len(self.running.prefilling), self.external.report.waiting if self.external.report else 0)
        self.slow_start.tick(self.running.sequences, seen_running, waiting, elapsed_s)
        self._update_averages(elapsed_s, now)
        self.changed(now)

    def _follow_jobs(self, most_jobs: int, elapsed_s: float, now: float) -> None:
        running, snapshot = self.running, self.snapshot(now)
        running.steps += elapsed_s / (snapshot.step_s * snapshot.prefill_slowdown)
        self.work_share = 1 - snapshot.fixed_step_s / (snapshot.step_s * snapshot.prefill_slowdown)
        for job, one in list(running.prefilling.items()) if running.unstreamed else ():
            if not job.streaming and now - job.placed_at >= job.predicted_ttft_s:
                self._start_decoding(one)
        streams = []
        for job, one in list(islice(running.jobs.items(), most_jobs)):
            running.jobs.move_to_end(job)
            if one.started_at_step is not None:
                running.update_progress(one)
                if job.streaming:
                    streams.append(one)
        self.timing.decoding(streams, running.prefill_tokens, now)

    def _update_averages(self, elapsed_s: float, now: float) -> None:
        before, self._ticked = self._ticked, self.timing.read(now)
        speed = self.timing.model.coefficients
        prefill_s = (self._ticked.prefill_tokens - before.prefill_tokens) * speed.prefill_s
        prefill_s += (self._ticked.attention_pairs - before.attention_pairs) * speed.attention_s
        step, weight = 1 - exp(-elapsed_s / _RECENT_S), self.running.delay_weight + self.external.sequences
        self._recent_prefill_share += step * (prefill_s / elapsed_s - self._recent_prefill_share)
        self.working_set.tick(elapsed_s)
        self._recent_delay_weight += step * (weight - self._recent_delay_weight)

    # What others are shown

    def snapshot(self, now: float) -> BackendSnapshot[float]:
        if self._snapshot is None:
            self._snapshot = self._take_snapshot(now)
        return self._snapshot

    def _take_snapshot(self, now: float) -> BackendSnapshot[float]:
        running, external, speed = self.running, self.external, self.timing.model.coefficients
        sequences, seats, (batch, batch_kv_tokens) = self.sequences, self.known_seats, self._batch()
        step_s = speed.decode_step_s(batch, batch_kv_tokens)
        fixed_step_s = speed.step_s + speed.experts_s * experts_read(batch)
        slowdown = 1 / (1 - min(self._recent_prefill_share, _MOST_PREFILL_SHARE))
        counted = running.sequences + external.peers.sequences
        answer_tokens = (running.answer_tokens + external.peers.answer_tokens) / counted if counted else 100.0
        free_seats, release_s = self._room((answer_tokens + 1) * step_s * slowdown / (batch or 1), now)
        kv_capacity = external.kv_capacity_tokens or UNLIMITED
        kv_held = (running.kv_tokens + external.kv_tokens) * external.kv_scale
        kv_held += _KV_MARGIN * sequences**0.5 * answer_tokens
        return BackendSnapshot(
            overhead_s=speed.overhead_s + self.timing.link.round_trip_s,
            byte_s=self.timing.link.byte_s,
            prefill_s=speed.prefill_s,
            cache_saving_s=max(speed.prefill_s - speed.cached_s, 0.0),
            attention_s=speed.attention_s,
            transfer_s=self.transfer.per_token_s(speed.prefill_s) if self.spec.role else 0.0,
            fixed_step_s=fixed_step_s,
            sequence_s=speed.sequence_s + speed.experts_s * (experts_read(batch + 1) - experts_read(batch)),
            context_s=speed.context_s,
            in_flight=sequences,
            step_s=step_s,
            prefill_slowdown=slowdown,
            prefill_backlog_s=(running.prefill_tokens + external.peers.prefill_tokens) * speed.prefill_s
            + running.attention_pairs * speed.attention_s,
            overdue_s=self._overdue_s(now),
            slowed_weight=self._slowed_weight(step_s * slowdown / fixed_step_s),
            free_seats=min(free_seats, 0) if self._reserved else free_seats,
            # An empty backend takes anything that fits its context.
            free_kv_tokens=_KV_FILL * kv_capacity - kv_held if sequences else UNLIMITED,
            spare_cache_tokens=self._spare_cache_tokens(),
            session_tokens=self.working_set.tokens,
            sessions=len(self.working_set.members),
            kv_scale=external.kv_scale,
            seat_share=1 / (seats or max(self.seats.peak, _ASSUMED_SEATS)),
            kv_token_share=external.kv_scale / kv_capacity,
            release_s=release_s,
            price=self.spec.price,
            debt_s=self.budget.debt_s,
            exploration_bonus_s=self.exploration.bonus_s,
            on_trial=float(not running.jobs and self.exploration.on_trial(self.timing.model.samples)),
        )

    def _spare_cache_tokens(self) -> float:
        """An idle backend holds nothing back: computing a history again then costs nobody any time."""
        if not self.sequences:
            return UNLIMITED
        running_tokens = self.running.kv_tokens + self.external.kv_tokens
        return self.working_set.spare_tokens(self.cache_tokens, running_tokens) * self.external.kv_scale

    def _room(self, release_s: float, now: float) -> tuple[float, float]:
        """Its free seats, and the mean time until the next comes free. One of its requests ends every `release_s`."""
        if self.known_seats:
            return min(
                self.seats.limit(now) or UNLIMITED, self.spec.max_concurrency or UNLIMITED
            ) - self.sequences, release_s
        free = min(self.slow_start.limit, UNLIMITED) - self.running.sequences
        return free, release_s if free >= 1 else min(release_s, self.slow_start.next_place_s)

    def _slowed_weight(self, amplification: float) -> float:
        """`amplification` is how much longer a step takes now than with an empty batch."""
        present, usual = self.running.delay_weight + self.external.sequences, self._recent_delay_weight
        others = present + _USUAL_LOAD_SHARE * (usual - present)
        return others + usual * (min(amplification, _MOST_AMPLIFICATION) - 1)

    def _overdue_s(self, now: float) -> float:
        oldest = next(iter(self.running.prefilling), None)
        if oldest is None or not oldest.streaming:
            return 0.0
        silent_s = now - max(oldest.placed_at, self._last_first_token_at)
        return max(silent_s - _OVERDUE_TTFTS * oldest.predicted_ttft_s, 0.0) * len(self.running.prefilling)

    def own_load(self) -> PeerLoad:
        running = self.running
        return PeerLoad(
            running.sequences, running.kv_tokens, running.answer_tokens, running.prefill_tokens, self.budget.own_used_s
        )

    def view(self) -> BackendView:
        speed, report = self.timing.model.coefficients, self.external.report
        return BackendView(
            name=self.spec.name,
            available=self.usable,
            in_flight=len(self.running.jobs),
            other_load=self.external.sequences,
            seats=self.known_seats,
            kv_usage=report.kv_usage if report else None,
            ttft_s=self.timing.ttft_s,
            token_s=self.timing.token_s,
            step_fixed_s=speed.step_s,
            step_per_sequence_s=speed.sequence_s,
            step_per_context_token_s=speed.context_s,
            prefill_per_token_s=speed.prefill_s,
            link_delay_s=self.timing.link.round_trip_s,
            link_mbps=self.timing.link.mbps,
            samples=self.timing.model.samples,
            budget=self.spec.budget,
            capacity_used=max(self.budget.recent_use, 0.0),
            used_s=self.budget.own_used_s,
            budget_debt_s=self.budget.debt_s,
            placed_total=self.exploration.requests,
            sessions=len(self.working_set.members),
            session_tokens=self.working_set.tokens,
            cache_hits=self.cache_reach.hits,
        )
