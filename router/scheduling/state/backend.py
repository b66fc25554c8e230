"""Everything that the scheduler knows of one backend, boiled down to its `BackendSnapshot`."""

from math import inf

from router.scheduling.cost.terms import BackendSnapshot, Fit
from router.scheduling.estimators.concurrency import HiddenWait, Seats, SlowStart, unseated_share
from router.scheduling.estimators.recent import Recent
from router.scheduling.estimators.timing import Meter
from router.scheduling.jobs import BackendView, Job, LoadReport, Outcome, PeerLoad
from router.scheduling.settings import BackendSpec
from router.scheduling.state.budget import VirtualQueue
from router.scheduling.state.external import ExternalLoad
from router.scheduling.state.running import Batch, RunningJob, peak_kv_tokens

_RAMP_S = 10.0
_ASSUMED_SEATS = 64
_MOST_AMPLIFICATION = 8.0
_KV_FILL = 0.97
# A request also meets those who come after it, so the usual crowd counts beside the present one.
_USUAL_CROWD_SHARE = 0.4
_MOST_PREFILL_SHARE = 0.7
# Debt run up while there was no choice must not bar a backend for hours afterwards.
_MOST_DEBT_S = 120.0
# An engine's first requests are slow while it warms up, so one is not enough to judge it by.
_TRIAL_REQUESTS = 3
_TRIAL_SAMPLES = 40
_MOST_COMPARED = 256
_PLENTY = 1e12


