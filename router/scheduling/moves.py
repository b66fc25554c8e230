"""Deciding again for an answer that is running: to move it to another backend, or to escalate it to a larger model."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from heapq import nlargest
from itertools import islice
from typing import Literal, NamedTuple

from msgspec import structs

from router.scheduling.candidates import CandidateSet
from router.scheduling.cost import terms
from router.scheduling.cost.prediction import Prediction, predict
from router.scheduling.decision import Decision
from router.scheduling.estimators.lengths import remaining_tokens
from router.scheduling.jobs import Forecast, Job, ModelRoute, Phase
from router.scheduling.registry import BackendRegistry
from router.scheduling.running_job import RunningJob
from router.scheduling.state.backend import BackendState

# A move must save this share of the time that is left, and this many times the wait for its new first token.
_LEAST_SAVED_SHARE = 0.4
_LEAST_SAVED_TTFTS = 3.0
# It must not take the last seats. A long answer there keeps many short ones out, and its cost does not show that.
_LEAST_FREE_SHARE = 0.2
# An answer has run far past its forecast at this many times its predicted p90. Any sooner, and many answers that are
# long for good reason start again just before their end.
_RUNAWAY_P90S = 1.25
_LEAST_RUNAWAY_TOKENS = 64
# These bound the work of one review. They also let the pool's load catch up with each round of moves.
_MOST_LOOKED_AT = 1024
_MOST_PRICED = 4
_MOST_DRAINED = 16
_REVIEW_AGAIN_S = 1.0

Reason = Literal["faster", "drained", "escalated"]


class Move(NamedTuple):
    """A proposal. The host ends the job and submits the next, or else clears the job's `may_move` or `may_escalate`."""

    job: Job
    reason: Reason
    tokens: int
    """Of the answer so far. For one that is not streamed, an estimate."""
    backends: list[str]
    """Where it may go."""
    model: str


class _Answer(NamedTuple):
    """A running answer that may be worth moving."""

    running: RunningJob
    home: BackendState
    reason: Reason
    tokens: float
    remaining: float


