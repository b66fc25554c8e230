"""Routers over HTTP. Each has one core; the clients and the backends share another."""

import asyncio
import itertools
import os
import statistics
import sys
import time
from collections.abc import Awaitable, Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import psutil
import uvloop

from benchmarks import peers
from benchmarks.overhead.clients import USUAL_CHARS, Visit, bodies, hammer, origin_of
from router.app.process import raise_file_limit
from router.http.client import Origin
from router.tools.demo.processes import Children, free_port

ROUTERS: dict[str, Callable[[Children, peers.Backends], Any]] = {
    "nginx": peers.nginx,
    "vllm-router": peers.ROUTERS["vllm-router power_of_two"],
    "vllm-router cache_aware": peers.ROUTERS["vllm-router cache_aware"],
    "smg cache_aware": peers.ROUTERS["smg cache_aware"],
    "litellm": peers.litellm,
    "argus least-requests": partial(peers.argus, policy="least-requests"),
    "argus": peers.argus,
}
_CORES = sorted(os.sched_getaffinity(0))
_ROUNDS = 7
_ROUND_S = 1.0


class Subject(NamedTuple):
    origin: Origin
    process: psutil.Process
    backend: Origin
    start_s: float
    streams: int
    """How many at once its cost an event is measured with. LiteLLM never catches up with more than a few."""

    def cpu_s(self) -> float:
        # Per-thread run times are exact; the process's own total counts in ticks of 10 ms.
        tasks = Path(f"/proc/{self.process.pid}/task").glob("*/schedstat")
        return sum(int(path.read_text().split()[0]) for path in tasks) / 1e9

    def megabytes(self) -> float:
        return self.process.memory_info().rss / 1e6

    def peak_megabytes(self) -> float:
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        return int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e6


Measure = Callable[[Subject], Awaitable[float]]
Figures = dict[str, dict[str, Any]]
"""By router and measure."""


@contextmanager
def subject(name: str, backends: int = 4) -> Iterator[Subject]:
    ports = list({free_port() for _ in range(2 * backends)})[:backends]
    with Children() as children:
        try:
            os.sched_setaffinity(0, _CORES[-1:])
            command = [sys.executable, "-m", "benchmarks.overhead.backend", *ports]
            url = children.start("backend", command, ports[-1]).wait_ready("/health").url
            os.sched_setaffinity(0, _CORES[:1])
            began = time.monotonic()
            router = ROUTERS[name](children, peers.Backends([f"http://127.0.0.1:{port}" for port in ports], "m"))
            start_s = time.monotonic() - began
            os.sched_setaffinity(0, _CORES[-1:])
            process, streams = psutil.Process(router.process.pid), 10 if name == "litellm" else 200
            yield Subject(origin_of(name, router.url), process, origin_of("", url), start_s, streams)
        finally:
            os.sched_setaffinity(0, _CORES)


async def _request_us(one: Subject, sent: Iterator[bytes], connections: int = 64) -> float:
    await hammer(one.origin, sent, connections, _ROUND_S / 4)
    before = one.cpu_s()
    count = len(await hammer(one.origin, sent, connections, _ROUND_S))
    return (one.cpu_s() - before) / count * 1e6


async def _added_ms(one: Subject, sent: Iterator[bytes]) -> float:
    direct, through = [statistics.median(await hammer(to, sent, 1, _ROUND_S / 4)) for to in (one.backend, one.origin)]
    return 1000 * (through - direct)


async def _open_streams(one: Subject, sent: Iterator[bytes], count: int, over_s: float) -> list[Visit]:
    visits = []
    for number in range(count):
        visits.append(Visit(one.origin, next(sent)))
        if number % (1 + count // 100) == 0:
            await asyncio.sleep(over_s / 100)
    return visits


async def _chunk_us(one: Subject, sent: Iterator[bytes]) -> float:
    visits = await _open_streams(one, sent, one.streams, 0.1)
    while not all(visit.events > 2 or visit.future.done() for visit in visits):
        await asyncio.sleep(0.1)
    before, events = one.cpu_s(), sum(visit.events for visit in visits)
    await asyncio.sleep(_ROUND_S)
    chunk_us = (one.cpu_s() - before) / max(sum(visit.events for visit in visits) - events, 1) * 1e6
    for visit in visits:
        visit.call.cancel()
    await asyncio.sleep(0.1)
    return chunk_us


def _in_turns(names: Sequence[str], measures: Mapping[str, Measure], backends: int = 4) -> Figures:
    """The routers take short turns, so that a machine whose speed drifts treats them alike. Gives the medians."""

    async def run(subjects: dict[str, Subject]) -> Figures:
        figures = {name: {"start_s": one.start_s} for name, one in subjects.items()}
        for key, measure in measures.items():
            rounds = [[await measure(one) for one in subjects.values()] for _ in range(_ROUNDS)]
            for name, values in zip(subjects, zip(*rounds, strict=True), strict=True):
                figures[name] |= {key: statistics.median(values), "megabytes": subjects[name].megabytes()}
        return figures

    with ExitStack() as stack:
        return uvloop.run(run({name: stack.enter_context(subject(name, backends)) for name in names}))


def costs(names: Sequence[str], data: Path) -> Figures:
    whole, streamed = bodies(data), bodies(data, stream=True, max_tokens=1000, seed=20)
    measures: dict[str, Measure] = {
        "request_us": partial(_request_us, sent=whole),
        "long_request_us": partial(_request_us, sent=bodies(data, 2000, messages=201), connections=8),
        "added_ms": partial(_added_ms, sent=whole),
        "chunk_us": partial(_chunk_us, sent=streamed),
    }
    return _in_turns(names, measures)


def growth(names: Sequence[str], data: Path) -> Figures:
    usual, long = (partial(_request_us, sent=bodies(data, chars)) for chars in (USUAL_CHARS, 10 * USUAL_CHARS))
    prompts = _in_turns(names, {"request_us": usual, "prompt x10: request_us": long})
    pool = _in_turns(names, {"request_us": usual}, backends=40)
    return {name: prompts[name] | {f"pool x10: {key}": value for key, value in pool[name].items()} for name in names}


def streams(names: Sequence[str], data: Path) -> Figures:
    """A router needs two files a stream, so the machine's limit may keep the count just under 10,000."""

    async def hold(one: Subject, count: int) -> dict[str, float]:
        visits = await _open_streams(
            one, bodies(data, stream=True, max_tokens=8, seed=2000 if count > 1000 else 300), count, count / 1200
        )
        everything, most_open, megabytes = asyncio.gather(*(visit.future for visit in visits)), 0, 0.0
        while not everything.done():
            most_open = max(most_open, sum(visit.events > 0 and not visit.future.done() for visit in visits))
            megabytes = max(megabytes, one.megabytes())
            await asyncio.sleep(0.5)
        failed = sum(not whole or visit.events < 10 for whole, visit in zip(everything.result(), visits, strict=True))
        return {"open_at_once": most_open, "failed": failed, "megabytes": megabytes}

    figures: Figures = {name: {} for name in names}
    for name, count in itertools.product(names, (1000, min(10_000, raise_file_limit() // 2 - 50))):
        with subject(name) as one:
            figures[name][str(count)] = uvloop.run(hold(one, count))
    return figures
