"""Step times summed from the vLLM kernels that NVIDIA measured for aiconfigurator, in bfloat16 on one GPU.

Norms, sampling and CPU time are left out, so the sums are lower bounds.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from importlib import import_module
from math import log
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.datasets.files import DataError, Files, csv_bytes


class _Model(NamedTuple):
    name: str
    layers: int
    kv_heads: int
    matrices: tuple[tuple[int, int], ...]
    """The outputs and inputs of each dense matrix in a layer."""
    head: tuple[int, int]
    experts: Mapping[str, object] = {}
    """What picks the model's expert layer out of the measurements."""


_LLAMA = _Model("llama-3-8b", 32, 8, ((6144, 4096), (4096, 4096), (28672, 4096), (4096, 14336)), (128256, 4096))
_QWEN_EXPERTS = {"hidden_size": 2048, "inter_size": 768, "topk": 8, "num_experts": 128}
_QWEN = _Model("qwen3-30b-a3b", 48, 4, ((5120, 2048), (2048, 4096)), (151936, 2048), _QWEN_EXPERTS)
# Each GPU's version of vLLM, and its models.
_GPUS = {
    "h100_sxm": ("0.24.0", (_LLAMA, _QWEN)),
    "a100_sxm": ("0.14.0", (_LLAMA, _QWEN)),
    "l40s": ("0.24.0", (_LLAMA,)),
}
_ATTENTION = {"num_heads": 32, "head_dim": 128, "attn_dtype": "bfloat16", "kv_cache_dtype": "bfloat16"}
_EXPERTS = {"moe_dtype": "bfloat16", "moe_tp_size": 1, "moe_ep_size": 1, "distribution": "power_law_1.01"}
_SHORTEST_TOKENS = 128
_EXTRAPOLATED_TOKENS = 32768, 65536, 131072

_Times = dict[tuple[int, ...], float]


def _read_parquet(path: Path) -> list[dict[str, Any]]:
    try:
        parquet = import_module("pyarrow.parquet")
    except ImportError as error:
        raise DataError(f"{path}: Parquet files need PyArrow: pip install pyarrow") from error
    try:
        return list(parquet.read_table(path).to_pylist())
    except (OSError, ValueError) as error:
        raise DataError(f"{path}: cannot be read: {error}") from error


def _times_ms(path: Path, keys: tuple[str, ...], wanted: Mapping[str, object]) -> _Times:
    """The fastest kernel's time by `keys`, among the rows that have the wanted values and no sliding window."""
    times: _Times = {}
    try:
        for row in _read_parquet(path):
            if not row.get("window_size") and all(row[column] == value for column, value in wanted.items()):
                key = tuple(row[column] for column in keys)
                times[key] = min(row["latency"], times.get(key, row["latency"]))
    except KeyError as error:
        raise DataError(f"{path}: has no column {error}") from error
    if not times:
        raise DataError(f"{path}: has no row with {dict(wanted)}")
    return dict(sorted(times.items()))


def _at(times: _Times, tokens: int) -> float:
    """Interpolated, and in proportion to the tokens beyond the last measurement."""
    sizes = [size for (size,) in times]
    return float(np.interp(tokens, sizes, list(times.values()))) * max(tokens / sizes[-1], 1)


class _Kernels:
    """One model's kernels on one GPU."""

    def __init__(self, folder: Path, version: str, model: _Model) -> None:
        def table(kind: str, name: str, *keys: str, **wanted: object) -> _Times:
            return _times_ms(folder / kind / "vllm" / version / f"{name}_perf.parquet", keys, wanted)

        self._model = model
        self._matrices = defaultdict[tuple[int, int], _Times](dict)
        for (outputs, inputs, tokens), ms in table("gemm", "gemm", "n", "k", "m", gemm_dtype="bfloat16").items():
            self._matrices[outputs, inputs][tokens,] = ms
        attention = {**_ATTENTION, "num_key_value_heads": model.kv_heads}
        self._decode = table("attention", "generation_attention", "batch_size", "step", **attention)
        self._prefill = table("attention", "context_attention", "isl", batch_size=1, **attention)
        self._experts = table("moe", "moe", "num_tokens", **_EXPERTS, **model.experts) if model.experts else None

    def _matrix_ms(self, shape: tuple[int, int], tokens: int) -> float:
        """The time of the nearest measured shape, scaled by the number of weights."""
        near = min(self._matrices, key=lambda one: abs(log(one[0] / shape[0])) + abs(log(one[1] / shape[1])))
        return _at(self._matrices[near], tokens) * shape[0] * shape[1] / (near[0] * near[1])

    def _weights_ms(self, tokens: int, sequences: int) -> float:
        layer_ms = sum(self._matrix_ms(shape, tokens) for shape in self._model.matrices)
        layer_ms += _at(self._experts, tokens) if self._experts else 0.0
        return self._model.layers * layer_ms + self._matrix_ms(self._model.head, sequences)

    def decode_steps(self) -> Iterator[tuple[int, int, float]]:
        for (batch, earlier_tokens), ms in self._decode.items():
            if (context := earlier_tokens + 1) >= _SHORTEST_TOKENS:
                yield batch, context, round(self._weights_ms(batch, batch) + self._model.layers * ms, 3)

    def prefills(self) -> Iterator[tuple[int, float, float, bool]]:
        """Beyond the longest measured prompt, attention grows with the square of the length."""
        attention = {tokens: ms for (tokens,), ms in self._prefill.items()}
        longest = max(attention)
        attention |= {
            size: attention[longest] * (size / longest) ** 2 for size in _EXTRAPOLATED_TOKENS if size > longest
        }
        for tokens, layer_ms in attention.items():
            if tokens >= _SHORTEST_TOKENS:
                ms = self._model.layers * layer_ms
                yield tokens, round(self._weights_ms(tokens, 1) + ms, 2), round(ms, 2), tokens > longest


def build(package: Path) -> Files:
    steps, prefills = list[tuple[object, ...]](), list[tuple[object, ...]]()
    for gpu, (version, models) in _GPUS.items():
        for model in models:
            kernels = _Kernels(package / "aiconfigurator_core/systems/data" / gpu, version, model)
            steps += [(*row, gpu, model.name) for row in kernels.decode_steps()]
            prefills += [(gpu, model.name, *row) for row in kernels.prefills()]
    step_columns = "batch_size", "context", "step_ms", "gpu", "model"
    yield "timings/aiconfigurator_decode_steps.csv.gz", csv_bytes(step_columns, steps)
    prefill_columns = "gpu", "model", "tokens", "prefill_ms", "attention_ms", "extrapolated"
    yield "timings/aiconfigurator_prefill.csv.gz", csv_bytes(prefill_columns, prefills)
