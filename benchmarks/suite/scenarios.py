"""The suite's pools, their loads and what goes wrong in them."""

from collections.abc import Callable
from functools import partial
from random import Random
from typing import NamedTuple

from benchmarks.suite.traffic import Traffic
from router.scheduling.settings import BUILT_IN_CLASSES, ServiceClass
from router.tools.emulator.profiles import parse_machines
from router.tools.simulation import Simulation

Disturbance = Callable[[Simulation, float, Random], None]
"""Schedules events in a simulation, given how many seconds its arrivals last."""


class Scenario(NamedTuple):
    servers: tuple[str, ...]
    load: float
    """Arrivals, as a share of the servers' summed capacity."""
    traffic: Traffic = Traffic()
    streaming: bool = True
    metrics: bool = True
    routers: int = 1
    share_load: bool = True
    service_class: ServiceClass = BUILT_IN_CLASSES["balanced"]
    every_tenth: ServiceClass | None = None
    disturbance: Disturbance | None = None
    agents: int = 0
    """If set, this many run sessions in a closed loop, and `load` and `traffic` are not used."""


def _set_slowdown(simulation: Simulation, at_s: float, slowdown: float, server: int = 0) -> None:
    engine = list(simulation.servers.values())[server].engine
    simulation.at(at_s, partial(setattr, engine, "slowdown", slowdown))


def _slow_between(slowdown: float, start: float, end: float) -> Disturbance:
    """The first server is slow for that part of the run."""

    def disturb(simulation: Simulation, seconds: float, _: Random) -> None:
        _set_slowdown(simulation, start * seconds, slowdown)
        _set_slowdown(simulation, end * seconds, 1.0)

    return disturb


def _noise(simulation: Simulation, seconds: float, draw: Random) -> None:
    """Every server's pace wavers, and now and then it stalls for about a second, as on a shared machine."""
    for server in range(len(simulation.servers)):
        for fifth in range(round(5 * seconds)):
            slowdown = 50.0 if draw.random() < 0.005 else draw.lognormvariate(0, 0.3)
            _set_slowdown(simulation, fifth / 5, slowdown, server)
        _set_slowdown(simulation, seconds + 1, 1.0, server)


def _outage(simulation: Simulation, seconds: float, _: Random) -> None:
    """The first server is left out for a while, and is slow for two seconds when it returns."""
    name = next(iter(simulation.servers))
    for share, available in (0.2, False), (0.5, True):
        simulation.at(share * seconds, partial(simulation.scheduler.backends.set_available, name, available))
    _set_slowdown(simulation, 0.5 * seconds, 10.0)
    _set_slowdown(simulation, 0.5 * seconds + 2, 1.0)


def _scale_up(simulation: Simulation, seconds: float, _: Random) -> None:
    for machine in parse_machines(["l4/8b,name=added,count=3"]):
        simulation.at(0.3 * seconds, partial(simulation.add, machine))


_UNEQUAL = "a100/8b", "l40s/8b", "a10/8b,count=2"
_JETSONS = "a100/8b,seats=32,link_ms=30", "l4/8b,seats=32", "agx-orin/8b-int4,count=3,quality=0.8"
_FEW_SEATS = "h100/8b,seats=16", "a100/8b,seats=32", "l4/8b,seats=8,count=2"
_SMALL_CACHES = "a100/8b,kv_tokens=24000", "l40s/8b,kv_tokens=24000", "a10/8b,kv_tokens=12000"
_TWO = "a100/8b,seats=64", "l40s/8b,seats=64"
_EQUAL = ("l40s/8b,count=4",)
_EDGE_AND_CLOUD = "agx-orin/3b-int4,count=4", "a100/70b-int4,link_ms=40,seats=48"
# For sessions of a quarter of the usual size.
_AGENTS_EQUAL = ("l40s/8b,count=2,kv_tokens=49000,context=32768",)
_AGENTS_UNEQUAL = "a100/8b,kv_tokens=100000,context=32768", *_AGENTS_EQUAL
_MANY = Traffic(1500)
_AT_ONCE = Traffic(400, batch_s=1e9)
_PREFIXES = Traffic(700, document_tokens=50, prefixes=100, prefix_tokens=3000)

