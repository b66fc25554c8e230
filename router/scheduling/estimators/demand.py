"""How many backends of one tier the present load needs: the signal for an autoscaler."""

from dataclasses import dataclass
from math import ceil, exp

from router.scheduling.cost.inputs import UNLIMITED
from router.scheduling.cost.prediction import Prediction

_MEMORY_S = 30.0
# Beyond this much of a backend's capacity, chance alone makes requests queue.
_MOST_CAPACITY_USED = 0.8
# Targets should hold for nearly all requests, and not just on average. These are the margins for that.
_TOKEN_MARGIN = 1.5
_WAIT_MARGIN = 3.0
# Where even an idle backend would miss a target, more backends cannot help, so the room left counts as this at least.
_LEAST_ROOM = 0.05
# vLLM's default. A backend that has fewer shows that as soon as it is full.
_USUAL_SEATS = 256


@dataclass(slots=True)
class _Target:
    """The tightest that a request has had lately."""

    seconds: float = UNLIMITED
    age_s: float = 0.0

    def observe(self, seconds: float) -> None:
        if seconds <= self.seconds or self.age_s > 2 * _MEMORY_S:
            self.seconds, self.age_s = seconds, 0.0


class Demand:
    """Fading sums over the requests that were placed on the tier, in the time of the backends that got them."""

    def __init__(self) -> None:
        self.requests = 0.0
        self._capacity_s = self._work_s = self._step_s = self._prefill_s = self._prefill_squared = self._seconds = 0.0
        self._ttft, self._token = _Target(), _Target()

    def add(self, placed: Prediction[float], seats: int | None) -> None:
        request, backend, answer = placed.request, placed.backend, placed.candidate.answer_tokens
        share = max(request.sequences / (seats or _USUAL_SEATS), placed.kv_tokens * backend.kv_token_share)
        self.requests += 1
        self._capacity_s += placed.work_s + answer * backend.fixed_step_s * share
        self._step_s += backend.fixed_step_s
        self._prefill_s += placed.prefill_s
        self._prefill_squared += placed.prefill_s**2
        self._ttft.observe(request.ttft_target_s)
        self._token.observe(request.token_target_s)

    def tick(self, elapsed_s: float, work_share: float) -> None:
        """`work_share` is summed over the tier's backends."""
        kept = exp(-elapsed_s / _MEMORY_S)
        for name in "requests", "_capacity_s", "_work_s", "_step_s", "_prefill_s", "_prefill_squared", "_seconds":
            setattr(self, name, getattr(self, name) * kept)
        self._seconds += elapsed_s
        self._work_s += work_share * elapsed_s
        self._ttft.age_s += elapsed_s
        self._token.age_s += elapsed_s

    def backends_needed(self, routers: int, backlog: float) -> int:
        """`backlog` is how many times more requests have come than were placed."""
        if self.requests < 0.1:
            return 0
        per_s = backlog / max(self._seconds, 1.0)
        for_capacity = routers * per_s * self._capacity_s / _MOST_CAPACITY_USED
        # If requests' own work takes a share x of a backend's time, a token takes 1 / (1 - x) of an empty step.
        room = (1 - self._step_s / self.requests / self._token.seconds) / _TOKEN_MARGIN
        for_tokens = per_s * self._work_s / max(room, _LEAST_ROOM)
        # Prompts are read one after another, so their wait is that of a queue with one server (Pollaczek-Khinchine).
        slack_s = max(self._ttft.seconds - self._prefill_s / self.requests, _LEAST_ROOM * self._ttft.seconds)
        for_ttft = routers * per_s * (self._prefill_s + _WAIT_MARGIN * self._prefill_squared / 2 / slack_s)
        return ceil(max(for_capacity, for_tokens, for_ttft))
