"""One backend's batching latency model, fitted as it serves.

Any stretch of a request's life lasts a sum of eight terms, each a coefficient times something that the router
can count (`WorkCounts`). A first token, a stretch of decoding and a whole unstreamed answer are therefore all
rows of one regression. A Kalman filter solves it, because the coefficients drift: most of all together, as
when a hot GPU lowers its clock.
"""

from collections.abc import Sequence
from math import exp
from typing import NamedTuple

import numpy as np

from router.scheduling.solver.problem import Floats


class LatencyCoefficients(NamedTuple):
    """Seconds per unit of the matching field of `WorkCounts`."""

    overhead_s: float
    step_s: float
    sequence_s: float
    context_s: float
    prefill_s: float
    cached_s: float
    attention_s: float
    experts_s: float

    def decode_step_s(self, batch: float, kv_tokens: float) -> float:
        return self.step_s + self.sequence_s * batch + self.context_s * kv_tokens + self.experts_s * experts_read(batch)


class WorkCounts(NamedTuple):
    """What a backend did during one stretch of time."""

    requests: float = 0.0
    steps: float = 0.0
    sequence_steps: float = 0.0
    context_steps: float = 0.0
    prefill_tokens: float = 0.0
    cached_tokens: float = 0.0
    """Prompt tokens that the prefix index expects in the cache. Their fitted price shows if it is right."""
    attention_pairs: float = 0.0
    """Of a prompt token that was computed and a token before it. They outweigh all else at long context."""
    expert_steps: float = 0.0
    """Steps, each weighted by `experts_read`."""


def experts_read(batch: float) -> float:
    """The share of its experts' weights that a mixture of experts reads in a step.

    So its steps lengthen quickly with a small batch, and hardly with a large one. A dense model's price for this is 0.
    """
    return 1 - exp(-batch * _EXPERTS_USED)


# The share of a model's experts that one token uses, as in Qwen3.
_EXPERTS_USED = 1 / 16
_FIRST_GUESS = LatencyCoefficients(0.01, 0.018, 2e-4, 1.5e-7, 1.2e-4, 1e-5, 2e-9, 2e-4)
# How far off each first guess may be, alone and all together, as a multiple of it.
_DOUBT = np.array([2.0, 0.7, 1.5, 1.5, 1.5, 4.0, 1.5, 80.0])
_DECODING = [LatencyCoefficients._fields.index(name) for name in ("step_s", "sequence_s", "context_s", "experts_s")]
_COMMON_DOUBT = 1.0
# Drift per square root of a second, likewise.
_DRIFT = 0.004
_COMMON_DRIFT = 0.02
_LONGEST_GAP_S = 600.0
# A row further off than this is clipped. Several in a row mean that the backend has changed, and the fit is reopened.
_SURPRISE_SIGMAS = 3.0
_NOISE_FLOOR_S = 5e-4
_NOISE_RATE = 0.04
# On a noisy backend, rows count for up to this much less. Otherwise its noise would pass for one change after another.
_MOST_NOISE = 9.0
# A row can be any amount slower than expected, but at most 100% quicker. So that a recovery is seen as soon as a
# slowdown, a quick row's error counts for up to this much more.
_MOST_QUICK_ROW_BOOST = 3.0
# With fewer samples, one surprise is enough.
_COLD_SAMPLES = 6


class _Errors:
    """How noisy one kind of row really is, and whether its errors show that the backend has changed."""

    def __init__(self, surprises_needed: int) -> None:
        self.variance = 1.0
        """As a multiple of that which the rows claim."""
        self._needed = surprises_needed
        self._surprises = 0
        """In a row, and signed."""
        self._surprised_at = 0.0

    def observe(self, sigmas: float, began: float, ended: float) -> bool:
        """True after enough surprises in one direction. Slow rows that overlap in time may share one stall."""
        scale = 1 + _NOISE_RATE * (min(sigmas**2, _SURPRISE_SIGMAS**2) - 1)
        self.variance = min(max(self.variance * scale, 1.0), _MOST_NOISE)
        sign = 1 if sigmas > 0 else -1
        if abs(sigmas) <= _SURPRISE_SIGMAS:
            self._surprises = 0
        elif sign * self._surprises <= 0:
            self._surprises, self._surprised_at = sign, ended
        elif sign < 0 or (began + ended) / 2 >= self._surprised_at:
            self._surprises, self._surprised_at = self._surprises + sign, ended
        return self._surprises >= self._needed or self._surprises <= -2


