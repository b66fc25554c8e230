"""Prefill and decode apart: Argus's choice for each request, against always and never splitting."""

import asyncio
from collections.abc import Callable, Sequence
from pathlib import Path
from random import Random
from statistics import fmean
from typing import Any

import click
import psutil
import uvloop

from benchmarks import peers
from benchmarks.common import out_option, save_result
from benchmarks.race.courses import scored
from benchmarks.suite.traffic import Traffic, capacity_per_s
from predictor.data import Row, encode_row
from router.scheduling.settings import ServiceClass
from router.tools.bench import workload
from router.tools.bench.generator import Target, generate
from router.tools.bench.results import Sample
from router.tools.bench.workload import Planned
from router.tools.demo.processes import Child, Children
from router.tools.emulator.profiles import parse_machines

MODEL = "llama-8b"
SERVER = f"a100/8b,model={MODEL}"
SERVERS = 4
TARGETS = ServiceClass(ttft_target_s=2.0, token_target_s=0.025)
_LONG_SHARE = 0.3
_LONG_TOKENS = 3000, 6000
_SPEEDUP = 2.0
_STREAM_INTERVAL = 16


class Mixed(Traffic):
    """Short questions, some of them about a long document."""

    def _vary(self, planned: Planned, draw: Random) -> Planned:
        tokens = draw.randint(*_LONG_TOKENS) if draw.random() < _LONG_SHARE else 50
        return planned._replace(
            messages=[{"role": "system", "content": workload.filler(tokens, draw)}, *planned.messages]
        )


def share_in_time(samples: Sequence[Sample], speedup: float = 1.0) -> float:
    ttft_s, token_s = (TARGETS.ttft_target_s or 0) / speedup, (TARGETS.token_target_s or 0) / speedup
    return fmean(not s.error and (s.ttft_s or 0) <= ttft_s and (s.token_s or 0) <= token_s for s in scored(samples))


def _argus(children: Children, urls: Sequence[str], roles: Sequence[str | None]) -> Child:
    targets = {name: getattr(TARGETS, name) / _SPEEDUP for name in ("ttft_target_s", "token_target_s")}
    backends = [{"url": url, "role": role} for url, role in zip(urls, roles, strict=True)]
    return children.router({"backends": backends, "classes": {"balanced": targets}}).wait_ready("/ready")


def _always_split(children: Children, urls: Sequence[str], prefill_servers: int) -> Child:
    roles = [word for at, url in enumerate(urls) for word in ("--prefill" if at < prefill_servers else "--decode", url)]
    return peers.start_vllm_router(children, "--policy=power_of_two", "--vllm-pd-disaggregation", *roles)


_ENTRIES: dict[str, Callable[[Children, Sequence[str]], Child]] = {
    "argus, all both": lambda children, urls: _argus(children, urls, ["both"] * SERVERS),
    "argus, 2 and 2": lambda children, urls: _argus(children, urls, ["prefill"] * 2 + ["decode"] * 2),
    "never: argus": lambda children, urls: _argus(children, urls, [None] * SERVERS),
    "always: vllm-router, 1 and 3": lambda children, urls: _always_split(children, urls, 1),
    "always: vllm-router, 2 and 2": lambda children, urls: _always_split(children, urls, 2),
}


def rate_at(load: float) -> float:
    return load * SERVERS * capacity_per_s(parse_machines([SERVER])[0], Mixed())


def _heat(load: float, seed: int, requests: int) -> dict[str, Any]:
    plan = Mixed(requests).plan(rate_at(load) * _SPEEDUP, seed)
    options = f"--speedup={_SPEEDUP}", f"--stream-interval={_STREAM_INTERVAL}"
    with Children() as children:
        rows = [Row(planned.messages[-1:], dict(planned.answers)) for planned in plan]
        answers = f"--answers={children.write('answers.jsonl', b''.join(map(encode_row, rows)).decode())}"
        pools = children.emulators([SERVER] * SERVERS * len(_ENTRIES), SERVERS * len(_ENTRIES), answers, *options)
        urls = [server["url"] for server in pools]
        targets = [
            Target(start(children, urls[number * SERVERS : (number + 1) * SERVERS]).url, MODEL)
            for number, start in enumerate(_ENTRIES.values())
        ]

        async def run() -> list[list[Sample]]:
            return await asyncio.gather(*(generate(target, plan) for target in targets))

        psutil.cpu_percent()
        in_time = {name: share_in_time(own, _SPEEDUP) for name, own in zip(_ENTRIES, uvloop.run(run()), strict=True)}
        return {"requests_per_s": rate_at(load), "cpu_percent": psutil.cpu_percent(), "in_time": in_time}


@click.command(help=__doc__)
@out_option
@click.option("--load", "loads", multiple=True, default=(0.4, 0.6, 0.8, 1.0))
@click.option("--seed", default=0)
@click.option("--requests", default=700)
def main(out: Path, loads: tuple[float, ...], seed: int, requests: int) -> None:
    for load in loads:
        save_result(out / "disaggregation.json", f"{load} {seed}", _heat(load, seed, requests))


if __name__ == "__main__":
    main()
