"""What the heads make of a request."""

from collections.abc import Sequence
from math import exp, log, log1p
from typing import Protocol

import numpy as np

from predictor.encoders import Features
from predictor.head import Batch, Head
from predictor.online import Base, Length, OnlineModel, Signs, correction_for, length_of
from predictor.store import Trained

_MIDDLE_QUALITY = 0.55


def _log_odds(share: float) -> float:
    return log(share / (1 - share))


class Owner(Protocol):
    """The predictor that made an estimate."""

    trained: Trained
    length_heads: list[Head]
    online: dict[str, OnlineModel]

    def _online_model(self, model: str) -> OnlineModel: ...


class Reading:
    """Prompts that arrived together. The length heads run at once, and each other head only if it is asked."""

    def __init__(self, owner: Owner, features: Sequence[Features]) -> None:
        self.owner = owner
        self.batch = batch = Batch(features)
        self._outputs: dict[str, list[list[float]]] = {}
        head, *others = owner.length_heads
        lengths, hidden = head(batch)
        if others:
            lengths = np.mean([lengths, *(other(batch)[0] for other in others)], 0)
        self.lengths: list[list[float]] = lengths.tolist()
        # The mean and the lines' openings, summed: a view each would make the online model three times dearer.
        views, lead = head.standardise(batch), [(1.0, log_median - 5.0) for log_median, _ in self.lengths]
        self.rows = np.concatenate((lead, batch.cues, hidden, views[:, 0] + views[:, 2]), 1, dtype=np.float32)

    def outputs(self, head: str, index: int) -> list[float]:
        """Empty if the predictor has no such head."""
        if head not in self._outputs:
            if head not in self.owner.trained.heads:
                return []
            self._outputs[head] = self.owner.trained.heads[head](self.batch)[0].tolist()
        return self._outputs[head][index]


class Estimate:
    """One request's predicted length, quality and task, for any model."""

    __slots__ = "_index", "_log_median", "_log_spread", "_reading", "late", "max_tokens", "owner", "signs"

    def __init__(self, reading: Reading, index: int, max_tokens: int | None, client: str) -> None:
        self.owner, self._reading, self._index = reading.owner, reading, index
        self.max_tokens = max_tokens
        self.late = False
        """The default predictor answered, because the contextual encoder did not in time."""
        self._log_median, spread = reading.lengths[index]
        self._log_spread = max(log1p(exp(min(spread, 30.0))) + self.owner.trained.manifest.log_p90_shift, 0.02)
        self.signs = Signs(reading.rows[index].copy(), reading.batch.grams_at(index), client)

    def base(self, model: str) -> Base:
        manifest = self.owner.trained.manifest
        offset = manifest.model_offsets.get(model, 0.0)
        return Base(self._log_median + offset, self._log_spread, manifest.log_mean_ratio)

    def length(self, model: str) -> Length:
        """Within `max_tokens`."""
        base = self.base(model)
        if (online := correction_for(model, self.owner.online)) is None:
            length = length_of(base.log_median, base.log_spread, exp(base.log_mean_ratio))
        else:
            length = online.length(base, self.signs, model)
        limit = self.max_tokens
        return length if limit is None else Length(*[min(tokens, limit) for tokens in length])

    def quality_shift(self, configured: float) -> float:
        """What this prompt adds to the log-odds of a good answer, from a model whose mean is `configured`.

        The gain head says how much more than usual a stronger model gains on this prompt, which spreads the models
        apart or draws them together. A predictor trained without pairs of labels has a quality head in its place.
        """
        configured = min(max(configured, 0.02), 0.98)
        if gain := self._reading.outputs("gain", self._index):
            quality = _MIDDLE_QUALITY + max(gain[0], 0.0) * (configured - _MIDDLE_QUALITY)
            return _log_odds(min(max(quality, 0.01), 0.99)) - _log_odds(configured)
        ease, discrimination = self._reading.outputs("quality", self._index) or (0.0, 0.0)
        return ease + discrimination * _log_odds(configured)

    @property
    def task(self) -> str:
        scores = self._reading.outputs("task", self._index)
        return self.owner.trained.manifest.tasks[scores.index(max(scores))] if scores else ""

    def forget_prompt(self) -> None:
        """Keep only what learning needs, for the long life of a stream."""
        del self._reading
