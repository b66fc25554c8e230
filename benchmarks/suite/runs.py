"""Running one scenario and scoring it."""

from functools import cache
from itertools import cycle
from random import Random
from statistics import fmean
from typing import NamedTuple

import numpy as np

from benchmarks.suite.scenarios import SCENARIOS
from benchmarks.suite.traffic import capacity_per_s
from predictor import Predictor
from router.scheduling.policies import make_policy
from router.scheduling.scheduler import Scheduler
from router.scheduling.settings import SchedulerSettings, ServiceClass
from router.tools.bench.results import Sample
from router.tools.bench.sessions import ClosedLoop, made_up_sessions
from router.tools.bench.workload import Planned
from router.tools.emulator.profiles import parse_machines
from router.tools.simulation import Clients, Simulation

# A solver's deadline would make the results depend on the speed of the machine.
_SETTINGS = SchedulerSettings(deadline_ms=60_000)
_MISSED_TARGET_WEIGHT = 10.0

_predictor = cache(Predictor.load)


class Score(NamedTuple):
    """In seconds. A request's cost is its latency, plus what its class loses by a lesser model or a missed target."""

    mean_s: float
    p99_s: float
    ttft_s: float


@cache
def _plan(name: str, seed: int) -> list[Planned] | ClosedLoop:
    scenario = SCENARIOS[name]
    if scenario.agents:
        return ClosedLoop(made_up_sessions(2 * scenario.agents, Random(seed), scale=0.25), scenario.agents)
    capacity = sum(capacity_per_s(machine, scenario.traffic) for machine in parse_machines(scenario.servers))
    return scenario.traffic.plan(scenario.load * capacity, seed)


def simulate(name: str, seed: int, policy: str = "argus") -> list[Sample]:
    scenario, plan, predictor = SCENARIOS[name], _plan(name, seed), _predictor()
    predictor.online.clear()
    first, *others = (Scheduler(_SETTINGS, make_policy(policy, seed)) for _ in range(scenario.routers))
    simulation = Simulation(
        first, predictor, Clients(scenario.service_class, scenario.streaming, every_tenth=scenario.every_tenth)
    )
    simulation.schedulers += others
    simulation.serve_metrics, simulation.share_load = scenario.metrics, scenario.share_load
    for machine in parse_machines(scenario.servers):
        simulation.add(machine)
    if scenario.disturbance is not None and isinstance(plan, list):
        scenario.disturbance(simulation, plan[-1].start_s, Random(seed))
    return simulation.run(plan)


def _cost_s(sample: Sample, wants: ServiceClass, quality_lost: dict[str, float]) -> float:
    missed_s = max((sample.ttft_s or 0.0) - (wants.ttft_target_s or np.inf), 0.0)
    missed_s += sample.output_tokens * max((sample.token_s or 0.0) - (wants.token_target_s or np.inf), 0.0)
    lost_s = _SETTINGS.quality_weight_s * quality_lost.get(sample.backend, 0.0)
    return sample.latency_s + lost_s + _MISSED_TARGET_WEIGHT * missed_s


def score(name: str, seed: int, policy: str = "argus") -> Score:
    scenario, samples = SCENARIOS[name], simulate(name, seed, policy)
    quality = {machine.name: machine.spec.quality_for("") for machine in parse_machines(scenario.servers)}
    quality_lost = {backend: max(quality.values()) - own for backend, own in quality.items()}
    classes = [scenario.every_tenth or scenario.service_class, *[scenario.service_class] * 9]
    costs = [_cost_s(sample, wants, quality_lost) for sample, wants in zip(samples, cycle(classes))]
    ttft_s = fmean(sample.latency_s if sample.ttft_s is None else sample.ttft_s for sample in samples)
    return Score(fmean(costs), float(np.percentile(costs, 99)), ttft_s)