class Mover:
    """Proposes moves. It changes nothing in the pool."""

    def __init__(
        self, backends: BackendRegistry, decide: Callable[[Job, CandidateSet, Sequence[int], float], Decision]
    ) -> None:
        self._backends, self._decide = backends, decide

    def review(self, now: float) -> list[Move]:
        answers = list(self._worth_pricing(now))
        drained = [answer for answer in answers if answer.reason == "drained"][:_MOST_DRAINED]
        longest = nlargest(_MOST_PRICED, (one for one in answers if one.reason != "drained"), lambda one: one.remaining)
        return [move for answer in drained + longest if (move := self._price(answer, now))]

    def _worth_pricing(self, now: float) -> Iterator[_Answer]:
        settings, backends = self._backends.settings, self._backends.by_name.values()
        quickest_s: dict[ModelRoute, float] = {}
        for home in backends:
            # A tick takes a backend's jobs in turn, so these are others each time.
            for job, running in islice(reversed(home.running.jobs.items()), _MOST_LOOKED_AT // len(backends) + 4):
                if running.started_at_step is None or now - running.reviewed_at < _REVIEW_AGAIN_S:
                    continue
                reason: Reason
                tokens, may_move = running.kv_tokens - job.prompt_tokens, job.may_move and settings.move_answers
                far_tokens = max(_RUNAWAY_P90S * running.features.long_answer_tokens, _LEAST_RUNAWAY_TOKENS)
                if may_move and home.draining:
                    reason = "drained"
                elif job.has_moved or not home.usable:
                    continue
                elif job.may_escalate and settings.escalate and tokens > far_tokens and self._larger(job, home):
                    reason = "escalated"
                # A session that will go on moves between two turns, where that is priced for all of them.
                elif may_move and not job.coming_turns:
                    if job.route not in quickest_s:
                        others = self._backends.candidates(job.route).backends
                        quickest_s[job.route] = min((_token_s(other, now) for other in others), default=0.0)
                    if quickest_s[job.route] > (1 - _LEAST_SAVED_SHARE) * _token_s(home, now):
                        continue
                    reason = "faster"
                else:
                    continue
                if (remaining := remaining_tokens(running.features.answer_tokens, tokens, job.max_tokens)) >= 1:
                    yield _Answer(running, home, reason, tokens, remaining)

    def _larger(self, job: Job, home: BackendState) -> list[int]:
        candidates, own = self._backends.candidates(job.route), job.candidate and job.candidate.model
        better = candidates.better_than(home.spec.quality_for(job.task), job.task)
        return [column for column in better if candidates.members[column].model != own]

    def _price(self, answer: _Answer, now: float) -> Move | None:
        answer.running.reviewed_at, job, reason = now, answer.running.job, answer.reason
        assert job.candidate is not None
        home, model, _ = job.candidate
        rest = _rest_of(answer, model)
        # An answer that its client has not seen starts again on the larger model, with that model's own forecast.
        moved = replace(job, phase=Phase.WHOLE) if reason == "escalated" and not job.streaming else rest
        candidates = self._backends.candidates(job.route)
        members, usable = candidates.members, candidates.usable_by(moved)
        if reason == "escalated":
            columns = sorted(set(usable).intersection(self._larger(job, answer.home)))
        else:
            columns = [
                column for column in usable if members[column].model == model and members[column].backend != home
            ]
        if not columns or (best := self._decide(moved, candidates, columns, now).cheapest(None)) is None:
            return None
        if reason != "drained" and not self._is_better(best[1], rest, answer, now):
            return None
        model = members[best[0]].model
        backends = [members[column].backend for column in columns if members[column].model == model]
        return Move(job, reason, round(answer.tokens), backends, model)

    def _is_better(self, moving: Prediction[float], rest: Job, answer: _Answer, now: float) -> bool:
        settings, tokens = self._backends.settings, answer.remaining
        features = structs.replace(
            answer.running.features,
            answer_tokens=tokens,
            long_answer_tokens=tokens,
            cached_tokens=rest.prompt_tokens,
            kept_tokens=rest.prompt_tokens,
        )
        staying = predict(rest.features(settings), features, answer.home.snapshot(now), settings)
        staying_s = staying.latency_s - staying.ttft_s
        least_saved_s = _LEAST_SAVED_SHARE * staying_s + _LEAST_SAVED_TTFTS * moving.ttft_s
        free, busy = moving.backend.free_seats, moving.backend.in_flight
        is_worth_it = staying_s - moving.latency_s >= least_saved_s and free >= _LEAST_FREE_SHARE * (free + busy)
        if answer.reason == "faster" and not is_worth_it:
            return False
        return _cost(moving) < _cost(staying) - staying.request.delay_weight * staying.ttft_s


def _rest_of(answer: _Answer, model: str) -> Job:
    """What is left of a job, with its answer so far as a part of its prompt."""
    job, tokens = answer.running.job, answer.remaining
    shifts = {name: forecast.quality_shift for name, forecast in job.forecasts.items()} or {model: 0.0}
    return replace(
        job,
        phase=Phase.WHOLE,
        prompt_tokens=job.prompt_tokens + round(answer.tokens),
        max_tokens=job.max_tokens and job.max_tokens - round(answer.tokens),
        forecasts={name: Forecast(tokens, tokens, tokens, shift) for name, shift in shifts.items()},
        length_scale=1.0,
        excluded=frozenset(),
        held_until=0.0,
    )


def _token_s(backend: BackendState, now: float) -> float:
    snapshot = backend.snapshot(now)
    return snapshot.step_s * snapshot.prefill_slowdown


def _cost(prediction: Prediction[float]) -> float:
    """Measuring a backend is for new requests."""
    return terms.total_cost(prediction) - terms.exploration(prediction)