class LatencyModel:
    """Gives `coefficients`, the best estimate so far, and takes one row at a time."""

    def __init__(self, has_experts: bool = True) -> None:
        self.samples = 0
        self._fitted_at: float | None = None
        # A stall of a moment delays several first tokens, and would pass for slow prefill.
        self._errors = _Errors(surprises_needed=3), _Errors(surprises_needed=2)
        self.start_from(_FIRST_GUESS if has_experts else _FIRST_GUESS._replace(experts_s=0.0))
        self._shape: Floats = self._mean / self._mean[1]

    def start_from(self, coefficients: Sequence[float], doubt: float = 1.0) -> None:
        self._mean = mean = np.array(coefficients, dtype=np.float64)
        self._covariance = doubt**2 * (np.diag((_DOUBT * mean) ** 2) + _COMMON_DOUBT**2 * np.outer(mean, mean))
        self.coefficients = LatencyCoefficients(*mean.tolist())

    def fit(self, work: WorkCounts, seconds: float, noise: float, now: float, unsure_s: float = 0.0) -> None:
        """Learn that `work` took `seconds`, give or take the share `noise` and a further `unsure_s`."""
        row = np.array(work, dtype=np.float64)
        self._drift(now)
        expected = float(row @ self._mean)
        error = seconds - expected
        noise_variance = (noise * expected) ** 2 + unsure_s**2 + _NOISE_FLOOR_S**2
        errors = self._errors[not work.requests]
        noise_variance *= errors.variance
        pull = self._covariance @ row
        variance = float(row @ pull) + noise_variance
        sigmas = error / variance**0.5
        sigmas *= min(max(expected / max(seconds, _NOISE_FLOOR_S), 1.0) ** 0.5, _MOST_QUICK_ROW_BOOST)
        changed = errors.observe(sigmas, now - seconds, now)
        if abs(sigmas) > _SURPRISE_SIGMAS and (changed or self.samples < _COLD_SAMPLES):
            self._reopen(row, error, whole_backend=work.steps > 4)
            pull = self._covariance @ row
            variance = float(row @ pull) + noise_variance
        else:
            error = min(max(error, -_SURPRISE_SIGMAS * variance**0.5), _SURPRISE_SIGMAS * variance**0.5)
        self._mean += pull * (error / variance)
        self._covariance -= pull[:, None] * (pull / variance)
        self._keep_positive()
        self.coefficients = LatencyCoefficients(*self._mean.tolist())
        self.samples += 1

    def _scale(self) -> Floats:
        """The size of each coefficient, or of a plausible one where it is near zero now."""
        scale: Floats = self._mean + 0.1 * self._shape * self._mean[1]
        return scale

    def _drift(self, now: float) -> None:
        elapsed_s = 0.0 if self._fitted_at is None else min(now - self._fitted_at, _LONGEST_GAP_S)
        self._fitted_at = now
        if elapsed_s > 0:
            self._covariance += self._mean[:, None] * (self._mean * (_COMMON_DRIFT**2 * elapsed_s))
            self._covariance.flat[:: len(self._mean) + 1] += self._scale() ** 2 * (_DRIFT**2 * elapsed_s)

    def _reopen(self, row: Floats, error: float, whole_backend: bool) -> None:
        """Doubt the coefficients just enough to explain `error`."""
        doubt = np.diag((self._scale() * (row > 0)) ** 2)
        if whole_backend:
            doubt = np.outer(self._mean, self._mean) + 0.05 * doubt
        else:
            # Slow first tokens say little about decoding.
            doubt[_DECODING] *= 0.01
        self._covariance += doubt * (error**2 / max(float(row @ doubt @ row), 1e-30))

    def _keep_positive(self) -> None:
        """Lift what fell below its floor, and let the coefficients that it trades off against give way."""
        floor = 0.002 * self._shape * max(float(self._mean[1]), 1e-5)
        for index in np.flatnonzero(self._mean < floor):
            if (variance := self._covariance[index, index]) > 0 and self._mean[index] < floor[index]:
                self._mean += self._covariance[index] * ((floor[index] - self._mean[index]) / variance)
        np.maximum(self._mean, floor, out=self._mean)
