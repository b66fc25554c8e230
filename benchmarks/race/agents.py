"""Races of agents' sessions, and of a recorded conversation trace, on engines timed from measured tables."""

import asyncio
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from random import Random
from typing import Any, NamedTuple

import psutil
import uvloop

from benchmarks import envoy, peers
from benchmarks.common import data_file
from router.scheduling.settings import SchedulerSettings
from router.tools.bench import workload
from router.tools.bench.generator import Target, generate
from router.tools.bench.results import Run, Sample
from router.tools.bench.sessions import ClosedLoop, made_up_sessions, replayed_sessions
from router.tools.bench.traces import read_sessions, read_trace
from router.tools.demo.processes import Child, Children
from router.tools.emulator.profiles import parse_machines

_MODEL = "llama-8b"
_CONTEXT_TOKENS = 131_072
_SPEEDUP = 20.0
_STREAM_INTERVAL = 32
_CODING_SCALE = 1 / 3
_CODING_TURNS = 20
_LONGEST_CODING_TOKENS = 256_000
_EQUAL, _UNEQUAL = ("l40s/8b,count=2",), ("a100/8b", "l40s/8b,count=2")

Plan = Sequence[workload.Planned] | ClosedLoop


def _busy(agents: int, data: Path, draw: Random) -> Plan:
    return ClosedLoop(made_up_sessions(2 * agents, draw), agents).faster(_SPEEDUP)


def _coding(agents: int, data: Path, draw: Random) -> Plan:
    recorded = read_sessions(data_file(data, "traces/coding-sessions.jsonl.gz"))
    recorded = [one._replace(turns=one.turns[:_CODING_TURNS]) for one in recorded]
    fit = [s for s in recorded if max(len(turn.blocks()) for turn in s.turns) * s.block_tokens < _LONGEST_CODING_TOKENS]
    return ClosedLoop(replayed_sessions(draw.sample(fit, agents * 3 // 2), _CODING_SCALE), agents).faster(_SPEEDUP)


def _mooncake(rate: float, data: Path, draw: Random) -> Plan:
    whole = read_trace(data_file(data, "traces/mooncake_conversation.jsonl.gz"))
    trace = whole[(first := draw.randrange(len(whole) - 1000)) : first + 1000]
    scale = len(trace) / rate / (trace[-1].seconds - trace[0].seconds) / _SPEEDUP
    return workload.from_trace([one._replace(seconds=(one.seconds - trace[0].seconds) * scale) for one in trace], draw)


class Heat(NamedTuple):
    servers: tuple[str, ...]
    plan: Callable[[Path, Random], Plan]


HEATS = {
    **{f"busy agents, {count}": Heat(_EQUAL, partial(_busy, count)) for count in (12, 24, 48)},
    **{f"coding sessions, {count}": Heat(_UNEQUAL, partial(_coding, count)) for count in (32, 64, 128)},
    "mooncake": Heat(_UNEQUAL, partial(_mooncake, 1.0)),
}


def _argus(children: Children, backends: peers.Backends) -> Child:
    """Its two limits on waiting are in seconds, so they shrink as seconds do."""
    usual = SchedulerSettings()
    limits = {"max_hold_s": usual.max_hold_s / _SPEEDUP, "max_wait_s": usual.max_wait_s / _SPEEDUP}
    return children.router({"backends": backends.urls, "scheduler": limits}).wait_ready("/ready")


_RIVALS: dict[str, Callable[[Children, peers.Backends], Child]] = {
    "smg cache_aware": peers.ROUTERS["smg cache_aware"],
    "vllm-router cache_aware": peers.ROUTERS["vllm-router cache_aware"],
    "nginx by session": peers.nginx_by_session,
    "envoy by session": envoy.by_session,
}


def _figures(samples: list[Sample]) -> dict[str, Any]:
    """In the pool's own seconds."""
    summary = Run("", samples).summary()
    figures = {
        "cache_hits": summary["cache_hits"],
        "mean_s": summary["latency_s"]["mean"] * _SPEEDUP,
        "ttft_s": summary["ttft_s"]["mean"] * _SPEEDUP,
        "ttft_p99_s": summary["ttft_s"]["p99"] * _SPEEDUP,
        "errors": sum(summary["errors"].values()),
    }
    if "task_s" in summary:
        figures |= {"turns_per_s": summary["turns_per_s"] / _SPEEDUP, "task_p95_s": summary["task_s"]["p95"] * _SPEEDUP}
    return figures


def race(name: str, data: Path, seed: int) -> dict[str, Any]:
    """All contenders run at once, each on a pool of its own. Only the rivals get a session header, and weights."""
    heat, entries = HEATS[name], _RIVALS | {"argus": _argus}
    plan, timings = heat.plan(data, Random(seed)), data_file(data, "timings").resolve()
    servers = [f"{one},model={_MODEL},context={_CONTEXT_TOKENS},timings={timings}" for one in heat.servers]
    weights = [machine.speeds().kv_tokens for machine in parse_machines(servers)]
    options = f"--speedup={_SPEEDUP}", f"--stream-interval={_STREAM_INTERVAL}"
    with Children() as children:
        targets = []
        for entry, start in entries.items():
            urls = [one["url"] for one in children.emulators(servers, len(weights), *options)]
            url = start(children, peers.Backends(urls, _MODEL, weights)).url
            targets.append(Target(url, _MODEL, session_header=None if entry == "argus" else peers.SESSION_HEADER))

        async def run() -> list[list[Sample]]:
            return await asyncio.gather(*(generate(target, plan) for target in targets))

        psutil.cpu_percent()
        routers = dict(zip(entries, map(_figures, uvloop.run(run())), strict=True))
        return {"seed": seed, "speedup": _SPEEDUP, "cpu_percent": psutil.cpu_percent(), "routers": routers}
