"""What each head is fitted to."""

from collections import Counter
from collections.abc import Callable, Sequence
from math import log
from typing import Protocol

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from predictor.data import Answer, Row

# This share of each source's mean log length is removed. With none, the head learns which source a prompt is
# from, which says nothing of anyone else's traffic; with all, it unlearns that quizzes get short answers.
_SOURCE_CENTRING = 0.4
# Models closer than this, as a variance of log-odds, show only noise.
_LEAST_SPREAD = 0.02


class Target(Protocol):
    """What one head is trained to predict."""

    labelled: Tensor
    """Which rows have a label."""
    start: list[float]

    def loss(self, outputs: Tensor, rows: Tensor) -> Tensor: ...


class _Labels:
    """Each (row, model) pair that has a value, as flat arrays and as a padded table."""

    def __init__(self, rows: Sequence[Row], value: Callable[[Answer], float | None]) -> None:
        pairs = [
            (index, model, answer, label)
            for index, row in enumerate(rows)
            for model, answer in row.answers.items()
            if (label := value(answer)) is not None
        ]
        self.row = np.array([pair[0] for pair in pairs], dtype=np.intp)
        self.models, self.model = np.unique([pair[1] for pair in pairs], return_inverse=True)
        self.source = np.unique([row.source or "" for row in rows], return_inverse=True)[1][self.row]
        self.censored = np.array([pair[2].censored for pair in pairs], dtype=np.float64)
        self.value = np.array([pair[3] for pair in pairs], dtype=np.float64)
        self._column = np.arange(len(pairs)) - np.searchsorted(self.row, self.row)
        self._shape = len(rows), int(self._column.max(initial=0)) + 1
        present = self.table(np.ones(len(pairs)))
        self.labelled = present.sum(1) > 0
        self.share = present / present.sum(1, keepdim=True).clamp(min=1)

    def table(self, values: np.ndarray) -> Tensor:
        table = np.zeros(self._shape, dtype=np.float32)
        table[self.row, self._column] = values
        return torch.from_numpy(table)


def _means(groups: np.ndarray, values: np.ndarray, shrink: float = 0.0) -> np.ndarray:
    return np.asarray(np.bincount(groups, values) / np.maximum(np.bincount(groups) + shrink, 1))


def _pinball(error: Tensor, quantile: float, censored: Tensor) -> Tensor:
    """A forecast above a lower bound is no error."""
    return quantile * error.relu() + (1 - quantile) * (-error).relu() * (1 - censored)


class LengthTarget:
    """Outputs: the log of the median, and the distance from it to the log of p90 before a softplus."""

    def __init__(self, rows: Sequence[Row]) -> None:
        self._labels = labels = _Labels(rows, lambda answer: log(max(answer.tokens, 1)) if answer.tokens else None)
        self.labelled = labels.labelled
        # Models are compared on the prompts that they share.
        by_model = np.zeros(len(labels.models))
        for _ in range(20):
            by_row = _means(labels.row, labels.value - by_model[labels.model])
            by_model = _means(labels.model, labels.value - by_row[labels.row], shrink=5.0)
        self.model_offsets = dict(zip(labels.models.tolist(), by_model.round(3).tolist(), strict=True))
        value = labels.value - by_model[labels.model]
        by_source = _means(labels.source, value)
        value -= _SOURCE_CENTRING * (by_source[labels.source] - by_source[np.unique(labels.source)].mean())
        self._log_tokens, self._censored = labels.table(value), labels.table(labels.censored)
        self.start = [float(np.median(value)), 0.0]
        self._typical = labels.table(np.exp(_means(labels.source, value))[labels.source]).amax(1, keepdim=True)

    def loss(self, outputs: Tensor, rows: Tensor) -> Tensor:
        truth, censored, median = self._log_tokens[rows], self._censored[rows], outputs[:, :1]
        p90 = median.detach() + functional.softplus(outputs[:, 1:])
        # A median is the same in logs and in tokens; the second term favours the long answers.
        in_tokens = (truth.exp() - median.clamp(max=12).exp()) / self._typical[rows]
        loss = _pinball(truth - median, 0.5, censored) + _pinball(in_tokens, 0.5, censored)
        return ((loss + _pinball(truth - p90, 0.9, censored)) * self._labels.share[rows]).sum(1)

    def calibrate(self, outputs: Tensor, rows: Tensor) -> tuple[float, float]:
        """The log of mean over median, and what to add to the log of p90, on rows not fitted to."""
        truth, share = self._log_tokens[rows], self._labels.share[rows]
        ratio = (truth.exp() * share).sum() / outputs[:, 0].exp().sum()
        excess = (truth - outputs[:, :1] - functional.softplus(outputs[:, 1:]))[share > 0]
        return float(ratio.log()), float(np.quantile(excess.numpy(), 0.9))


