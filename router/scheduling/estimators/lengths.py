"""Answer lengths where the predictor has no more to say."""

from router.scheduling.jobs import Forecast

_FIRST_GUESS_TOKENS = 250.0
_MEMORY_ANSWERS = 200
_OVERRUN_SHARE = 0.3


def remaining_tokens(mean: float, p90: float, done: float, max_tokens: int | None) -> float:
    """What is left of an answer that has come this far.

    Lengths have a heavy tail, so the rest never falls below the forecast's own spread, and an answer that
    has outlived its forecast is expected to go on in proportion to its age.
    """
    spread = (p90 - mean) * 0.75
    rest = max(mean - done + spread * min(done / (mean + 1), 1.0) * 0.5, spread, _OVERRUN_SHARE * done, 1.0)
    return rest if max_tokens is None else min(rest, max(max_tokens - done, 1.0))


class RunningLength:
    """The mean of recent answers, for jobs that come without a forecast."""

    def __init__(self) -> None:
        self.mean = _FIRST_GUESS_TOKENS
        self._count = 1

    def observe(self, tokens: float) -> None:
        self._count = min(self._count + 1, _MEMORY_ANSWERS)
        self.mean += (tokens - self.mean) / self._count

    def forecast(self, max_tokens: int | None) -> Forecast:
        limit = float("inf") if max_tokens is None else max_tokens
        return Forecast(min(0.8 * self.mean, limit), min(self.mean, limit), min(2 * self.mean, limit))
