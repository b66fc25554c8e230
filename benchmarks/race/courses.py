"""The pools and their traffic. Every prompt is one that Argus's predictor was not trained on."""

from collections.abc import Mapping, Sequence
from functools import cache
from pathlib import Path
from random import Random
from typing import Any, NamedTuple

import msgspec

from benchmarks.common import prompt_rows
from benchmarks.prediction.shipped import trained_without_chat
from predictor.data import Row
from router.scheduling.policies import make_policy
from router.scheduling.scheduler import Scheduler
from router.scheduling.settings import SchedulerSettings
from router.tools.bench import workload
from router.tools.bench.results import Run, Sample
from router.tools.emulator.profiles import Machine, parse_machines
from router.tools.simulation import Clients, Simulation

LOADS = 0.3, 0.6, 0.9
WARM_UP_SHARE = 0.15

# By source, the model whose recorded answers an emulated model gives.
_ANSWERS = {
    "llama-8b": {
        "zeroeval": "Meta-Llama-3.1-8B-Instruct",
        "mifeval": "Meta-Llama-3.1-8B-Instruct-AWQ-INT4",
        "complexbench": "llama3_8b",
        "ru_arena": "meta-llama-3-8b-instruct",
        "mmlu_pro": "Meta-Llama-3.1-8B-Instruct",
    },
    "small": {
        "zeroeval": "gemma-2-2b-it",
        "mifeval": "Qwen2.5-3B-Instruct-GPTQ-Int4",
        "mmlu_pro": "Phi-3-mini-4k-instruct",
    },
    "large": {
        "zeroeval": "Meta-Llama-3.1-70B-Instruct",
        "mifeval": "Qwen2.5-32B-Instruct-GPTQ-Int4",
        "mmlu_pro": "Meta-Llama-3.1-70B-Instruct",
    },
}
_CHAT = {"small": {"arena_bench": "Mistral-7B-Instruct-v0.1"}, "large": {"arena_bench": "gpt-4-0314"}}
_MOST_ROWS_PER_SOURCE = 900


class Course(NamedTuple):
    servers: tuple[str, ...]
    requests: int
    prefixes: int = 0
    prefix_tokens: int = 0
    loads: tuple[float, ...] = LOADS
    max_tokens: int | None = None
    is_chat: bool = False
    """Its prompts are open-ended chat, and Argus gets a predictor that was trained without their source."""

    @property
    def machines(self) -> list[Machine]:
        return parse_machines(self.servers)

    def rows(self, data: Path) -> list[Row]:
        return _rows(data, tuple(sorted({machine.model for machine in self.machines})), self.is_chat)

    def predictor(self, data: Path) -> Path | None:
        return trained_without_chat(data) if self.is_chat else None

    def plan(self, data: Path, rate: float, seed: int, count: int | None = None) -> list[workload.Planned]:
        draw = Random(seed)
        plan = workload.from_rows(self.rows(data), workload.arrivals(count or self.requests, rate, 1.0, draw), draw)
        if self.max_tokens:
            plan = [one._replace(fields={"max_tokens": self.max_tokens}) for one in plan]
        return workload.with_shared_prefixes(plan, self.prefixes, self.prefix_tokens, draw) if self.prefixes else plan


_EDGE_AND_CLOUD = "agx-orin/3b-int4,model=small,count=6", "a100/70b-int4,model=large,link_ms=40"
_UNEQUAL = "a100/8b,model=llama-8b", "l40s/8b,model=llama-8b", "a10/8b,model=llama-8b,count=2"
_THROTTLED = "l40s/8b,model=llama-8b,throttle_s=100", "l40s/8b,model=llama-8b,count=2"
COURSES = {
    "unequal": Course(_UNEQUAL, 1500),
    "jetsons": Course(
        (
            "a100/8b,model=llama-8b,seats=64,link_ms=30",
            "l4/8b,model=llama-8b",
            "agx-orin/8b-int4,model=llama-8b,count=4",
        ),
        1500,
    ),
    "prefixes": Course(("l40s/8b,model=llama-8b,count=4",), 900, prefixes=200, prefix_tokens=3000),
    "picker": Course(_UNEQUAL, 1000, loads=(0.6,)),
    "throttled": Course(_THROTTLED, 1500, loads=(0.4,)),
    "throttled-capped": Course(_THROTTLED, 2400, max_tokens=1024, loads=(0.4,)),
    "edge-cloud": Course(_EDGE_AND_CLOUD, 1000),
    "edge-cloud-chat": Course(_EDGE_AND_CLOUD, 600, is_chat=True),
}


@cache
def _rows(data: Path, models: tuple[str, ...], is_chat: bool) -> list[Row]:
    rows, answers = [], _CHAT if is_chat else _ANSWERS
    for source in answers[models[0]]:
        names = {model: answers[model][source] for model in models}
        fit = [row for row in prompt_rows(data, source) if row.lengths.keys() >= set(names.values())]
        fit = [row for row in fit if is_chat or row.held_out]
        for row in Random(0).sample(fit, min(len(fit), _MOST_ROWS_PER_SOURCE)):
            rows.append(msgspec.structs.replace(row, answers={new: row.answers[old] for new, old in names.items()}))
    return rows


@cache
def capacities(course: Course, data: Path) -> Mapping[str, float]:
    """The requests a second that each server completes alone when it never runs out. Load is a share of their sum."""
    by_profile = {}
    for machine in {machine.profile: machine for machine in course.machines}.values():
        simulation = Simulation(Scheduler(SchedulerSettings(), make_policy("round-robin")), None, Clients())
        simulation.scheduler.backends.settings = SchedulerSettings(max_wait_s=1e6)
        simulation.add(msgspec.structs.replace(machine, throttle_s=0.0))
        ends = sorted(s.start_s + s.latency_s for s in simulation.run(course.plan(data, 1000.0, seed=99, count=2500)))
        by_profile[machine.profile] = 1500 / (ends[2000] - ends[500])
    return {machine.name: by_profile[machine.profile] for machine in course.machines}


def scored(samples: Sequence[Sample]) -> list[Sample]:
    """Without the first, which find every pool empty."""
    return list(samples[int(len(samples) * WARM_UP_SHARE) :])


def figures_of(samples: Sequence[Sample], speedup: float = 1.0) -> dict[str, Any]:
    """In the pool's own seconds."""
    summary = Run("", scored(samples)).summary()
    return {
        "mean_s": summary["latency_s"]["mean"] * speedup,
        "p99_s": summary["latency_s"]["p99"] * speedup,
        "ttft_s": summary["ttft_s"]["mean"] and summary["ttft_s"]["mean"] * speedup,
        "late_s": summary["late_s"]["p99"] * speedup,
        "quality": summary["quality"],
        "errors": sum(summary["errors"].values()),
    }
