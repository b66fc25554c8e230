"""Whether a request's prompt should be read on one backend and its answer generated on another."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

from msgspec import structs

from router.scheduling.candidates import CandidateSet
from router.scheduling.cost import terms
from router.scheduling.cost.prediction import Prediction, receiving
from router.scheduling.decision import Decision
from router.scheduling.jobs import Forecast, Job, Phase

# So few tokens ride along with a step of decoding almost for free, and a second request would not.
_LEAST_SPLIT_TOKENS = 256

Decide = Callable[[Job, Sequence[int]], Decision]
"""Prices a job on some of its candidates."""


def prefill_half(job: Job) -> Job:
    """It is no turn of a session, as the history will live where the answer is made."""
    forecasts = {candidate.model: Forecast(1, 1, 1) for candidate in job.route.candidates}
    unnamed = replace(job, history=(), session_name="", session=None, coming_turns=0.0, length_scale=1.0)
    unnamed.may_move = unnamed.may_escalate = False
    return replace(unnamed, phase=Phase.PREFILL, forecasts=forecasts, max_tokens=1, streaming=False)


def decode_half(job: Job, prefill: Job) -> Job:
    """It goes first, since the prefill server holds its memory until then."""
    assert prefill.candidate is not None
    backend, model, _ = prefill.candidate
    others = [one.backend for one in job.route.candidates if one.model == model and one.backend != backend]
    return replace(job, phase=Phase.DECODE, is_retry=True, excluded=job.excluded | job.allowing(others))


def split(job: Job, candidates: CandidateSet, decide: Decide) -> Job | None:
    """The first half, if the best pair costs less than the best single backend."""
    whole = decide(job, candidates.usable_by(job))
    if job.prompt_tokens < _LEAST_SPLIT_TOKENS or (best := whole.cheapest(None)) is None:
        return None
    if job.prompt_tokens - best[1].candidate.cached_tokens < _LEAST_SPLIT_TOKENS:
        return None
    half, members = prefill_half(job), candidates.members
    readers = [c for c in candidates.usable_by(half) if members[c].model == members[best[0]].model]
    decoders = [
        c for c in candidates.usable_by(replace(job, phase=Phase.DECODE)) if members[c].model == members[best[0]].model
    ]
    reading = decide(half, readers)
    # The costs of the halves add up, so the best pair has one of the two best readers.
    priced = sorted((_Reader(column, reading.predict(column)) for column in readers), key=_Reader.total_cost)
    pairs = [
        (reader.cost_to_others() + terms.total_cost(decoding), decoder)
        for reader in [one for one in priced if not one.prediction.is_full()][:2]
        for decoder in decoders
        if decoder != reader.column and not (decoding := _after(reader.prediction, whole, decoder)).is_full()
    ]
    if not pairs or min(pairs)[0] >= terms.total_cost(best[1]):
        return None
    half.excluded = job.allowing([members[column].backend for column in readers if column != min(pairs)[1]])
    return half


class _Reader(NamedTuple):
    column: int
    prediction: Prediction[float]

    def total_cost(self) -> float:
        return terms.total_cost(self.prediction)

    def cost_to_others(self) -> float:
        p = self.prediction
        return (
            p.settings.congestion_weight * p.backend.slowed_weight * p.work_s + terms.budget(p) + terms.exploration(p)
        )


def _after(reading: Prediction[float], whole: Decision, column: int) -> Prediction[float]:
    """The second half, whose first token also waits for the first half."""
    backend = receiving(whole.snapshots[column])
    return whole.predict(column, structs.replace(backend, overhead_s=backend.overhead_s + reading.latency_s))