SCENARIOS = {
    "unequal, light": Scenario(_UNEQUAL, 0.25, Traffic(800)),
    "unequal, heavy": Scenario(_UNEQUAL, 0.85, Traffic(2500)),
    "unequal, unstreamed": Scenario(_UNEQUAL, 0.6, _MANY, streaming=False),
    "unequal, bursty": Scenario(_UNEQUAL, 0.6, Traffic(1500, burstiness=4)),
    "unequal, batches": Scenario(_UNEQUAL, 0.6, Traffic(1500, batch_s=2)),
    "long prompts": Scenario(_UNEQUAL, 0.75, Traffic(800, document_tokens=2000)),
    "jetsons, medium": Scenario(_JETSONS, 0.6),
    "jetsons, heavy": Scenario(_JETSONS, 0.9, Traffic(1000)),
    "jetsons, batches": Scenario(_JETSONS, 0.8, Traffic(800, batch_s=4)),
    "edge and cloud": Scenario(_EDGE_AND_CLOUD, 0.7),
    "few seats": Scenario(_FEW_SEATS, 0.85, _MANY),
    "few seats, no metrics": Scenario(_FEW_SEATS, 0.8, Traffic(1000), metrics=False),
    "few seats, unstreamed": Scenario(_FEW_SEATS, 0.8, Traffic(1000), streaming=False),
    "few seats, neither": Scenario(_FEW_SEATS, 0.8, Traffic(1000), streaming=False, metrics=False),
    "small caches": Scenario(_SMALL_CACHES, 0.85, Traffic(1000)),
    "small caches, long prompts": Scenario(_SMALL_CACHES, 0.95, Traffic(600, document_tokens=1500)),
    "shared prefixes": Scenario(_EQUAL, 0.6, _PREFIXES),
    "shared prefixes, small caches": Scenario(("l40s/8b,count=4,kv_tokens=50000",), 0.85, _PREFIXES),
    "first burst": Scenario(("l4/8b,count=2", "h100/8b"), 1.0, _AT_ONCE),
    "first burst, few seats": Scenario(_FEW_SEATS, 1.0, _AT_ONCE),
    "first burst, unstreamed": Scenario(_UNEQUAL, 1.0, _AT_ONCE, streaming=False),
    "throttled": Scenario(_TWO, 0.2, Traffic(700), disturbance=_slow_between(5, 0.2, 0.5)),
    "throttled, unstreamed": Scenario(_TWO, 0.2, Traffic(700), streaming=False, disturbance=_slow_between(5, 0.2, 0.5)),
    "hung": Scenario(_TWO, 0.25, disturbance=_slow_between(1000, 0.3, 0.32)),
    "slow to warm up": Scenario(_TWO, 0.1, Traffic(250), disturbance=_slow_between(100, 0.0, 0.03)),
    "noisy": Scenario(("a100/8b,seats=32", "l40s/8b,seats=8", "a10/8b,seats=32"), 0.6, disturbance=_noise),
    "outage": Scenario(("l40s/8b,count=3",), 0.5, _MANY, disturbance=_outage),
    "scale up": Scenario(("l4/8b,count=2",), 0.9, disturbance=_scale_up),
    "budget": Scenario(("h100/8b,seats=32,budget=0.3", "l40s/8b,seats=64,count=2"), 0.4, Traffic(1000)),
    "targets": Scenario(_UNEQUAL, 0.5, _MANY, service_class=ServiceClass(ttft_target_s=0.3, token_target_s=0.03)),
    "mixed targets": Scenario(_UNEQUAL, 0.6, _MANY, every_tenth=ServiceClass(token_target_s=0.02)),
    "replicas": Scenario(_JETSONS, 0.85, Traffic(800), routers=3),
    "agents, light": Scenario(_AGENTS_EQUAL, 0, agents=12),
    "agents, crowded": Scenario(_AGENTS_EQUAL, 0, agents=24),
    "agents, swamped": Scenario(_AGENTS_EQUAL, 0, agents=72),
    "agents, unequal": Scenario(_AGENTS_UNEQUAL, 0, agents=24),
    "agents, replicas": Scenario(_AGENTS_EQUAL, 0, agents=24, routers=3),
    "another router": Scenario(_JETSONS, 0.7, Traffic(800), routers=2, share_load=False),
}