class BackendState:
    def __init__(self, spec: BackendSpec, bit: int, now: float) -> None:
        self.spec = spec
        self.bit = bit
        self.batch = Batch()
        self.meter = Meter(spec.tier, now)
        self.seats = Seats()
        self.opening = SlowStart()
        self.hidden_wait = HiddenWait()
        self.outside = ExternalLoad()
        self.debt = VirtualQueue(rate=0.0)
        self.available = False
        self.placed_total = 0
        self.used_s = 0.0
        self.curiosity_s = 0.0
        self.ramp = 1.0
        self._ticked_at = now
        self._ticked = self.meter.read(now)
        self._recent = Recent()
        self._best_step_s = inf
        self._started_at = now
        self._was_available = False
        self._most_at_an_ending = 0
        self._ended_at, self._running_till_then = now, 0
        self._rates: BackendSnapshot | None = None

    @property
    def usable(self) -> bool:
        return self.available and not self.link_too_slow

    @property
    def link_too_slow(self) -> bool:
        mbps = self.meter.link.mbps
        return mbps is not None and mbps <= self.spec.min_link_mbps

    @property
    def caches_prefixes(self) -> bool:
        return self.outside.report is None or self.outside.report.prefix_caching is not False

    @property
    def known_seats(self) -> int | None:
        known, configured = self.seats.known, self.spec.max_concurrency
        return min(known, configured) if known and configured else known or configured

    @property
    def sequences(self) -> float:
        return self.batch.sequences + self.outside.jobs

    @property
    def kv_tokens(self) -> float:
        return self.batch.kv_tokens + self.outside.kv_tokens

    def set_available(self, available: bool) -> None:
        if available and not self.available and self._was_available:
            self.ramp = 0.1
        self._was_available |= available
        self.available = available
        self._rates = None

    def open_fully(self) -> None:
        self.opening.most, self._rates = inf, None

    def changed(self, now: float) -> None:
        self._rates = None
        sequences, seats = self.sequences, self.seats.known
        running = sequences if seats is None or sequences < seats else seats
        self.meter.set_load(running, self.kv_tokens * running / sequences if sequences else 0.0, now)

    def place(self, job: Job, fit: Fit, capacity_s: float, now: float) -> None:
        queued = self.seats.known is not None and self.sequences >= self.seats.known
        self.batch.add(RunningJob(job, fit, capacity_s, queued, self.batch.sequences, self.meter.read(now)))
        self.placed_total += 1
        self._recent.place(fit.answer_tokens)
        self.curiosity_s = 0.0
        self.charge(capacity_s)
        self.changed(now)

    def charge(self, capacity_s: float, own: bool = True) -> None:
        self.used_s += capacity_s * own
        self._recent.unticked_used_s += capacity_s
        if self.spec.budget is not None:
            self.debt.advance(capacity_s, 0.0)

    def first_token(self, job: Job, now: float) -> None:
        if (flight := self.batch.unstarted.get(job)) is None:
            return
        self._start(flight)
        self._started_at = now
        if now - self._ended_at < 2 * job.predicted_ttft_s < self._ended_at - job.placed_at and self._sees_all():
            flight.queued |= self.seats.observe_handover(self._running_till_then, now)
        flight.late = now - job.placed_at > 2 * job.predicted_ttft_s
        reading = self.meter.read(now)
        self.meter.first_token(flight, reading, self.batch.prefill_tokens)
        flight.mark, flight.mark_tokens, flight.mark_token_at = reading, max(job.tokens, 1), now
        if self.outside.report is None and not self.batch.unstreamed:
            self.seats.observe_running(len(self.batch.flights) - len(self.batch.unstarted))

    def _sees_all(self) -> bool:
        """Whether this router's streams are all that runs, and only seats could hold them up."""
        return not (self.batch.unstreamed or self.outside.jobs or self.outside.kv_is_short())

    def _start(self, flight: RunningJob) -> None:
        self.batch.start(flight)
        self.meter.count_prefill(flight)
        self._rates = None

    def finish(self, job: Job, outcome: Outcome, tokens: float | None, now: float) -> None:
        """`tokens` is per sequence, or None if nobody knows."""
        flight = self.batch.flights[job]
        if outcome is Outcome.COMPLETED and tokens is not None:
            self._time_answer(flight, tokens, now)
        if flight.started_at_step is not None:
            self._ended_at, self._running_till_then = now, self.batch.sequences - len(self.batch.unstarted)
        self.batch.remove(flight)
        if tokens is not None or outcome is not Outcome.COMPLETED:
            self.charge(self._capacity_s(flight, tokens or 0.0) - flight.capacity_s)
        self.changed(now)

    def _time_answer(self, flight: RunningJob, tokens: float, now: float) -> None:
        job, meter = flight.job, self.meter
        if not job.streaming:
            # With no sight of seats, any wait for one is part of the fitted times from here on.
            self._most_at_an_ending = max(self._most_at_an_ending, self.batch.sequences)
            if flight.started_at_step is None:
                self._start(flight)
            beyond = self._beyond_known_seats(flight)
            unexplained_s = meter.whole_answer(flight, tokens, now, beyond / (flight.ahead + 1))
            if beyond:
                self.hidden_wait.observe(beyond, unexplained_s)
            return
        steps = job.tokens - flight.mark_tokens
        # Answers shorter than a tick are never seen by one, so their only window is this.
        unseen = flight.mark_tokens <= 1 and flight.started_at_step is not None and job.sequences == 1
        if unseen and steps > 0 and meter.rows_left > 0 and not job.throttled:
            amounts, seconds = meter.read(now).since(flight.mark, steps), now - flight.mark.seconds
            if not flight.late or seconds > meter.model.seconds(amounts) / 2:
                meter.rows_left -= 1
                meter.window(amounts, seconds, self.batch.prefill_tokens, now)

    @property
    def _blind(self) -> bool:
        return self.outside.report is None and self.known_seats is None and self.batch.unstreamed > 0

    def _beyond_known_seats(self, ended: RunningJob) -> int:
        """Seats are given in order, so an answer that overtakes others ran beside them."""
        if not self._blind or len(self.batch.flights) > _MOST_COMPARED:
            return 0
        self.seats.observe_running(1 + sum(job.placed_at < ended.job.placed_at for job in self.batch.flights))
        return max(ended.ahead + 1 - self.seats.peak, 0)

    def _capacity_s(self, flight: RunningJob, tokens: float) -> float:
        """The charge for the answer as it turned out."""
        speeds, fit = self.meter.model.speeds, flight.fit
        prefill_s = (flight.job.prompt_tokens - fit.cached_tokens) * speeds.prefill_s
        if not fit.answer_tokens:
            return flight.capacity_s
        return float(prefill_s + max(flight.capacity_s - prefill_s, 0.0) * tokens / fit.answer_tokens)

    def report(self, report: LoadReport, now: float) -> None:
        before, before_at = self.outside.report, self.outside.reported_at
        self.outside.observe(report, self.batch.sequences, self.batch.kv_tokens, now)
        short_of_kv = self.outside.kv_is_short()
        self.seats.observe(report.running, 0 if short_of_kv else report.waiting, now)
        if report.waiting and (short_of_kv or (before and before.waiting)):
            self._blame_queue(report.waiting)
        if before is not None and len(self.batch.flights) == self.batch.unstreamed:
            self._time_counter(before, report, now - before_at, now)
        self.changed(now)

    def _blame_queue(self, waiting: int) -> None:
        """vLLM admits in order, so those that wait are the newest."""
        for flight in sorted(self.batch.flights.values(), key=lambda f: f.job.placed_at)[-waiting:]:
            flight.queued = True

    def _time_counter(self, before: LoadReport, after: LoadReport, seconds: float, now: float) -> None:
        """With no stream to watch, the backend's own count of tokens shows its pace long before an answer."""
        if before.generated_tokens_total is None or after.generated_tokens_total is None:
            return
        steady = after.running and abs(after.running - before.running) <= 0.2 * after.running
        running = (before.running + after.running) / 2
        oldest_s = now - min((job.placed_at for job in self.batch.flights), default=now)
        if steady and oldest_s > seconds and after.generated_tokens_total > before.generated_tokens_total:
            steps = (after.generated_tokens_total - before.generated_tokens_total) / running
            self.meter.counted_steps(steps, seconds, self._recent.prefill_share, now)

    def tick(self, most_flights: int, now: float) -> None:
        elapsed_s, self._ticked_at = now - self._ticked_at, now
        if elapsed_s <= 0:
            return
        self.outside.expire(now)
        self.meter.tick()
        self.ramp = min(self.ramp + elapsed_s / _RAMP_S, 1.0)
        self.debt.rate = self.spec.budget or 0.0
        self.debt.advance(0.0, elapsed_s)
        self.debt.debt_s = 0.0 if self.spec.budget is None else min(self.debt.debt_s, _MOST_DEBT_S)
        if self.batch.flights:
            self._follow_flights(most_flights, elapsed_s, now)
        started = len(self.batch.flights) - len(self.batch.unstarted) - self.batch.unstreamed
        waiting = self.outside.report.waiting if self.outside.report else 0
        running = max(self.seats.peak, self._most_at_an_ending, started)
        self.opening.tick(self.batch.sequences, running, waiting, elapsed_s)
        self._average(elapsed_s, now)
        self.changed(now)

    def _follow_flights(self, most_flights: int, elapsed_s: float, now: float) -> None:
        batch, rates = self.batch, self.rates(now)
        batch.steps += elapsed_s / (rates.step_s * rates.stretch)
        if batch.unstreamed:
            for job, flight in list(batch.unstarted.items()):
                if not job.streaming and now - job.placed_at >= job.predicted_ttft_s:
                    self._start(flight)
        if window := batch.revise(most_flights, self.meter.read(now)):
            self.meter.window(*window, batch.prefill_tokens, now)
            if self.outside.report is None and not batch.unstreamed:
                self._infer_waiting(now)

    def _infer_waiting(self, now: float) -> None:
        """Without metrics: streams that do not start while others decode are waiting for a seat."""
        late = [f for job, f in self.batch.unstarted.items() if now - job.placed_at > 3 * job.predicted_ttft_s]
        stuck = bool(late) and now - self._started_at > 3 * late[0].job.predicted_ttft_s
        self.seats.observe(len(self.batch.flights) - len(self.batch.unstarted), len(late) * stuck, now)
        for flight in late if stuck else ():
            flight.queued = True

    def _average(self, elapsed_s: float, now: float) -> None:
        speeds, before = self.meter.model.speeds, self._ticked
        self._ticked = after = self.meter.read(now)
        prefill_s = (after.prefill_tokens - before.prefill_tokens) * speeds.prefill_s
        self._recent.tick(elapsed_s, prefill_s, self.batch.delay_weight + self.outside.jobs)
        if self.meter.model.samples > 10:
            self._best_step_s = min(self._best_step_s, speeds.step_s)

    def grow_curious(self, allowance_s: float) -> None:
        """An idle backend gathers credit until it wins a request. One that used to be faster gathers more."""
        if not self.batch.flights:
            self.curiosity_s += allowance_s * min(max(self.meter.model.speeds.step_s / self._best_step_s, 1), 4)
            self._rates = None

    def rates(self, now: float) -> BackendSnapshot:
        if self._rates is None:
            self._rates = self._compute_rates(now)
        return self._rates

    def _compute_rates(self, now: float) -> BackendSnapshot:
        batch, outside, link = self.batch, self.outside, self.meter.link
        overhead_s, fixed_s, sequence_s, context_s, prefill_s, cached_s = self.meter.model.speeds
        sequences, kv_tokens, seats = self.sequences, self.kv_tokens, self.known_seats
        running = sequences if seats is None or sequences < seats else seats
        step_s = fixed_s + (sequence_s * running + context_s * kv_tokens * running / (sequences or 1))
        stretch = 1 / (1 - min(self._recent.prefill_share, _MOST_PREFILL_SHARE))
        counted = batch.sequences + outside.peer_load.jobs
        remaining = (batch.remaining_tokens + outside.peer_load.remaining_tokens) / counted if counted else 100.0
        life_s = (remaining + 1) * step_s * stretch
        backlog_s = (batch.prefill_tokens + outside.peer_load.prefill_tokens) * prefill_s
        backlog_s += self._overdue_s(now) + (1 / self.ramp - 1) * sequences * life_s / 4
        tried = _PLENTY if seats else max(self.seats.peak, self._most_at_an_ending)
        backlog_s += life_s * unseated_share(sequences + 1, tried)
        if self._blind:
            # It waits, and makes the next wait as long.
            backlog_s += 2 * self.hidden_wait.each_s * max(sequences + 1 - self.seats.peak, 0)
        limit = min(self.seats.limit(now) or _PLENTY, self.spec.max_concurrency or _PLENTY)
        # Answers of even length are half done on average, but a seat turns over only once an answer.
        release_s = max(life_s, self._recent.answer_tokens * step_s * stretch) / (running or 1)
        if not seats:
            limit = min(limit, self.opening.most + outside.jobs)
            release_s = min(release_s, self.opening.place_s) if limit - sequences < 1 else release_s
        kv_capacity = outside.kv_capacity_tokens or _PLENTY
        kv_promised = peak_kv_tokens(kv_tokens * outside.kv_scale, sequences, remaining)
        untried = (
            self.meter.model.samples < _TRIAL_SAMPLES and self.placed_total < _TRIAL_REQUESTS and not batch.flights
        )
        weight = batch.delay_weight + outside.jobs
        weight += _USUAL_CROWD_SHARE * (self._recent.delay_weight - weight)
        # Those who are slowed stay longer, and so slow in turn those who follow. Nobody follows a lone burst.
        followers = min(weight, 1.5 * self._recent.delay_weight)
        return BackendSnapshot(
            overhead_s + link.round_trip_s,
            link.byte_s,
            fixed_s,
            sequence_s,
            context_s,
            prefill_s,
            max(prefill_s - cached_s, 0.0),
            step_s,
            stretch,
            backlog_s,
            weight + followers * (min(step_s * stretch / fixed_s, _MOST_AMPLIFICATION) - 1),
            remaining,
            batch.strictest_token_s,
            1 / (seats or max(self.seats.peak, _ASSUMED_SEATS)),
            outside.kv_scale / kv_capacity,
            outside.kv_scale,
            self.debt.debt_s,
            self.spec.price,
            self.curiosity_s,
            0.0 if untried else 1.0,
            tried,
            sequences,
            limit - sequences,
            # An empty backend takes anything that fits its context.
            _KV_FILL * kv_capacity - kv_promised if sequences else _PLENTY,
            release_s,
            self._recent.intake_per_s,
        )

    def _overdue_s(self, now: float) -> float:
        """A first token that is long overdue is the earliest sign of a backend that hangs."""
        if not self.batch.unstarted:
            return 0.0
        oldest = next(iter(self.batch.unstarted))
        silent_s = now - max(oldest.placed_at, self._started_at)
        return max(silent_s - 2 * oldest.predicted_ttft_s, 0.0) * len(self.batch.unstarted) * oldest.streaming

    def own_load(self) -> PeerLoad:
        batch = self.batch
        return PeerLoad(batch.sequences, batch.kv_tokens, batch.remaining_tokens, batch.prefill_tokens, self.used_s)

    def view(self) -> BackendView:
        speeds, report = self.meter.model.speeds, self.outside.report
        return BackendView(
            name=self.spec.name,
            available=self.usable,
            in_flight=len(self.batch.flights),
            other_load=self.outside.jobs,
            seats=self.known_seats,
            kv_usage=report.kv_usage if report else None,
            ttft_s=self.meter.ttft_s,
            token_s=self.meter.token_s,
            step_fixed_s=speeds.step_s,
            step_per_sequence_s=speeds.sequence_s,
            step_per_context_token_s=speeds.context_s,
            prefill_per_token_s=speeds.prefill_s,
            link_delay_s=self.meter.link.round_trip_s,
            link_mbps=self.meter.link.mbps,
            samples=self.meter.model.samples,
            budget=self.spec.budget,
            capacity_used=max(self._recent.capacity_used, 0.0),
            used_s=self.used_s,
            budget_debt_s=self.debt.debt_s,
            placed_total=self.placed_total,
        )
