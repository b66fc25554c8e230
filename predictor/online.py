"""Learning lengths from live answers, on top of the trained head.

A Kalman filter regresses the head's error, in log tokens, on what the head saw and on the prompt's hashed
tokens and pairs, which are too many for more than a variance each. All models share that correction, so a few
long answers make them all look slower, and not just the one that gave them. Each model and each client adds an offset.
A running median competes with the result, and answers instead while it does better.
"""

from collections import deque
from collections.abc import Mapping
from math import erfc, exp, log, pi, sqrt
from typing import NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from predictor.cues import CUES
from predictor.encoders import Array, Ids
from predictor.head import GRAM_BUCKETS, Head

_WINDOW = 256
_MOST_CLIENTS = 2048
_ROBUST_LOG_ERROR = 1.0
# Variance added to the leading terms per answer, so that a model or its traffic may change.
_DRIFT = 1e-5
_FORGET_EVERY = 500
_FORGET_SHARE = 1e-3
_GRAM_VARIANCE = 0.4
_GRAM_FORGET_SHARE = 0.02
_CLIENT_RATE = 0.05
_ANSWERS_BEFORE_JUDGING = 30
# A model starts as if it had given this many usual answers.
_MODEL_PRIOR_ANSWERS = 8
_MODEL_RATE = 0.02
# An offset that rests on few answers fades by this much with each answer of another model. Otherwise a model that looks
# slow would get no requests, and so never be corrected.
_MODEL_FADING = 0.01
_LARGEST_LOG = 13.0
# How much of the error each part of the regression may be expected to explain, as variances.
_PRIOR = {"level": 1.0, "slope": 0.1, "cue": 0.05, "hidden": 0.02, "view": 0.0006}


class Length(NamedTuple):
    """An answer's predicted length in tokens."""

    median: float
    mean: float
    p90: float


class Base(msgspec.Struct, frozen=True, gc=False):
    """The trained head's forecast."""

    log_median: float
    log_spread: float
    """From the median up to p90."""
    log_mean_ratio: float


class Signs(msgspec.Struct, frozen=True, gc=False):
    """What the regression sees of a request."""

    row: Array
    grams: Ids
    client: str


class Statistics(msgspec.Struct):
    """What an online model keeps besides its tensors."""

    answers: int = 0
    noise: float = 0.5
    spread_scale: float = 1.0
    median_shift: float = 0.0
    mean_scale: float = 1.0
    own_error: float = 0.0
    median_error: float = 0.0
    clients: dict[str, tuple[float, int]] = {}
    recent: list[float] = []
    models: dict[str, tuple[float, int]] = {}
    """As for clients: each one's offset in log tokens, and how many answers it has given."""


def prior_variance(head: Head) -> NDArray[np.float64]:
    """Of each weight, in the order of `Signs.row`."""
    return np.repeat(list(_PRIOR.values()), (1, 1, CUES, len(head.weights["hidden.bias"]), head.width))


def hidden_part(head: Head) -> slice:
    """Where that row has the head's hidden layer."""
    return slice(2 + CUES, -head.width)


def length_of(log_median: float, log_spread: float, mean_ratio: float) -> Length:
    median = exp(min(max(log_median, 0.0), _LARGEST_LOG))
    return Length(median, median * mean_ratio, median * exp(min(log_spread, 4.0)))


