"""Whether a backend runs a dense model or a mixture of experts, judged by which fit foretells its steps better.

One fit for both will not do. At a steady batch, the experts' term cannot be told from the fixed one, so a dense model
would seem to slow down with each request added. It would then get too few, and never show otherwise.
"""

from collections.abc import Sequence

from router.scheduling.estimators.latency import LatencyCoefficients, LatencyModel, WorkCounts

# The lead is a fading sum of the differences of squared errors, in units of a row's noise.
_CLEAR_LEAD = 20.0
_MOST_LEAD = 100.0
_LEAD_KEPT = 0.999
_MOST_PER_ROW = 4.0


class BestFit:
    """Two latency models that answer as one."""

    def __init__(self) -> None:
        self.samples = 0
        self._dense, self._mixture = LatencyModel(has_experts=False), LatencyModel()
        self._lead = 0.0
        self.coefficients = self._dense.coefficients

    def start_from(self, coefficients: Sequence[float], doubt: float = 1.0) -> None:
        self.coefficients = given = LatencyCoefficients(*coefficients)
        self._dense.start_from(given._replace(step_s=given.step_s + given.experts_s, experts_s=0.0), doubt)
        self._lead = _MOST_LEAD if given.experts_s > 0.1 * given.step_s else 0.0
        self._mixture.start_from(given._replace(experts_s=max(given.experts_s, 0.01 * given.step_s)), doubt)

    def fit(self, work: WorkCounts, seconds: float, noise: float, now: float, unsure_s: float = 0.0) -> None:
        models = self._dense, self._mixture
        if work.steps > 4:
            expected_s = [sum(a * b for a, b in zip(work, one.coefficients, strict=True)) for one in models]
            dense, mixture = (
                (seconds - one) ** 2 / ((noise * seconds) ** 2 + unsure_s**2 + 1e-12) for one in expected_s
            )
            gained = min(max(dense - mixture, -_MOST_PER_ROW), _MOST_PER_ROW)
            self._lead = min(max(_LEAD_KEPT * self._lead + gained, -_CLEAR_LEAD), _MOST_LEAD)
        for model in models:
            model.fit(work, seconds, noise, now, unsure_s)
        self.coefficients = (self._mixture if self._lead > _CLEAR_LEAD else self._dense).coefficients
        self.samples += 1
