"""Turns what happens on one backend into rows for its latency model."""

from router.scheduling.estimators.latency import LatencyModel, WorkCounts
from router.scheduling.estimators.link import Link
from router.scheduling.settings import Tier
from router.scheduling.state.running import Odometer, RunningJob

# A first token waits for half the step under way, then takes one of its own.
_STEPS_TO_FIRST_TOKEN = 1.5
_TOKENS_IN_A_STEP = 2048
_FIRST_TOKEN_NOISE = 0.25
_WINDOW_NOISE = 0.1
_ANSWER_NOISE = 0.12
_COUNTER_NOISE = 0.25
# More rows than this add nothing but cost.
_REQUEST_ROWS_PER_TICK = 6
_SMOOTHING = 0.1


def _smoothed(mean: float | None, value: float) -> float:
    return value if mean is None else mean + _SMOOTHING * (value - mean)


class Meter:
    def __init__(self, tier: Tier, now: float) -> None:
        self.model = LatencyModel(tier)
        self.link = Link()
        self.ttft_s: float | None = None
        self.token_s: float | None = None
        self.rows_left = _REQUEST_ROWS_PER_TICK
        self._at = now
        self._sequences = self._kv_tokens = 0.0
        self._sequence_seconds = self._context_seconds = 0.0
        self.prefilled_tokens = self.cached_tokens = 0.0

    def set_load(self, sequences: float, kv_tokens: float, now: float) -> None:
        elapsed_s, self._at = now - self._at, now
        self._sequence_seconds += self._sequences * elapsed_s
        self._context_seconds += self._kv_tokens * elapsed_s
        self._sequences, self._kv_tokens = sequences, kv_tokens

    def read(self, now: float) -> Odometer:
        elapsed_s = now - self._at
        return Odometer(
            now,
            self._sequence_seconds + self._sequences * elapsed_s,
            self._context_seconds + self._kv_tokens * elapsed_s,
            self.prefilled_tokens,
            self.cached_tokens,
        )

    def count_prefill(self, flight: RunningJob) -> None:
        self.prefilled_tokens += flight.job.prompt_tokens - flight.fit.cached_tokens
        self.cached_tokens += flight.fit.cached_tokens

    def tick(self) -> None:
        self.rows_left = _REQUEST_ROWS_PER_TICK

    def first_token(self, flight: RunningJob, reading: Odometer, prefilling_tokens: float) -> None:
        """Prompts that have yet to start may have shared its step. If they are much of it, its time says nothing."""
        self.ttft_s = _smoothed(self.ttft_s, reading.seconds - flight.mark.seconds)
        if min(prefilling_tokens, _TOKENS_IN_A_STEP) <= reading.prefill_tokens - flight.mark.prefill_tokens:
            self._request(flight, reading, _STEPS_TO_FIRST_TOKEN, _FIRST_TOKEN_NOISE)

    def whole_answer(self, flight: RunningJob, tokens: float, now: float, queued_share: float) -> float:
        """An unstreamed answer, of whose time `queued_share` may have been a wait. Gives the time left unexplained.

        Its TTFT cannot be seen, so the model's split of the time stands in.
        """
        reading, steps = self.read(now), tokens + _STEPS_TO_FIRST_TOKEN - 1
        expected_s = self.model.seconds(reading.since(flight.mark, steps, 1.0)) if queued_share else 0.0
        self._request(flight, reading, steps, _ANSWER_NOISE, 2 * queued_share)
        seconds, job = now - flight.mark.seconds, flight.job
        ttft_s = seconds * job.predicted_ttft_s / job.predicted_latency_s if tokens > 1 else seconds
        self.ttft_s = _smoothed(self.ttft_s, ttft_s)
        if tokens > 1:
            self.token_s = _smoothed(self.token_s, (seconds - ttft_s) / (tokens - 1))
        return seconds - self.link.round_trip_s - expected_s

    def _request(self, flight: RunningJob, reading: Odometer, steps: float, noise: float, unsure: float = 0.0) -> None:
        if flight.queued or self.rows_left <= 0:
            return
        self.rows_left -= 1
        seconds = reading.seconds - flight.mark.seconds
        link_s = self.link.round_trip_s + flight.job.request_bytes * self.link.byte_s
        amounts = reading.since(flight.mark, steps, requests=1.0)
        self.model.fit(amounts, max(seconds - link_s, 0.1 * seconds), noise, reading.seconds, unsure * seconds)

    def window(self, amounts: WorkCounts, seconds: float, prefilling_tokens: float, now: float) -> None:
        """A stretch of decoding. A prefill is counted when it ends, but may have begun in another window."""
        self.token_s = _smoothed(self.token_s, seconds / amounts.steps)
        unsure_s = 0.5 * (amounts.prefill_tokens + prefilling_tokens) * self.model.speeds.prefill_s
        self.model.fit(amounts, seconds, _WINDOW_NOISE + 0.2 / amounts.steps, now, unsure_s)

    def counted_steps(self, steps: float, seconds: float, prefill_share: float, now: float) -> None:
        """Steps that the backend's own counter implies. Coarse, as the batch changed in ways unseen."""
        prefill_s = prefill_share * seconds
        prefill_tokens = prefill_s / self.model.speeds.prefill_s
        amounts = WorkCounts(0.0, steps, steps * self._sequences, steps * self._kv_tokens, prefill_tokens)
        self.model.fit(amounts, seconds, _COUNTER_NOISE + 0.5 / steps, now, prefill_s)
