"""The race on two real, unequal vLLM servers on the CPU. The routers take turns."""

from collections.abc import Iterator, Sequence
from functools import cache
from pathlib import Path
from random import Random
from typing import Any

import click
import uvloop

from benchmarks import peers
from benchmarks.common import prompt_rows
from benchmarks.race.courses import figures_of
from predictor.data import Row
from router.tools.bench import workload
from router.tools.bench.generator import Target, generate
from router.tools.demo import vllm
from router.tools.demo.processes import Child, Children

# Recorded lengths are divided by this, and forced, so that a turn takes seconds at a CPU's speed.
_SHORTER = 20
_TURN_S = 15.0
# Further flags for the server with few seats. Without bfloat16 instructions, a CPU is several times slower at it.
POOLS = {"real-precision": ("--dtype=bfloat16",), "real-seats": ()}


def start_servers(children: Children, flags: Sequence[str] = ()) -> list[Child]:
    vllm.install(click.echo)
    servers = [vllm.start(children, "small", *flags), vllm.start(children, "large")]
    return [server.wait_ready("/health", vllm.READY_S) for server in servers]


@cache
def _short_rows(data: Path) -> list[Row]:
    return [row for row in prompt_rows(data, "arena_hard", "mifeval") if row.held_out and len(str(row.messages)) < 170]


def short_plan(data: Path, count: int, rate: float, seed: int, mark: str) -> list[workload.Planned]:
    """`mark` opens every prompt, so that no turn finds another's prompts in the cache."""
    draw = Random(seed)
    return [
        one._replace(
            messages=[{"role": "user", "content": f"{mark} {one.messages[-1]['content']}"}],
            forced_tokens=min(2 + int(next(iter(one.answers.values())).tokens or 0) // _SHORTER, 40),
        )
        for one in workload.from_rows(_short_rows(data), workload.arrivals(count, rate, 1.0, draw), draw)
    ]


def capacity(server: Child, data: Path, count: int) -> float:
    """Requests a second, over the middle of a burst of several times its seats."""
    samples = uvloop.run(generate(Target(server.url, vllm.MODEL), short_plan(data, count, 1000.0, 99, server.url)))
    ends = sorted(sample.start_s + sample.latency_s for sample in samples)
    return (count * 3 // 4 - count // 5) / (ends[count * 3 // 4] - ends[count // 5])


def races(data: Path, flags: Sequence[str], loads: Sequence[float], seeds: Sequence[int]) -> Iterator[dict[str, Any]]:
    with Children() as children:
        servers = start_servers(children, flags)
        weights = [capacity(server, data, count) for server, count in zip(servers, (16, 64), strict=True)]
        backends = peers.Backends([server.url for server in servers], vllm.MODEL, weights)
        urls = {name: start(children, backends).url for name, start in peers.ROUTERS.items()}
        for seed in seeds:
            for load in loads:
                rate, routers = load * sum(weights), {}
                for turn, name in enumerate(Random(f"{seed} {load}").sample(list(urls), len(urls))):
                    plan = short_plan(data, int(rate * _TURN_S), rate, seed, f"{turn}{seed}{load}")
                    target = Target(urls[name], vllm.MODEL, peers.LITELLM_KEY if name == "litellm" else None)
                    routers[name] = figures_of(uvloop.run(generate(target, plan)))
                yield {"load": load, "seed": seed, "capacities": weights, "routers": routers}
