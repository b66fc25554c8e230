"""What the scheduler knows of answers' lengths besides the predictor's forecasts."""

from math import inf

from router.scheduling.jobs import Forecast, Session

_FIRST_GUESS_TOKENS = 250.0
_MEMORY_ANSWERS = 200
# A session counts as if it had begun with this many answers of the forecast length.
_SESSION_PRIOR_TURNS = 3.0
_SESSION_MEMORY = 0.9
_LARGEST_SURPRISE = 4.0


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


def observe_turn(session: Session, forecast_tokens: float, tokens: float) -> None:
    session.answer_tokens = _SESSION_MEMORY * session.answer_tokens + min(tokens, _LARGEST_SURPRISE * forecast_tokens)
    session.answers = _SESSION_MEMORY * session.answers + 1
    session.forecast_tokens = _SESSION_MEMORY * session.forecast_tokens + forecast_tokens


def session_scale(session: Session) -> float:
    """How much longer than forecast its next answer will probably be."""
    if not session.forecast_tokens:
        return 1.0
    prior = _SESSION_PRIOR_TURNS * session.forecast_tokens / session.answers
    return (session.answer_tokens + prior) / (session.forecast_tokens + prior)


def remaining_tokens(forecast_tokens: float, tokens: float, max_tokens: int | None) -> float:
    """Of an answer that has `tokens` so far. Lengths have a heavy tail: a long one goes on for about as long again."""
    return min(max(forecast_tokens - tokens, tokens), (max_tokens or inf) - tokens)
