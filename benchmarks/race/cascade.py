"""The cascade over HTTP, on short answers whose log-probabilities are on record."""

from math import exp
from pathlib import Path
from random import Random
from statistics import fmean
from typing import Any

import msgspec
import numpy as np
import uvloop

from benchmarks.common import data_file
from predictor.data import Row, encode_row, read_rows
from router.tools.bench import workload
from router.tools.bench.generator import Target, generate
from router.tools.demo.processes import Children

_SMALL, _LARGE = "llama3.1-8b", "llama3.1-70b"
_SERVERS = f"agx-orin/8b-int4,model={_SMALL},count=6", f"h100/70b-int4,model={_LARGE}"
_TASKS = "mmlu", "medmcqa", "triviaqa", "truthfulqa"
_SHARES = 0.2, 0.4
_REQUESTS = 500
_RATE = 250.0
_SPEEDUP = 50


def _threshold(rows: list[Row], share: float) -> float:
    """As an operator would set it for a task: from a sample of the small model's answers."""
    return exp(np.quantile([row.answers[_SMALL].confidence or 0.0 for row in rows], share))


def race(data: Path, seed: int) -> dict[str, Any]:
    """Thresholds come from each task's training rows, and the requests are a sample of its test rows."""
    rows, draw = read_rows([data_file(data, "evaluation-only/cascades.jsonl.gz")]), Random(seed)
    rows = [msgspec.structs.replace(row, answers={m: row.answers[m] for m in (_SMALL, _LARGE)}) for row in rows]
    parts = {(t, p): [row for row in rows if f":{t}-{p}" in str(row.id)] for t in _TASKS for p in ("train", "test")}
    classes = {f"{t}-{s}": {"cascade_below": _threshold(parts[t, "train"], s)} for t in _TASKS for s in _SHARES}
    results: dict[str, Any] = {}
    with Children() as children:
        answers = children.write("answers.jsonl", b"".join(map(encode_row, rows)).decode())
        servers = children.emulators(_SERVERS, 7, f"--answers={answers}", f"--speedup={_SPEEDUP}")
        backends = [{"url": one["url"], "tier": "edge" if one["model"] == _SMALL else "cloud"} for one in servers]
        url = children.router({"backends": backends, "classes": classes}).wait_ready("/ready").url
        for task in _TASKS:
            plan = workload.from_rows(parts[task, "test"], workload.arrivals(_REQUESTS, _RATE, 1.0, draw), draw)
            small, large = (fmean(one.answers[model].quality or 0.0 for one in plan) for model in (_SMALL, _LARGE))
            for share in _SHARES:
                target = Target(url, "auto", service_class=f"{task}-{share}", max_tokens=100, stream=False)
                samples = uvloop.run(generate(target, plan))
                calls, quality = fmean(s.model == _LARGE for s in samples), fmean(s.quality or 0.0 for s in samples)
                results[f"{task} {share}"] = {
                    "calls": calls,
                    "over_random": quality / (small + calls * (large - small)),
                }
    return results
