"""LLMServingSim's runs of vLLM on real GPUs, and step times summed from its measured kernels."""

from collections.abc import Iterator, Mapping
from pathlib import Path

import msgspec
import numpy as np
from msgspec.structs import astuple

from benchmarks.datasets.files import DataError, Files, csv_bytes, matching, read_csv, read_json

_GPUS = "RTX4090", "RTXPRO6000"
_MODEL, _LAYERS = "meta-llama/Llama-3.1-8B", 32
# How often a step runs each kernel. The first kind's time depends on the step's tokens, the second's on its sequences.
_TOKEN_KERNELS = {
    "embedding": 1,
    "layernorm": 2 * _LAYERS,
    **dict.fromkeys(("qkv_proj", "rotary_emb", "o_proj", "gate_up_proj", "act_fn", "down_proj"), _LAYERS),
    "final_layernorm": 1,
}
_SEQUENCE_KERNELS = {"lm_head": 1, "sampler": 1}


class _Request(msgspec.Struct):
    request_id: str
    input_toks: int
    output_toks: int
    arrival_time: float
    queued_ts: float
    scheduled_ts: float
    first_token_ts: float
    last_token_ts: float


class _Gauges(msgspec.Struct):
    t: float
    prompt_throughput: float
    gen_throughput: float
    running: int
    waiting: int
    kv_cache_pct: float


class _Attention(msgspec.Struct):
    prefill_chunk: int
    kv_prefill: int
    n_decode: int
    kv_decode: int
    time_us: float


class _Kernel(msgspec.Struct):
    layer: str
    time_us: float
    tokens: int = 0
    sequences: int = 0


def _kernels_us(path: Path, calls: Mapping[str, int], sizes: list[int]) -> list[float]:
    """For each size, the time of all calls, interpolated between the sizes that were measured, and NaN beyond them."""
    measured, total = read_csv(path, _Kernel), np.zeros(len(sizes))
    for kernel, count in calls.items():
        points = sorted((one.tokens or one.sequences, one.time_us) for one in measured if one.layer == kernel)
        if not points:
            raise DataError(f"{path}: has no times for {kernel}")
        total += count * np.interp(
            sizes, [size for size, _ in points], [time_us for _, time_us in points], right=np.nan
        )
    return list(map(float, total))


def _steps(checkout: Path, gpu: str) -> Iterator[tuple[object, ...]]:
    folder = checkout / "profiler/perf" / gpu / _MODEL / "bf16/tp1"
    steps = read_csv(folder / "attention.csv", _Attention)
    tokens = [step.prefill_chunk + step.n_decode for step in steps]
    sequences = [bool(step.prefill_chunk) + step.n_decode for step in steps]
    dense = _kernels_us(folder / "dense.csv", _TOKEN_KERNELS, tokens)
    heads = _kernels_us(folder / "per_sequence.csv", _SEQUENCE_KERNELS, sequences)
    for step, dense_us, head_us in zip(steps, dense, heads, strict=True):
        if not np.isnan(step_us := _LAYERS * step.time_us + dense_us + head_us):
            yield *astuple(step)[:-1], round(step_us / 1000, 3), gpu, _MODEL


def build(checkout: Path) -> Files:
    requests, gauges = list[tuple[object, ...]](), list[tuple[object, ...]]()
    for path in matching(checkout, "bench/examples/*/*/vllm/requests.jsonl"):
        run = "/".join(path.parts[-4:-2])
        requests += [(*astuple(one), run) for one in read_json(path, _Request)]
        gauges += [(*astuple(one), run) for one in read_csv(path.with_name("timeseries.csv"), _Gauges)]
    yield "timings/llmservingsim_vllm_requests.csv.gz", csv_bytes((*_Request.__struct_fields__, "run"), requests)
    yield "timings/llmservingsim_vllm_timeseries.csv.gz", csv_bytes((*_Gauges.__struct_fields__, "run"), gauges)
    columns = *_Attention.__struct_fields__[:-1], "step_ms", "gpu", "model"
    yield "timings/llmservingsim_steps.csv.gz", csv_bytes(columns, (r for gpu in _GPUS for r in _steps(checkout, gpu)))
