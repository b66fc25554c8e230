"""How long the events of ten steady streams take from the backend to the client, while something else happens."""

import asyncio
import itertools
import multiprocessing
import os
import re
import time
from collections.abc import Awaitable, Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import uvloop

from benchmarks.overhead.clients import Visit, bodies
from benchmarks.overhead.serving import Figures, subject
from router.http.client import Origin

Disturbance = Callable[[Origin], Awaitable[object]]

_SENT_AT = re.compile(rb'"@([\d.]+)"')


def pauses(names: Sequence[str], data: Path) -> Figures:
    small, huge = bodies(data), next(bodies(data, 10_000_000))
    disturbances: dict[str, tuple[int, float, Disturbance]] = {
        "idle": (64, 0.5, lambda _: asyncio.sleep(0)),
        "burst": (64, 0.5, lambda to: asyncio.gather(*(Visit(to, next(small)).future for _ in range(512)))),
        "large_prompt": (64, 0.5, lambda to: Visit(to, huge).future),
        "learning": (64, 0.005, lambda to: Visit(to, next(small)).future),
        "scrape": (100, 0.5, lambda to: to.fetch(b"/metrics", 10)),
    }
    figures: Figures = {name: {} for name in names}
    for name, (label, (backends, every_s, disturb)) in itertools.product(names, disturbances.items()):
        with subject(name, backends) as one, disturbing(disturb, one.origin, every_s):
            figures[name][label] = uvloop.run(delays_ms(one.origin, data))
    return figures


@contextmanager
def disturbing(disturb: Disturbance, origin: Origin, every_s: float, after_s: float = 0.0) -> Iterator[None]:
    """In a process of its own, which gives way to the one that times the streams."""

    async def repeat() -> None:
        os.nice(19)
        await asyncio.sleep(after_s)
        while True:
            await asyncio.gather(disturb(origin), asyncio.sleep(every_s))

    other = multiprocessing.get_context("fork").Process(target=lambda: uvloop.run(repeat()))
    other.start()
    try:
        yield
        if not other.is_alive():
            raise RuntimeError("the disturbance failed")
    finally:
        other.kill()
        other.join()


async def delays_ms(origin: Origin, data: Path, seconds: float = 5.0) -> dict[str, float]:
    sent, delays_s = bodies(data, stream=True, max_tokens=5000, seed=10), list[float]()

    def note(chunk: bytes) -> None:
        delays_s.extend(time.monotonic() - float(at) for at in _SENT_AT.findall(chunk))

    visits = [Visit(origin, next(sent), note) for _ in range(10)]
    await asyncio.sleep(1)
    delays_s.clear()
    await asyncio.sleep(seconds)
    if any(visit.future.done() for visit in visits):
        raise RuntimeError("a steady stream was lost")
    for visit in visits:
        visit.call.cancel()
    return {"p99": 1000 * float(np.percentile(delays_s, 99)), "max": 1000 * max(delays_s)}
