"""The LAS head as it is served, in numpy. `predictor.training.network` is the same function in torch.

It takes prompts in batches: at this size a call to numpy costs more than its arithmetic.
"""

from collections.abc import Mapping, Sequence
from itertools import accumulate

import numpy as np

from predictor.encoders import Array, Features, Ids

GRAM_BUCKETS = 1 << 14


def grams_of(ids: Ids) -> Ids:
    """The bucket of each token, then that of each pair of neighbours."""
    grams: Ids = np.concatenate((ids, ids[:-1] * 7919 + ids[1:] * 31 + 1)) & (GRAM_BUCKETS - 1)
    return grams


class Batch:
    """The features of several prompts, as arrays."""

    def __init__(self, features: Sequence[Features]) -> None:
        views, ids, cues = zip(*features, strict=True)
        self.views = np.array(views)
        self.cues = np.array(cues, np.float32)
        self.grams = grams_of(np.concatenate(ids))
        self.ends = list(accumulate(map(len, ids)))
        self.gram_scale = np.array([[(2 * len(own) - 1) ** -0.5] for own in ids], np.float32)

    def grams_at(self, index: int) -> Ids:
        start, end, pairs = self.ends[index - 1] if index else 0, self.ends[index], self.ends[-1]
        return np.concatenate((self.grams[start:end], self.grams[pairs + start : pairs + end - 1]))


class Head:
    """Squeeze the mean and the maximum into a gate, recalibrate every view with it, then regress."""

    def __init__(self, weights: Mapping[str, Array]) -> None:
        self.weights = {name: value.astype(np.float32) for name, value in weights.items()}
        self._centre, self._scale = self.weights["centre"], self.weights["scale"]
        self._squeeze, self._excite = self.weights["squeeze.weight"].T, self.weights["excite.weight"].T
        self._grams = self.weights["grams.weight"]
        self._hidden, self._hidden_bias = self.weights["hidden.weight"].T, self.weights["hidden.bias"]
        self._out, self._out_bias = self.weights["out.weight"].T, self.weights["out.bias"]

    @property
    def width(self) -> int:
        return int(self._centre.shape[1])

    def standardise(self, batch: Batch) -> Array:
        views: Array = (batch.views - self._centre) * self._scale
        return views

    def __call__(self, batch: Batch) -> tuple[Array, Array]:
        """The outputs, and the hidden layer that they come from."""
        views = self.standardise(batch)
        # 1 + tanh(x) is the paper's sigmoid, doubled so that an untrained gate changes nothing.
        views *= 1 + np.tanh(np.maximum((views[:, 0] + views[:, 1]).dot(self._squeeze), 0).dot(self._excite))[:, None]
        joined = np.concatenate((views.reshape(len(views), -1), self._gram_sums(batch), batch.cues), 1)
        hidden = np.maximum(joined.dot(self._hidden) + self._hidden_bias, 0)
        return hidden.dot(self._out) + self._out_bias, hidden

    def _gram_sums(self, batch: Batch) -> Array:
        vectors, (*seams, count) = self._grams.take(batch.grams, 0), batch.ends
        tokens, pairs = vectors[:count], vectors[count:]
        if seams:
            # These pairs straddle two prompts.
            pairs[[seam - 1 for seam in seams]] = 0
        tokens[:-1] += pairs
        sums: Array = np.add.reduceat(tokens, [0, *seams]) * batch.gram_scale
        return sums
