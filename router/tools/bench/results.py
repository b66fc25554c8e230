"""What came of a run, its summary, and its file."""

from collections import Counter
from collections.abc import Mapping, Sequence
from math import inf
from pathlib import Path
from statistics import fmean
from typing import Any

import msgspec
import numpy as np

from argus_files import read_text, write_atomically
from router.errors import ArgusError

FORMAT_VERSION = 1


class Sample(msgspec.Struct, omit_defaults=True):
    """One request. Times count from its planned start, so a late generator cannot flatter a slow server."""

    start_s: float
    latency_s: float = 0.0
    ttft_s: float | None = None
    late_s: float = 0.0
    prompt_tokens: int = 0
    output_tokens: int = 0
    backend: str = ""
    model: str = ""
    quality: float | None = None
    error: str = ""
    cached_tokens: int | None = None
    session: int | None = None

    @property
    def token_s(self) -> float | None:
        if self.ttft_s is None or self.output_tokens < 2:
            return None
        return (self.latency_s - self.ttft_s) / (self.output_tokens - 1)


class Targets(msgspec.Struct):
    """What a request must meet to count as goodput."""

    ttft_s: float = 2.0
    token_s: float = 0.1


class Run(msgspec.Struct):
    """One workload against one endpoint or policy."""

    label: str
    samples: list[Sample]
    targets: Targets = msgspec.field(default_factory=Targets)
    prices: dict[str, float] = {}
    """Per million tokens, by backend or model."""
    date: str = ""
    workload: str = ""
    """In words."""

    @property
    def succeeded(self) -> list[Sample]:
        return [sample for sample in self.samples if not sample.error]

    def values(self, measure: str) -> list[float]:
        return [value for sample in self.succeeded if (value := getattr(sample, measure)) is not None]

    def summary(self) -> dict[str, Any]:
        good, targets = self.succeeded, self.targets
        began = min((sample.start_s for sample in self.samples), default=0.0)
        seconds = max((sample.start_s + sample.latency_s - began for sample in self.samples), default=0.0) or 1.0
        # An unstreamed answer meets the targets if it ends when a stream at the targets would.
        on_target = [
            s.latency_s <= targets.ttft_s + targets.token_s * s.output_tokens
            if s.ttft_s is None
            else s.ttft_s <= targets.ttft_s and (s.token_s or 0) <= targets.token_s
            for s in good
        ]
        names = sorted({sample.backend or sample.model for sample in good})
        return {
            "requests": len(self.samples),
            "errors": dict(Counter(sample.error for sample in self.samples if sample.error)),
            **{name: _spread(self.values(name)) for name in ("latency_s", "ttft_s", "token_s", "late_s")},
            "requests_per_s": len(good) / seconds,
            "tokens_per_s": sum(sample.output_tokens for sample in good) / seconds,
            "goodput_per_s": sum(on_target) / seconds,
            "cache_hits": _cache_hits(good),
            **_session_figures(self.samples),
            **_worth(good, self.prices),
            "backends": {name: self._share(name, good) for name in names},
        }

    def _share(self, name: str, good: list[Sample]) -> dict[str, float | None]:
        own = [sample for sample in good if (sample.backend or sample.model) == name]
        return {"share": len(own) / len(good), "latency_s": fmean(s.latency_s for s in own), **_worth(own, self.prices)}


def _spread(values: Sequence[float]) -> dict[str, float | None]:
    if not values:
        return dict.fromkeys(("mean", "p50", "p90", "p99"))
    p50, p90, p99 = np.percentile(values, [50, 90, 99]).tolist()
    return {"mean": fmean(values), "p50": p50, "p90": p90, "p99": p99}


def _cache_hits(samples: Sequence[Sample]) -> float | None:
    """The share of prompt tokens that were cached, if the servers say."""
    if all(sample.cached_tokens is None for sample in samples):
        return None
    return sum(sample.cached_tokens or 0 for sample in samples) / max(sum(s.prompt_tokens for s in samples), 1)


def _session_figures(samples: Sequence[Sample]) -> dict[str, Any]:
    spans: dict[int, tuple[float, float]] = {}
    for sample in samples:
        if sample.session is not None:
            began, ended = spans.get(sample.session, (inf, 0.0))
            spans[sample.session] = min(began, sample.start_s), max(ended, sample.start_s + sample.latency_s)
    if not spans:
        return {}
    # Turns are counted until the first agent has nothing left to do. After that, the load is no longer the one asked.
    last_began, last_ended = max(spans.values())
    busy_s = min((ended for _, ended in spans.values() if ended > last_began), default=last_ended)
    turns = sum(not sample.error and sample.start_s + sample.latency_s <= busy_s for sample in samples)
    task_s = [ended - began for began, ended in spans.values()]
    return {
        "turns_per_s": turns / (busy_s or 1),
        "task_s": {"mean": fmean(task_s), "p95": np.percentile(task_s, 95).item()},
    }


def _worth(samples: Sequence[Sample], prices: Mapping[str, float]) -> dict[str, float | None]:
    qualities = [sample.quality for sample in samples if sample.quality is not None]
    cost = sum(prices.get(s.backend, prices.get(s.model, 0)) * (s.prompt_tokens + s.output_tokens) for s in samples)
    return {"quality": fmean(qualities) if qualities else None, "cost": cost / 1e6 if prices else None}


def save_runs(runs: Sequence[Run], path: Path) -> None:
    fields = [msgspec.to_builtins(run) | {"summary": run.summary()} for run in runs]
    write_atomically(path, msgspec.json.encode({"version": FORMAT_VERSION, "runs": fields}))


def load_runs(path: Path) -> list[Run]:
    try:
        fields = msgspec.json.decode(read_text(path, ArgusError), type=dict[str, Any])
        if fields.get("version") != FORMAT_VERSION:
            raise ArgusError(f"{path}: has version {fields.get('version')}; this release reads {FORMAT_VERSION}")
        return msgspec.convert(fields.get("runs"), list[Run])
    except msgspec.DecodeError as error:
        raise ArgusError(f"{path}: is not the result of a run: {error}") from error