class OnlineModel:
    """A correction to the trained head, learned from live answers."""

    def __init__(self, prior_variance: NDArray[np.float64], statistics: Statistics | None = None) -> None:
        self.statistics = statistics or Statistics()
        self.weights = np.zeros(len(prior_variance))
        self.covariance = np.diag(prior_variance)
        self.gram_weights = np.zeros(GRAM_BUCKETS, np.float32)
        self.gram_variance = np.full(GRAM_BUCKETS, _GRAM_VARIANCE, np.float32)
        self._prior_variance = prior_variance
        self._recent = deque(self.statistics.recent, maxlen=_WINDOW)
        self._running = self._running_length()

    @property
    def beaten(self) -> bool:
        seen = self.statistics
        return seen.answers >= _ANSWERS_BEFORE_JUDGING and seen.own_error > seen.median_error

    def snapshot(self) -> Statistics:
        return msgspec.structs.replace(self.statistics, recent=list(self._recent))

    @property
    def tensors(self) -> dict[str, NDArray[np.floating]]:
        names = "weights", "covariance", "gram_weights", "gram_variance"
        return {name: getattr(self, name) for name in names}

    def length(self, base: Base, signs: Signs, model: str = "") -> Length:
        offset = self.statistics.models.get(model, (0.0, 0))[0]
        if self.beaten:
            return Length(*[tokens * exp(offset) for tokens in self._running])
        return self._own_length(base, self._centre(base, signs) + offset)

    def _centre(self, base: Base, signs: Signs) -> float:
        row, grams, client = signs.row, signs.grams, signs.client
        learned = float(self.weights.dot(row)) + float(np.add.reduce(self.gram_weights.take(grams))) / sqrt(len(grams))
        return base.log_median + learned + self.statistics.clients.get(client, (0.0, 0))[0]

    def _own_length(self, base: Base, centre: float) -> Length:
        seen = self.statistics
        mean_ratio = exp(base.log_mean_ratio) * seen.mean_scale
        return length_of(centre + seen.median_shift, base.log_spread * seen.spread_scale, mean_ratio)

    def learn(self, base: Base, signs: Signs, tokens: float, censored: bool, model: str = "") -> None:
        seen, centre = self.statistics, self._centre(base, signs)
        tokens = max(tokens, 1.0) / exp(seen.models.get(model, (0.0, 0))[0])
        error = log(tokens) - centre
        if censored:
            error = _mean_above(error, sqrt(seen.noise))
            tokens = exp(min(centre + error, _LARGEST_LOG))
        self._learn_model(model, error)
        seen.answers += 1
        rate = max(1 / (seen.answers + 10), 1 / _WINDOW)
        self._calibrate(base, centre, tokens, rate)

        noise = max(seen.noise, 0.05) * max(abs(error) / _ROBUST_LOG_ERROR, 1.0) * (2 if censored else 1)
        self._learn_client(signs.client, error * self._regress(signs, error, noise))
        seen.noise += rate * (min(error**2, 4.0) - seen.noise)
        if seen.answers % _FORGET_EVERY == 0:
            self.covariance += np.diag(_FORGET_SHARE * self._prior_variance)
            self.gram_variance += _GRAM_FORGET_SHARE * (_GRAM_VARIANCE - self.gram_variance)

    def _regress(self, signs: Signs, error: float, noise: float) -> float:
        """Gives the share of the error that is left."""
        buckets, counts = np.unique(signs.grams, return_counts=True)
        amounts = counts / sqrt(len(signs.grams))
        pull, gram_pull = self.covariance @ signs.row, self.gram_variance[buckets] * amounts
        variance = float(signs.row @ pull + amounts @ gram_pull) + noise
        self.weights += pull * (error / variance)
        self.covariance -= np.einsum("i,j->ij", pull / variance, pull)
        self.covariance[0, 0] += _DRIFT
        self.gram_weights[buckets] += gram_pull * (error / variance)
        self.gram_variance[buckets] -= gram_pull**2 / variance
        return noise / variance

    def _calibrate(self, base: Base, centre: float, tokens: float, rate: float) -> None:
        """Scored before the answer is learned, as it was when it counted."""
        seen, own = self.statistics, self._own_length(base, centre)
        seen.own_error += rate * (abs(own.median - tokens) - seen.own_error)
        seen.median_error += rate * (abs(self._running.median - tokens) - seen.median_error)
        seen.median_shift += 2 * rate * ((tokens > own.median) - 0.5)
        seen.spread_scale = min(max(seen.spread_scale * exp(8 * rate * ((tokens > own.p90) - 0.1)), 0.02), 8.0)
        forecast = own.median * exp(base.log_mean_ratio)
        seen.mean_scale += rate * (min(tokens / forecast, 8.0) - seen.mean_scale)
        self._recent.append(tokens)
        if seen.answers < 32 or seen.answers % 8 == 0:
            self._running = self._running_length()

    def _running_length(self) -> Length:
        recent = sorted(self._recent) or [200.0]
        return Length(recent[len(recent) // 2], sum(recent) / len(recent), recent[len(recent) * 9 // 10])

    def _learn_model(self, model: str, error: float) -> None:
        """The model with the most answers sets the level, and the others are measured against it."""
        models = self.statistics.models
        offset, answers = models.pop(model, (0.0, 0))
        if any(others > answers for _, others in models.values()):
            rate = max(1 / (answers + _MODEL_PRIOR_ANSWERS), _MODEL_RATE)
            offset += rate * min(max(error, -_ROBUST_LOG_ERROR), _ROBUST_LOG_ERROR)
        for other, (other_offset, others) in models.items():
            if others < _ANSWERS_BEFORE_JUDGING:
                models[other] = other_offset * (1 - _MODEL_FADING), others
        models[model] = offset, answers + 1

    def _learn_client(self, client: str, error: float) -> None:
        if not client:
            return
        clients = self.statistics.clients
        offset, answers = clients.pop(client, (0.0, 0))
        clients[client] = offset + error * max(1 / (answers + 4), _CLIENT_RATE), answers + 1
        if len(clients) > _MOST_CLIENTS:
            del clients[next(iter(clients))]


def correction_for(model: str, by_model: Mapping[str, OnlineModel]) -> OnlineModel | None:
    """A model that has not answered yet shares the one that has learned most."""
    return by_model.get(model) or max(by_model.values(), key=lambda one: one.statistics.answers, default=None)


def _mean_above(bound: float, deviation: float) -> float:
    """The mean of a centred normal, given that it exceeds `bound`."""
    z = min(bound / deviation, 8.0)
    return max(deviation * sqrt(2 / pi) * exp(-z * z / 2) / erfc(z / sqrt(2)), bound)
