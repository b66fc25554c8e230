"""Races over real HTTP on emulated pools. All contenders run at once, each on a fresh pool of its own."""

import asyncio
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from threading import Lock
from typing import Any

import psutil
import uvloop

from benchmarks import envoy, peers
from benchmarks.race.courses import Course, capacities, figures_of
from predictor.data import encode_row
from router.scheduling.settings import SchedulerSettings
from router.tools.bench.generator import Target, generate
from router.tools.bench.results import Sample
from router.tools.demo.processes import Children, free_port

# Time runs faster, so that this many requests a second arrive. LiteLLM cannot carry that, and has its own heat.
WALL_RATE = 32.0
LITELLM_WALL_RATE = 8.0
_MOST_SPEEDUP = 8.0
_STREAM_INTERVAL = 16
_CLOUD_SHARES = 0.1, 0.2, 0.3, 0.4, 0.55, 0.75, 0.9
# A split that gives the cloud this many times its capacity takes minutes an answer, and shows nothing more.
_HOPELESS_LOAD = 1.85

Entry = Callable[[Children, Sequence[str], float], Target]
"""Starts a contender in front of these URLs, whose time runs so many times faster."""


def same_model_entries(course: Course, data: Path) -> dict[str, Entry]:
    model, weights = course.machines[0].model, list(capacities(course, data).values())

    def enter(name: str, children: Children, urls: Sequence[str], speedup: float) -> Target:
        url = peers.ROUTERS[name](children, peers.Backends(urls, model, weights)).url
        # A stream costs LiteLLM so much CPU that this, and not its routing, would decide its result.
        return Target(url, model, peers.LITELLM_KEY, stream=False) if name == "litellm" else Target(url, model)

    names = [name for name in peers.ROUTERS if name != "nginx weighted" or len(set(weights)) > 1]
    return {name: partial(enter, name) for name in names}


def throttled_entries(course: Course, data: Path) -> dict[str, Entry]:
    def without_moves(children: Children, urls: Sequence[str], speedup: float) -> Target:
        router = children.router({"backends": urls, "scheduler": {"move_answers": False}})
        return Target(router.wait_ready("/ready").url, course.machines[0].model)

    entries = same_model_entries(course, data)
    names = "nginx", "smg least_load", "vllm-router power_of_two", "argus"
    return {name: entries[name] for name in names} | {"argus without moves": without_moves}


def picker_entries(course: Course, data: Path) -> dict[str, Entry]:
    def picker(children: Children, urls: Sequence[str], speedup: float) -> Target:
        children.router({"backends": urls, "picker": {"port": (port := free_port())}}).wait_ready("/ready")
        return Target(envoy.with_picker(children, urls, port).wait_ready("/v1/models").url, course.machines[0].model)

    entries = same_model_entries(course, data)
    return {"nginx": entries["nginx"], "argus": entries["argus"], "argus picker": picker}


def edge_cloud_entries(course: Course, data: Path, load: float) -> dict[str, Entry]:
    tiers = [machine.spec.tier for machine in course.machines]

    def argus(
        class_name: str, children: Children, urls: Sequence[str], speedup: float, stream: bool = True, **settings: bool
    ) -> Target:
        backends = [{"url": url, "tier": tier} for url, tier in zip(urls, tiers, strict=True)]
        # The default δ is in seconds, so it shrinks as they do.
        config = {
            "backends": backends,
            "scheduler": {"quality_weight_s": SchedulerSettings().quality_weight_s / speedup, **settings},
            "predictor": {"path": (folder := course.predictor(data)) and str(folder)},
        }
        return Target(children.router(config).wait_ready("/ready").url, "auto", service_class=class_name, stream=stream)

    def split(share: float, children: Children, urls: Sequence[str], speedup: float) -> Target:
        groups = {tier: [url for url, own in zip(urls, tiers, strict=True) if own == tier] for tier in tiers}
        text = " ".join(peers.upstream(tier, own) for tier, own in groups.items())
        text += f' split_clients "$request_id" $tier {{ {max(100 * share, 0.01):.2f}% cloud; * edge; }}'
        return Target(peers.start_nginx(children, text, "$tier").url, "")

    rates = capacities(course, data).values()
    cloud_part = sum(rate for rate, tier in zip(rates, tiers, strict=True) if tier == "cloud") / sum(rates)
    shares = [share for share in _CLOUD_SHARES if share * load < _HOPELESS_LOAD * cloud_part]
    entries: dict[str, Entry] = {f"split {share}": partial(split, share) for share in shares}
    if load > 0.8:
        entries["unstreamed"] = partial(argus, "balanced", stream=False, escalate=False)
        entries["unstreamed, escalating"] = partial(argus, "balanced", stream=False)
    return entries | {f"argus {name}": partial(argus, name) for name in ("fast", "balanced", "best")}


def start_pools(children: Children, course: Course, data: Path, count: int, speedup: float) -> list[list[str]]:
    """The URLs of `count` copies of the course's pool."""
    answers = children.write("answers.jsonl", b"".join(map(encode_row, course.rows(data))).decode())
    options = f"--speedup={speedup}", f"--stream-interval={_STREAM_INTERVAL}", f"--answers={answers}"
    size = len(course.machines)
    servers = children.emulators(course.servers * count, size * count, *options)
    return [[one["url"] for one in servers[start : start + size]] for start in range(0, len(servers), size)]


def race(
    course: Course,
    entries: Mapping[str, Entry],
    data: Path,
    load: float,
    seed: int,
    wall_rate: float = WALL_RATE,
    sending: "Lock | None" = None,
) -> dict[str, Any]:
    """Races that share `sending` send one at a time, but may set up and wait for their last answers meanwhile."""
    rate = load * sum(capacities(course, data).values())
    speedup = min(max(wall_rate / rate, 1.0), _MOST_SPEEDUP)
    plan = course.plan(data, rate * speedup, seed)
    with Children() as children:
        pools = start_pools(children, course, data, len(entries), speedup)
        targets = [enter(children, urls, speedup) for enter, urls in zip(entries.values(), pools, strict=True)]

        async def run() -> tuple[list[list[Sample]], float]:
            with sending or nullcontext():
                psutil.cpu_percent()
                runs = asyncio.gather(*(generate(target, plan) for target in targets))
                await asyncio.sleep(plan[-1].start_s)
                cpu_percent = psutil.cpu_percent()
            return await runs, cpu_percent

        samples, cpu_percent = uvloop.run(run())
    routers = {name: figures_of(own, speedup) for name, own in zip(entries, samples, strict=True)}
    return {"load": load, "seed": seed, "speedup": speedup, "cpu_percent": cpu_percent, "routers": routers}
