"""Three replicas against one router that sees everything, each before an emulated pool of its own."""

import asyncio
import time
from pathlib import Path
from statistics import fmean
from typing import Any

import click
import httpx
import uvloop

from benchmarks.common import data_option, out_option, save_result
from benchmarks.race.courses import COURSES, capacities, figures_of
from benchmarks.race.emulated import start_pools
from router.scheduling.settings import SchedulerSettings
from router.tools.bench.generator import Target, generate
from router.tools.bench.results import Sample
from router.tools.bench.workload import Planned
from router.tools.demo.processes import Children, free_port

_LOAD = 0.5
_SPEEDUP = 5.0
_BUDGET = 0.3
_REQUESTS = 2500
_TEAMS = {"one router": (1, False), "three replicas": (3, True), "three without Redis": (3, False)}


async def _drive(urls: list[str], plan: list[Planned]) -> tuple[list[Sample], float]:
    """Also the first backend's use of its capacity by all these routers, in the second half of the run."""
    runs = asyncio.gather(*(generate(Target(url, "auto"), plan[at :: len(urls)]) for at, url in enumerate(urls)))
    readings = []
    async with httpx.AsyncClient() as client:
        for _ in range(2):
            await asyncio.sleep(plan[-1].start_s / 2)
            replies = await asyncio.gather(*(client.get(f"{url}/argus/status") for url in urls))
            views = [one for reply in replies for one in reply.json()["backends"] if one["name"] == "a100-1"]
            readings.append((sum(one["used_s"] for one in views), time.monotonic()))
    (used_before, began), (used, ended) = readings
    samples = sorted((sample for run in await runs for sample in run), key=lambda sample: sample.start_s)
    return samples, (used - used_before) / (ended - began)


def compare(data: Path, seed: int, budget: float | None) -> dict[str, Any]:
    course = COURSES["unequal"]
    plan = course.plan(data, _LOAD * _SPEEDUP * sum(capacities(course, data).values()), seed, _REQUESTS)
    with Children() as children:
        port, urls = free_port(), []
        children.start("redis", ["redis-server", "--bind", "127.0.0.1", "--port", port, "--dir", children.folder])
        for (name, (count, shared)), pool in zip(
            _TEAMS.items(), start_pools(children, course, data, len(_TEAMS), _SPEEDUP), strict=True
        ):
            backends: list[dict[str, Any]] = [
                {"name": m.name, "url": url} for m, url in zip(course.machines, pool, strict=True)
            ]
            backends[0]["budget"] = budget
            replicas = {"redis_url": f"redis://127.0.0.1:{port}", "namespace": name} if shared else None
            # V is in seconds, so it shrinks as they do.
            scheduler = {"cost_weight": SchedulerSettings().cost_weight / _SPEEDUP}
            config = {"backends": backends, "replicas": replicas, "scheduler": scheduler}
            urls.append([children.router(config).wait_ready("/ready").url for _ in range(count)])

        async def run() -> list[tuple[list[Sample], float]]:
            return await asyncio.gather(*(_drive(team, plan) for team in urls))

        results = zip(_TEAMS, uvloop.run(run()), strict=True)
    return {name: figures_of(samples, _SPEEDUP) | {"capacity_used": used} for name, (samples, used) in results}


@click.command(help=__doc__)
@data_option
@out_option
@click.option("--seeds", default=2)
def main(data: Path, out: Path, seeds: int) -> None:
    for budget in None, _BUDGET:
        runs = [compare(data, seed, budget) for seed in range(seeds)]
        for team, figures in runs[0].items():
            means = {key: fmean(run[team][key] for run in runs) for key in figures}
            save_result(out / "replicas.json", f"{team}{', budget' * bool(budget)}", means)


if __name__ == "__main__":
    main()
