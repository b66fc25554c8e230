"""A route's candidates, joined to the backends that are usable now."""

from collections.abc import Sequence
from itertools import compress, count
from math import exp, inf, log
from operator import is_not
from typing import NamedTuple

import numpy as np
from msgspec.structs import astuple

from router.scheduling.cost.inputs import BackendSnapshot, CandidateFeatures
from router.scheduling.estimators.lengths import MeanLength
from router.scheduling.jobs import Candidate, Job, Phase
from router.scheduling.solver.problem import Floats
from router.scheduling.state.backend import BackendState

_ROLES = {Phase.WHOLE: (None, "decode", "both"), Phase.PREFILL: ("prefill", "both"), Phase.DECODE: ("decode", "both")}


class ModelGroup(NamedTuple):
    """Candidates that give the same answer: one model, configured with one quality."""

    model: str
    example: BackendState


class CandidateSet:
    """The columns of a slot. It holds until a backend joins, leaves, or changes its availability."""

    def __init__(self, name: str, members: Sequence[Candidate], backends: Sequence[BackendState]) -> None:
        self.members = members
        self.backends = backends
        self.groups: list[ModelGroup] = []
        self.group_of: list[int] = []
        """By column."""
        known: dict[object, int] = {}
        # A tier is only a guess at a model's quality, so it cannot set apart the backends of the model asked for.
        rated = any(backend.spec.quality is not None or backend.spec.task_quality for backend in backends)
        alike = not rated and all(member.model == name for member in members)
        for member, backend in zip(members, backends, strict=True):
            spec = backend.spec
            key = name if alike else (member.model, spec.quality_for(""), tuple(sorted(spec.task_quality.items())))
            if key not in known:
                known[key] = len(self.groups)
                self.groups.append(ModelGroup(member.model, backend))
            self.group_of.append(known[key])
        self.has_roles = any(backend.spec.role for backend in backends)
        self._least_context = min((member.context_tokens or inf for member in members), default=inf)
        self._table = np.zeros((len(BackendSnapshot.__struct_fields__), len(backends)))
        self._rows: BackendSnapshot[Floats] = BackendSnapshot(
            **dict(zip(BackendSnapshot.__struct_fields__, self._table, strict=True))
        )
        self._in_table: list[BackendSnapshot[float] | None] = [None] * len(backends)

    def snapshots(self, now: float) -> list[BackendSnapshot[float]]:
        return [backend.snapshot(now) for backend in self.backends]

    def as_arrays(self, snapshots: Sequence[BackendSnapshot[float]]) -> BackendSnapshot[Floats]:
        """Valid until the next call. Only the columns that have changed are copied, and few do between requests."""
        for column in compress(count(), map(is_not, snapshots, self._in_table)):
            self._table[:, column] = astuple(snapshots[column])
        self._in_table = list(snapshots)
        return self._rows

    def usable_by(self, job: Job) -> Sequence[int]:
        """The columns that have not failed the job, and whose context fits its prompt and its answer."""
        columns: Sequence[int] = range(len(self.members))
        if job.excluded:
            columns = [column for column in columns if self.members[column].backend not in job.excluded]
        if self.has_roles:
            # Where no other is left, a prefill server answers a whole request.
            fitting = [column for column in columns if self.backends[column].spec.role in _ROLES[job.phase]]
            columns = fitting or (columns if job.phase is Phase.WHOLE else [])
        needed = job.prompt_tokens // job.prompts + (job.max_tokens or 0)
        if job.max_tokens is None:
            needed += int(max([forecast.p90 for forecast in job.forecasts.values()] or [1]))
        if needed <= self._least_context or not columns:
            return columns
        # The prompt's size is an estimate, so if nothing seems to fit, the largest context is tried all the same.
        contexts = [self.members[column].context_tokens or inf for column in columns]
        needed_or_largest = min(needed, max(contexts))
        return [column for column, context in zip(columns, contexts, strict=True) if context >= needed_or_largest]

    def ruled_out(self, job: Job) -> frozenset[str]:
        """The backends that `usable_by` leaves out."""
        if len(usable := self.usable_by(job)) == len(self.members):
            return frozenset()
        return frozenset(member.backend for column, member in enumerate(self.members) if column not in usable)

    def better_than(self, quality: float, task: str) -> list[int]:
        """The columns that are configured with a higher quality."""
        better = [group.example.spec.quality_for(task) > quality for group in self.groups]
        return [column for column, group in enumerate(self.group_of) if better[group]] if len(better) > 1 else []

    def features(self, job: Job, mean_length: MeanLength) -> list[CandidateFeatures[float]]:
        """For each group, with nothing cached."""
        features = []
        for model, example in self.groups:
            forecast = job.forecasts.get(model) or mean_length.forecast(job.max_tokens)
            mean = forecast.mean
            if job.length_scale != 1 and job.max_tokens != 0:
                mean = min(mean * job.length_scale, job.max_tokens or inf)
            features.append(
                CandidateFeatures(
                    answer_tokens=mean,
                    long_answer_tokens=max(forecast.p90, mean),
                    cached_tokens=0.0,
                    kept_tokens=0.0,
                    quality=_shifted(example.spec.quality_for(job.task), forecast.quality_shift),
                )
            )
        return features


def _shifted(quality: float, log_odds_shift: float) -> float:
    if not log_odds_shift or not 0 < quality < 1:
        return quality
    return 1 / (1 + exp(-log(quality / (1 - quality)) - min(max(log_odds_shift, -20.0), 20.0)))
