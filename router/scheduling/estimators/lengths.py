"""Answer lengths where the predictor has nothing to say."""

from math import inf

from router.scheduling.jobs import Forecast

_FIRST_GUESS_TOKENS = 250.0
_MEMORY_ANSWERS = 200


class MeanLength:
    """The mean of recent answers, for jobs that come without a forecast."""

    def __init__(self) -> None:
        self.mean = _FIRST_GUESS_TOKENS
        self._count = 1

    def observe(self, tokens: float) -> None:
        self._count = min(self._count + 1, _MEMORY_ANSWERS)
        self.mean += (tokens - self.mean) / self._count

    def forecast(self, max_tokens: int | None) -> Forecast:
        limit = inf if max_tokens is None else max_tokens
        return Forecast(min(0.8 * self.mean, limit), min(self.mean, limit), min(2 * self.mean, limit))
