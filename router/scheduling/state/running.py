"""The requests that this router has on one backend, and the timings that they yield.

Every total is the sum of its flights' fields, and changes only together with them.
"""

from collections import Counter, OrderedDict
from dataclasses import dataclass
from itertools import islice
from math import exp
from statistics import median_high

from msgspec import Struct
from msgspec.structs import astuple

from router.scheduling.cost.terms import NO_TARGET_S, Fit
from router.scheduling.estimators.latency import WorkCounts
from router.scheduling.estimators.lengths import remaining_tokens
from router.scheduling.jobs import Job

_KV_MARGIN = 0.5
_WINDOW_STEPS = 8
_WINDOW_S = 1.0
# Windows close a tick apart. A much shorter one is text that was held up on its way and came all at once.
_LUMP_S = 0.1


class Odometer(Struct, frozen=True, gc=False):
    """Running integrals over time. The difference of two readings describes the stretch between them."""

    seconds: float
    sequence_seconds: float
    context_seconds: float
    prefill_tokens: float
    cached_tokens: float

    def since(self, earlier: "Odometer", steps: float, requests: float = 0.0) -> WorkCounts:
        per_second = steps / max(self.seconds - earlier.seconds, 1e-9)
        return WorkCounts(
            requests,
            steps,
            (self.sequence_seconds - earlier.sequence_seconds) * per_second,
            (self.context_seconds - earlier.context_seconds) * per_second,
            self.prefill_tokens - earlier.prefill_tokens,
            self.cached_tokens - earlier.cached_tokens,
        )


@dataclass(slots=True, eq=False)
class RunningJob:
    job: Job
    fit: Fit
    capacity_s: float
    """What its backend's budget has been charged."""
    queued: bool
    """It probably waited inside the backend, so its timings are not the engine's."""
    ahead: int
    """The sequences that it found there."""
    mark: Odometer
    """At its placement, then at the start of its present window of decoding."""
    mark_tokens: float = 0
    mark_token_at: float = 0.0
    late: bool = False
    """Its first token was overdue, so more may have been held up with it."""
    started_at_step: float | None = None
    kv_tokens: float = 0.0
    remaining_tokens: float = 0.0


class Batch:
    def __init__(self) -> None:
        self.flights: OrderedDict[Job, RunningJob] = OrderedDict()
        self.unstarted: OrderedDict[Job, RunningJob] = OrderedDict()
        self.token_targets: Counter[float] = Counter()
        self.unstreamed = 0
        self.sequences = 0
        self.delay_weight = 0.0
        self.kv_tokens = 0.0
        self.remaining_tokens = 0.0
        self.prefill_tokens = 0.0
        self.cached_tokens = 0.0
        self.steps = 0.0
        """The engine's steps as the model estimates them: the only progress that unstreamed answers show."""

    @property
    def strictest_token_s(self) -> float:
        return min(self.token_targets) if self.token_targets else NO_TARGET_S

    def add(self, flight: RunningJob) -> None:
        job = flight.job
        self.flights[job] = self.unstarted[job] = flight
        flight.kv_tokens = job.prompt_tokens
        flight.remaining_tokens = flight.fit.answer_tokens * job.sequences
        self._count(flight, 1)
        self._count_prefill(flight, 1)

    def start(self, flight: RunningJob) -> None:
        del self.unstarted[flight.job]
        flight.started_at_step = self.steps
        self._count_prefill(flight, -1)

    def remove(self, flight: RunningJob) -> None:
        if flight.started_at_step is None:
            self.start(flight)
        del self.flights[flight.job]
        self._count(flight, -1)
        if not self.flights:
            # Rounding must not leave a phantom load.
            self.delay_weight = self.kv_tokens = self.remaining_tokens = 0.0

    def _count(self, flight: RunningJob, sign: int) -> None:
        job = flight.job
        self.unstreamed += sign * (not job.streaming)
        self.sequences += sign * job.sequences
        self.delay_weight += sign * job.service_class.delay
        self.kv_tokens += sign * flight.kv_tokens
        self.remaining_tokens += sign * flight.remaining_tokens
        if (target := job.service_class.token_target_s) is not None:
            self.token_targets[target] += sign
            if not self.token_targets[target]:
                del self.token_targets[target]

    def _count_prefill(self, flight: RunningJob, sign: int) -> None:
        self.prefill_tokens += sign * (flight.job.prompt_tokens - flight.fit.cached_tokens)
        self.cached_tokens += sign * flight.fit.cached_tokens
        if not self.unstarted:
            self.prefill_tokens = self.cached_tokens = 0.0

    def revise(self, most: int, reading: Odometer) -> tuple[WorkCounts, float] | None:
        """Bring the `most` stalest flights up to date. Gives their mean window of decoding, if any ended."""
        windows = []
        for flight in list(islice(self.flights.values(), most)):
            job = flight.job
            self.flights.move_to_end(job)
            if flight.started_at_step is None:
                continue
            done = job.tokens / job.sequences if job.streaming else self.steps - flight.started_at_step
            self._progress(flight, done if job.max_tokens is None else min(done, job.max_tokens))
            if not job.streaming or job.throttled or job.sequences > 1:
                continue
            # From token to token, not from tick to tick: several tokens may come at once.
            steps, seconds = job.tokens - flight.mark_tokens, job.last_token_at - flight.mark_token_at
            if steps > 0 and seconds > 0 and (steps >= _WINDOW_STEPS or seconds >= _WINDOW_S):
                if seconds >= _LUMP_S:
                    windows.append((steps, seconds, flight.mark))
                flight.mark, flight.mark_tokens, flight.mark_token_at = reading, job.tokens, job.last_token_at
        return _mean_window(windows, reading) if windows else None

    def _progress(self, flight: RunningJob, done: float) -> None:
        job, fit = flight.job, flight.fit
        kv_tokens = job.prompt_tokens + done * job.sequences
        remaining = job.sequences * remaining_tokens(fit.answer_tokens, fit.long_answer_tokens, done, job.max_tokens)
        self.kv_tokens += kv_tokens - flight.kv_tokens
        self.remaining_tokens += remaining - flight.remaining_tokens
        flight.kv_tokens, flight.remaining_tokens = kv_tokens, remaining


def peak_kv_tokens(held: float, sequences: float, remaining: float) -> float:
    """The most that a batch will come to hold, as its answers grow and some end and free theirs.

    With remaining lengths exponential, n·exp(-t/r)·(k + t) is held t tokens from now. Chance adds to its peak.
    """
    growing = sequences * remaining
    mean_peak = growing * exp(held / growing - 1) if growing > held else held
    return float(mean_peak + _KV_MARGIN * sequences**0.5 * remaining)


def _mean_window(windows: list[tuple[float, float, Odometer]], reading: Odometer) -> tuple[WorkCounts, float]:
    # A batch advances in step. A stream far from the rest was preempted, or its text came in a lump.
    pace = median_high(steps / seconds for steps, seconds, _ in windows)
    kept = [(steps, seconds, *astuple(at)) for steps, seconds, at in windows if 0.5 <= steps / seconds / pace <= 2]
    steps, seconds, *mark = (sum(column) / len(kept) for column in zip(*kept, strict=True))
    return reading.since(Odometer(*mark), steps), seconds