def _abilities(labels: _Labels) -> np.ndarray:
    """In log-odds, what `quality` in the configuration is when serving: a model's mean over all kinds of prompt.

    Few models answered every source, so a model keeps its standing among those of a source, on the scale of a
    usual source. That a source is easy, or parts the models widely, is then left for the head to learn.
    """
    pairs, pair = np.unique(labels.source * len(labels.models) + labels.model, return_inverse=True)
    source = np.unique(pairs // len(labels.models), return_inverse=True)[1]
    mean = _means(pair, labels.value).clip(0.02, 0.98)
    log_odds = np.log(mean / (1 - mean))
    centres = _means(source, log_odds)
    spreads = np.sqrt(_means(source, (log_odds - centres[source]) ** 2))
    standing = (log_odds - centres[source]) / (spreads[source] + 1e-9)
    return np.asarray(centres.mean() + spreads.mean() * standing)[pair]


class GainTarget:
    """Output: how much a stronger model gains on the prompt, as a multiple of what it does on the usual prompt.

    That is the slope of the row's labels against their models' abilities, so it needs labels of two models or more.
    """

    def __init__(self, rows: Sequence[Row]) -> None:
        labels = _Labels(rows, lambda answer: answer.quality)
        ability = labels.table(_abilities(labels) if len(labels.value) else labels.value)
        ability = ability - (ability * labels.share).sum(1, keepdim=True)
        spread = (ability**2 * labels.share).sum(1)
        slope = (ability * labels.table(labels.value) * labels.share).sum(1) / spread.clamp(min=_LEAST_SPREAD)
        usual = float(slope.sum() / max(int((spread > _LEAST_SPREAD).sum()), 1))
        self.labelled = (spread > _LEAST_SPREAD) & (usual > 0)
        self.start = [1.0]
        # That one source's models lie further apart than another's says nothing of its prompts.
        source = np.unique([row.source or "" for row in rows], return_inverse=True)[1]
        by_source = np.bincount(source, slope * self.labelled) / np.bincount(source, self.labelled).clip(1)
        self._gain = slope / torch.from_numpy(by_source[source].clip(0.3 * usual + 1e-9)).float()

    def loss(self, outputs: Tensor, rows: Tensor) -> Tensor:
        return (outputs[:, 0] - self._gain[rows]) ** 2


class QualityTarget:
    """For labels that are not paired. Outputs: the prompt's ease, and how sharply it tells strong models from weak."""

    def __init__(self, rows: Sequence[Row]) -> None:
        self._labels = labels = _Labels(rows, lambda answer: answer.quality)
        self.labelled = labels.labelled
        self.start = [0.0, 0.0]
        self._ability = labels.table(_abilities(labels) if len(labels.value) else labels.value)
        self._quality = labels.table(labels.value)

    def loss(self, outputs: Tensor, rows: Tensor) -> Tensor:
        log_odds = outputs[:, :1] + (1 + outputs[:, 1:]) * self._ability[rows]
        loss = functional.binary_cross_entropy_with_logits(log_odds, self._quality[rows], reduction="none")
        return (loss * self._labels.share[rows]).sum(1)


class TaskTarget:
    """Outputs: a score for each task."""

    def __init__(self, rows: Sequence[Row]) -> None:
        counts = Counter(row.task for row in rows if row.task and row.task != "other")
        self.tasks = sorted(counts) if len(counts) > 1 else []
        self._task = torch.tensor([self.tasks.index(row.task) if row.task in self.tasks else -1 for row in rows])
        self._weight = torch.tensor([(counts.total() / counts[task]) ** 0.5 for task in self.tasks])
        self.labelled = self._task >= 0
        self.start = [0.0] * len(self.tasks)

    def loss(self, outputs: Tensor, rows: Tensor) -> Tensor:
        return functional.cross_entropy(outputs, self._task[rows], self._weight, reduction="none")
