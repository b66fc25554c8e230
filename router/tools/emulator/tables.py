"""Step times looked up in measurements of real GPUs. docs/load-testing.md says where the tables come from.

Nothing here shares a formula with the router's own model, so a wrong formula there shows as an error.
"""

import csv
from bisect import bisect_left
from collections.abc import Iterable, Sequence
from functools import cache
from pathlib import Path
from typing import NamedTuple

from argus_files import read_text
from router.errors import ArgusError

_DECODE_FILE, _PREFILL_FILE = "aiconfigurator_decode_steps.csv.gz", "aiconfigurator_prefill.csv.gz"
_STEPS_FILE = "llmservingsim_steps.csv.gz"
# What the tables call each profile's GPU and model.
_AICONFIGURATOR = {
    "h100/8b": ("h100_sxm", "llama-3-8b"),
    "a100/8b": ("a100_sxm", "llama-3-8b"),
    "l40s/8b": ("l40s", "llama-3-8b"),
    "h100/30b": ("h100_sxm", "qwen3-30b-a3b"),
    "a100/30b": ("a100_sxm", "qwen3-30b-a3b"),
}
_LLMSERVINGSIM = {
    "rtx4090/8b": ("RTX4090", "meta-llama/Llama-3.1-8B"),
    "rtx-pro-6000/8b": ("RTXPRO6000", "meta-llama/Llama-3.1-8B"),
}


def _between(xs: Sequence[float], x: float) -> tuple[int, float]:
    """The segment that `x` is on, and how far along it. Beyond the last point, the last segment goes on."""
    index = min(max(bisect_left(xs, x), 1), len(xs) - 1) - 1
    return index, max((x - xs[index]) / (xs[index + 1] - xs[index]), 0.0)


class _Curve(NamedTuple):
    xs: Sequence[float]
    ys: Sequence[float]

    @classmethod
    def through(cls, points: Iterable[Sequence[float]]) -> "_Curve":
        xs, ys = zip(*sorted(map(tuple, points)), strict=True)
        return cls(xs, ys)

    def at(self, x: float) -> float:
        index, share = _between(self.xs, x)
        rise = self.ys[index + 1] - self.ys[index]
        return self.ys[index] + share * (rise if share <= 1 else max(rise, 0.0))


class _Surface:
    def __init__(self, points: Sequence[Sequence[float]]) -> None:
        self._xs = sorted({point[0] for point in points})
        self._curves = [_Curve.through(point[1:] for point in points if point[0] == x) for x in self._xs]

    def at(self, x: float, y: float) -> float:
        index, share = _between(self._xs, x)
        return (1 - share) * self._curves[index].at(y) + share * self._curves[index + 1].at(y)


class StepTable:
    """One model on one GPU, in milliseconds."""

    def __init__(self, decode: _Surface, prefill: _Surface) -> None:
        self._decode, self._prefill = decode, prefill

    def step_s(self, decoding: int, decoding_tokens: int, chunks: Sequence[tuple[int, int]]) -> float:
        """`decoding_tokens` is the context of all those decoding. A chunk is its tokens and those before it."""
        decode_ms = self._decode.at(decoding, decoding_tokens / decoding) if decoding else 0.0
        if not chunks:
            return decode_ms / 1000
        # All of a step's tokens pass through the weights together. Only attention is paid for each part.
        weights_ms = self._prefill.at(sum(tokens for tokens, _ in chunks) + decoding, 0)
        attention_ms = sum(self._prefill.at(tokens, before) - self._prefill.at(tokens, 0) for tokens, before in chunks)
        attention_ms += decode_ms - self._decode.at(decoding, 0) if decoding else 0.0
        return max(weights_ms + attention_ms, decode_ms) / 1000


def _rows(path: Path, names: tuple[str, str], *columns: str) -> list[tuple[float, ...]]:
    rows = csv.DictReader(read_text(path, ArgusError).split("\n"))
    return [tuple(float(row[name]) for name in columns) for row in rows if (row["gpu"], row["model"]) == names]


def _from_aiconfigurator(folder: Path, names: tuple[str, str]) -> StepTable:
    prompts = _rows(folder / _PREFILL_FILE, names, "tokens", "prefill_ms", "attention_ms")
    attention = _Curve.through([(0.0, 0.0), *((tokens, ms) for tokens, _, ms in prompts)])
    # A chunk costs what a prompt of its size does, but attends as the end of a longer one.
    chunks = [
        (tokens, before, ms - own_ms + attention.at(before + tokens) - attention.at(before))
        for tokens, ms, own_ms in prompts
        for before in attention.xs[:-1]
    ]
    return StepTable(
        _Surface(_rows(folder / _DECODE_FILE, names, "batch_size", "context", "step_ms")), _Surface(chunks)
    )


def _from_llmservingsim(folder: Path, names: tuple[str, str]) -> StepTable:
    steps = _rows(folder / _STEPS_FILE, names, "prefill_chunk", "kv_prefill", "n_decode", "kv_decode", "step_ms")
    decode = [(count, context, ms) for chunk, _, count, context, ms in steps if count and not chunk]
    prefill = [(chunk, before, ms) for chunk, before, count, _, ms in steps if chunk and not count]
    return StepTable(_Surface(decode), _Surface(prefill))


@cache
def read_table(folder: Path, profile: str) -> StepTable:
    try:
        if profile in _AICONFIGURATOR:
            table = _from_aiconfigurator(folder, _AICONFIGURATOR[profile])
        elif profile in _LLMSERVINGSIM:
            table = _from_llmservingsim(folder, _LLMSERVINGSIM[profile])
        else:
            raise ArgusError(
                f"{profile} has no measured timings; these do: {', '.join(_AICONFIGURATOR | _LLMSERVINGSIM)}"
            )
        table.step_s(1, 1, [(1, 1)])
    except (LookupError, ValueError, TypeError, ZeroDivisionError, csv.Error) as error:
        raise ArgusError(
            f"{folder}: the tables for {profile} lack a column or rows, or are damaged: {error!r}"
        ) from None
    return table
