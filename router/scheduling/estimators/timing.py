"""Turns what happens on one backend into rows for its latency model.

There are four kinds of row: a first token, a stretch of decoding, a whole unstreamed answer, and the engine's own
count of tokens between two scrapes.
"""

from collections.abc import Iterable

from msgspec.structs import astuple

from router.scheduling.estimators.architecture import BestFit
from router.scheduling.estimators.latency import WorkCounts, experts_read
from router.scheduling.estimators.link import Link
from router.scheduling.jobs import LoadReport
from router.scheduling.running_job import Odometer, RunningJob

# A first token waits for half the step under way, then takes one of its own.
_STEPS_TO_FIRST_TOKEN = 1.5
# How far off each kind of row may be, as a share of its time.
_FIRST_TOKEN_NOISE = 0.25
_DECODING_NOISE = 0.1
_ANSWER_NOISE = 0.12
_COUNTER_NOISE = 0.25
# A stretch of decoding is timed once it has this many steps or seconds.
_STRETCH_STEPS = 8
_STRETCH_S = 1.0
# Text that was held up on its way comes all at once, and would pass for a very fast engine.
_LUMP_S = 0.1
_LUMP_SPEEDUP = 10.0
# More rows than this add nothing but CPU time.
_REQUEST_ROWS_PER_TICK = 6
_SMOOTHING = 0.1


def _smoothed(mean: float | None, value: float) -> float:
    return value if mean is None else mean + _SMOOTHING * (value - mean)


def _work_between(start: Odometer, end: Odometer, steps: float, requests: float = 0.0) -> WorkCounts:
    steps_per_s = steps / max(end.seconds - start.seconds, 1e-9)
    return WorkCounts(
        requests=requests,
        steps=steps,
        sequence_steps=(end.sequence_seconds - start.sequence_seconds) * steps_per_s,
        context_steps=(end.context_seconds - start.context_seconds) * steps_per_s,
        prefill_tokens=end.prefill_tokens - start.prefill_tokens,
        cached_tokens=end.cached_tokens - start.cached_tokens,
        attention_pairs=end.attention_pairs - start.attention_pairs,
        expert_steps=(end.expert_seconds - start.expert_seconds) * steps_per_s,
    )


