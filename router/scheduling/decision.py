"""One job's choice among a route's backends."""

from collections.abc import Sequence
from math import inf

import numpy as np
from msgspec import Struct
from msgspec.structs import astuple, replace

from router.scheduling.candidates import CandidateSet
from router.scheduling.cost.inputs import BackendSnapshot, CandidateFeatures, RequestFeatures
from router.scheduling.cost.prediction import Prediction, predict
from router.scheduling.cost.queueing import waiting_cost_s
from router.scheduling.cost.terms import TERMS, total_cost
from router.scheduling.jobs import Explanation, Job
from router.scheduling.settings import SchedulerSettings
from router.scheduling.solver.problem import Floats
from router.scheduling.state.caches import CacheMatch

# Above this many backends, pricing them all as arrays is quicker than one at a time.
_MOST_PRICED_SINGLY = 32


class Decision(Struct, frozen=True, kw_only=True):
    """The inputs of one choice, fixed so that it can be priced now and explained later."""

    candidates: CandidateSet
    columns: Sequence[int]
    """Those that the job may use."""
    request: RequestFeatures[float]
    by_group: list[CandidateFeatures[float]]
    cached: list[CacheMatch]
    snapshots: Sequence[BackendSnapshot[float]]
    arrivals_per_s: float
    settings: SchedulerSettings

    def predict(self, column: int, snapshot: BackendSnapshot[float] | None = None) -> Prediction[float]:
        features = self.by_group[self.candidates.group_of[column]]
        for holders, cached_tokens, kept_tokens in self.cached:
            if holders & self.candidates.backends[column].bit:
                features = replace(features, cached_tokens=cached_tokens, kept_tokens=kept_tokens)
        return predict(self.request, features, snapshot or self.snapshots[column], self.settings)

    def cheapest(self, others_waiting: int | None) -> tuple[int, Prediction[float]] | None:
        """The cheapest backend that has room. None if there is none, or if waiting for a full one costs less.

        With `others_waiting` None, the job does not wait by choice.
        """
        best, best_cost, full = None, inf, []
        for column in self.columns if len(self.columns) <= _MOST_PRICED_SINGLY else self._shortlist():
            prediction = self.predict(column)
            cost = total_cost(prediction)
            if not prediction.is_full():
                if cost < best_cost:
                    best, best_cost = (column, prediction), cost
            else:
                held_s = self.request.hold_s * prediction.is_held_off()
                full.append((cost + self.request.delay_weight * held_s, prediction.backend))
        if not full or others_waiting is None or best is None:
            return best
        costs, backends = zip(*full, strict=True)
        waits_s = waiting_cost_s(backends, others_waiting, self.arrivals_per_s, self.settings.congestion_weight)
        waiting_cost = min(
            cost + self.request.delay_weight * wait_s for cost, wait_s in zip(costs, waits_s, strict=True)
        )
        return None if waiting_cost < best_cost else best

    def _shortlist(self) -> list[int]:
        """The cheapest backend that has room, and the full ones."""
        request, features = as_arrays([self])
        prediction = predict(request, features, self.candidates.as_arrays(self.snapshots), self.settings)
        columns = np.asarray(self.columns)
        costs, is_full = total_cost(prediction)[0, columns], prediction.is_full()[0, columns]
        return [*columns[is_full].tolist(), int(columns[np.where(is_full, inf, costs).argmin()])]

    def explain(self, job: Job) -> list[Explanation]:
        explanations, columns = [], set(self.columns)
        for column, member in enumerate(self.candidates.members):
            prediction, barred = self.predict(column), ""
            if column not in columns:
                barred = "already tried" if member.backend in job.excluded else "context too short"
            elif prediction.is_held_off():
                barred = "cache taken by other sessions"
            elif prediction.is_full():
                barred = "no free seat" if prediction.backend.free_seats < 1 else "KV memory full"
            terms = {term.__name__: float(term(prediction)) for term in TERMS}
            times = prediction.candidate.answer_tokens, prediction.ttft_s, prediction.latency_s
            explanations.append(Explanation(member.backend, barred, terms, *times))
        listed = {member.backend for member in self.candidates.members}
        absent = [candidate.backend for candidate in job.route.candidates if candidate.backend not in listed]
        return explanations + [Explanation(name, "unavailable", {t.__name__: 0.0 for t in TERMS}) for name in absent]


def as_arrays(decisions: Sequence[Decision]) -> tuple[RequestFeatures[Floats], CandidateFeatures[Floats]]:
    """Of decisions among one set of candidates, as arrays that broadcast to jobs × backends."""
    candidates = decisions[0].candidates
    requests = np.array([astuple(one.request) for one in decisions], np.float64).T[:, :, None]
    by_group = np.array([list(map(astuple, one.by_group)) for one in decisions], np.float64).transpose(2, 0, 1)
    by_column = by_group if len(candidates.groups) == 1 else by_group[:, :, candidates.group_of]
    cached, kept = np.zeros((2, len(decisions), len(candidates.backends)))
    columns: dict[int, list[int]] = {}
    for row, decision in enumerate(decisions):
        for holders, cached_tokens, kept_tokens in decision.cached:
            if holders not in columns:
                columns[holders] = [c for c, backend in enumerate(candidates.backends) if holders & backend.bit]
            cached[row, columns[holders]], kept[row, columns[holders]] = cached_tokens, kept_tokens
    features = dict(zip(CandidateFeatures.__struct_fields__, by_column, strict=True))
    features |= {"cached_tokens": cached, "kept_tokens": kept}
    return RequestFeatures(**dict(zip(RequestFeatures.__struct_fields__, requests, strict=True))), CandidateFeatures(
        **features
    )
