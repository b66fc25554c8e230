"""How good a predictor is."""

from collections.abc import Sequence
from math import exp, log
from statistics import fmean
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from predictor.data import Row
from predictor.errors import PredictorError
from predictor.prompt import Prompt
from predictor.serving import Predictor

_MOST_RANKED = 4000


class Scores(NamedTuple):
    """How well lengths were predicted."""

    answers: int
    mae: float
    mae_of_the_median: float
    kendall_tau: float
    """Within each model, then averaged: knowing which model is wordier earns nothing."""
    p90_coverage: float


class Pair(NamedTuple):
    """One prediction, and what came true."""

    model: str
    actual: float
    median: float
    p90: float


def kendall_tau(first: ArrayLike, second: ArrayLike) -> float:
    """Tau-b, on an even sample when there are thousands."""
    both = np.array([first, second], dtype=np.float32)
    both = both[:, :: 1 + both.shape[1] // _MOST_RANKED]
    a, b = (np.sign(values[:, None] - values).astype(np.int8) for values in both)
    return float((a * b).sum() / max(np.sqrt(float(np.count_nonzero(a)) * np.count_nonzero(b)), 1))


def forecast_pairs(predictor: Predictor, rows: Sequence[Row], model: str | None = None) -> list[Pair]:
    pairs = []
    for row in rows:
        estimate = predictor.predict(Prompt.from_request(row.request))
        for name, tokens in row.lengths.items():
            if model in (None, name) and not row.answers[name].censored:
                length = estimate.length(name)
                pairs.append(Pair(name, tokens, length.median, length.p90))
    if not pairs:
        raise PredictorError(f"no row has the length of an answer{f' by {model!r}' if model else ''}")
    return pairs


def score(pairs: Sequence[Pair]) -> Scores:
    by_model: dict[str, list[tuple[float, float]]] = {}
    for pair in pairs:
        by_model.setdefault(pair.model, []).append((pair.actual, pair.median))
    tables = [np.array(rows).T for rows in by_model.values()]
    return Scores(
        len(pairs),
        fmean(abs(pair.actual - pair.median) for pair in pairs),
        sum(float(np.abs(actual - np.median(actual)).sum()) for actual, _ in tables) / len(pairs),
        sum(kendall_tau(*table) * table.shape[1] for table in tables) / len(pairs),
        fmean(pair.actual <= pair.p90 for pair in pairs),
    )


def calls_to_close_half_the_gap(predictor: Predictor, rows: Sequence[Row], weak: str, strong: str) -> float:
    """The share of prompts that must go to `strong`, best predicted gain first. At random it is one half."""
    labelled = [
        (row, pair)
        for row in rows
        if None not in (pair := [row.answers[m].quality if m in row.answers else None for m in (weak, strong)])
    ]
    quality = np.array([pair for _, pair in labelled], dtype=np.float64).reshape(-1, 2)
    if not quality[:, 1].sum() > quality[:, 0].sum():
        raise PredictorError(f"the rows with a quality for both do not show {strong!r} above {weak!r}")
    means, gains = quality.mean(axis=0).clip(0.02, 0.98), []
    for row, _ in labelled:
        estimate = predictor.predict(Prompt.from_request(row.request))
        low, high = (1 / (1 + exp(-log(q / (1 - q)) - estimate.quality_shift(q))) for q in means)
        gains.append(high - low)
    closed = np.cumsum((quality[:, 1] - quality[:, 0])[np.argsort(gains)[::-1]])
    return float((np.argmax(closed >= closed[-1] / 2) + 1) / len(closed))