class Timing:
    """One backend's latency model and link, and the odometer from which their rows are read."""

    def __init__(self, now: float) -> None:
        self.model = BestFit()
        self.link = Link()
        self.ttft_s: float | None = None
        self.token_s: float | None = None
        """Both are recent means, for people."""
        self._rows_left = _REQUEST_ROWS_PER_TICK
        self._at = now
        self._sequences = self._kv_tokens = self._experts = 0.0
        self._sequence_seconds = self._context_seconds = self._expert_seconds = 0.0
        self._prefill_tokens = self._cached_tokens = self._attention_pairs = 0.0

    def set_load(self, sequences: float, kv_tokens: float, now: float) -> None:
        elapsed_s, self._at = now - self._at, now
        self._sequence_seconds += self._sequences * elapsed_s
        self._context_seconds += self._kv_tokens * elapsed_s
        self._expert_seconds += self._experts * elapsed_s
        self._sequences, self._kv_tokens, self._experts = sequences, kv_tokens, experts_read(sequences)

    def count_prefill(self, running: RunningJob) -> None:
        self._prefill_tokens += running.job.prompt_tokens - running.features.cached_tokens
        self._cached_tokens += running.features.cached_tokens
        self._attention_pairs += running.attention_pairs

    def read(self, now: float) -> Odometer:
        elapsed_s = now - self._at
        return Odometer(
            seconds=now,
            sequence_seconds=self._sequence_seconds + self._sequences * elapsed_s,
            context_seconds=self._context_seconds + self._kv_tokens * elapsed_s,
            prefill_tokens=self._prefill_tokens,
            cached_tokens=self._cached_tokens,
            attention_pairs=self._attention_pairs,
            expert_seconds=self._expert_seconds + self._experts * elapsed_s,
        )

    def tick(self) -> None:
        self._rows_left = _REQUEST_ROWS_PER_TICK

    # Rows. `backlog` is the prompt tokens that the backend has yet to read.

    def first_token(self, running: RunningJob, now: float) -> None:
        reading = self.read(now)
        self.ttft_s = _smoothed(self.ttft_s, now - running.mark.seconds)
        if not running.job.untimed:
            self._fit_request(running, reading, _STEPS_TO_FIRST_TOKEN, _FIRST_TOKEN_NOISE)
        running.mark, running.mark_tokens, running.mark_token_at = reading, max(running.job.tokens, 1), now

    def whole_answer(self, running: RunningJob, tokens: float, now: float) -> None:
        """Its first token could not be seen, so the predicted split of its time stands in."""
        self._fit_request(running, self.read(now), tokens + _STEPS_TO_FIRST_TOKEN - 1, _ANSWER_NOISE)
        seconds, job = now - running.mark.seconds, running.job
        ttft_s = seconds * job.predicted_ttft_s / job.predicted_latency_s if tokens > 1 else seconds
        self.ttft_s = _smoothed(self.ttft_s, ttft_s)
        if tokens > 1:
            self.token_s = _smoothed(self.token_s, (seconds - ttft_s) / (tokens - 1))

    def _fit_request(self, running: RunningJob, reading: Odometer, steps: float, noise: float) -> None:
        if running.waited or self._rows_left <= 0:
            return
        self._rows_left -= 1
        seconds = reading.seconds - running.mark.seconds
        link_s = self.link.round_trip_s + running.job.request_bytes * self.link.byte_s
        work = _work_between(running.mark, reading, steps, requests=1.0)
        self.model.fit(work, max(seconds - link_s, 0.1 * seconds), noise, reading.seconds)

    def decoding(self, streams: Iterable[RunningJob], backlog: float, now: float) -> None:
        """One row for the mean of the streams whose stretch is long enough. A batch advances in step."""
        reading, stretches = self.read(now), []
        for running in streams:
            job = running.job
            # From token to token, not from tick to tick: several tokens may come at once.
            steps, seconds = job.tokens - running.mark_tokens, job.last_token_at - running.mark_token_at
            if steps > 0 and seconds > 0 and (steps >= _STRETCH_STEPS or seconds >= _STRETCH_S):
                if self._can_time(running, steps, seconds):
                    stretches.append((steps, seconds, *astuple(running.mark)))
                running.mark, running.mark_tokens, running.mark_token_at = reading, job.tokens, job.last_token_at
        if stretches:
            steps, seconds, *start = (sum(column) / len(stretches) for column in zip(*stretches, strict=True))
            self.token_s = _smoothed(self.token_s, seconds / steps)
            self._fit_decoding(_work_between(Odometer(*start), reading, steps), seconds, backlog, now)

    def short_stream(self, running: RunningJob, backlog: float, now: float) -> None:
        """A stream that has ended. If it was shorter than a tick, no stretch of it has been timed yet."""
        steps, seconds = running.job.tokens - running.mark_tokens, now - running.mark.seconds
        if running.mark_tokens > 1 or steps <= 0:
            return
        self.token_s = _smoothed(self.token_s, seconds / steps)
        if self._rows_left > 0 and self._can_time(running, steps, seconds):
            self._rows_left -= 1
            self._fit_decoding(_work_between(running.mark, self.read(now), steps), seconds, backlog, now)

    def _can_time(self, running: RunningJob, steps: float, seconds: float) -> bool:
        is_lump = seconds < min(_LUMP_S, steps * self.model.coefficients.step_s / _LUMP_SPEEDUP)
        return running.job.sequences == 1 and not running.job.untimed and not is_lump

    def _fit_decoding(self, work: WorkCounts, seconds: float, backlog: float, now: float) -> None:
        # A prefill is counted when it ends, but may have begun in another stretch.
        unsure_s = 0.5 * (work.prefill_tokens + backlog) * self.model.coefficients.prefill_s
        self.model.fit(work, seconds, _DECODING_NOISE + 0.2 / work.steps, now, unsure_s)

    def counter(self, before: LoadReport, after: LoadReport, seconds: float, prefill_share: float, now: float) -> None:
        """With no stream to watch, the engine's count of tokens shows its pace long before an answer ends."""
        if before.generated_tokens_total is None or after.generated_tokens_total is None:
            return
        tokens = after.generated_tokens_total - before.generated_tokens_total
        if tokens <= 0 or not after.running or abs(after.running - before.running) > 0.2 * after.running:
            return
        steps, prefill_s = 2 * tokens / (before.running + after.running), prefill_share * seconds
        work = WorkCounts(
            steps=steps,
            sequence_steps=steps * self._sequences,
            context_steps=steps * self._kv_tokens,
            expert_steps=steps * self._experts,
            prefill_tokens=prefill_s / self.model.coefficients.prefill_s,
        )
        self.model.fit(work, seconds, _COUNTER_NOISE + 0.5 / steps, now, prefill_s)
