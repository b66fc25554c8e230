"""What each part of the scheduler adds, in simulation."""

from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import Any

from benchmarks.race.courses import COURSES, capacities, figures_of
from predictor import Predictor
from router.scheduling.policies import make_policy
from router.scheduling.scheduler import Scheduler
from router.scheduling.settings import SchedulerSettings
from router.tools.simulation import Clients, Lengths, Simulation

_LOAD = 0.9
# Poisson arrivals make slots of one. The solver is tested on requests that come in batches this far apart.
_BATCH_S = 2.0
_PATIENT_MS = 60_000

_VARIANTS: dict[str, tuple[Lengths, bool, SchedulerSettings]] = {
    "constant lengths": ("constant", False, SchedulerSettings()),
    "predicted lengths": ("predicted", False, SchedulerSettings()),
    "predicted lengths, no moves": ("predicted", False, SchedulerSettings(move_answers=False)),
    "true lengths": ("true", False, SchedulerSettings()),
    "batches, one by one": ("predicted", True, SchedulerSettings(max_iterations=0)),
    "batches, HiGHS undamped": ("predicted", True, SchedulerSettings(damping=1.0, deadline_ms=_PATIENT_MS)),
    "batches, HiGHS damped": ("predicted", True, SchedulerSettings(deadline_ms=_PATIENT_MS)),
}


def _of_course(data: Path, seeds: int, name: str) -> dict[str, Any]:
    predictor, course, table = Predictor.load(), COURSES[name], {}
    plans = [course.plan(data, _LOAD * sum(capacities(course, data).values()), seed) for seed in range(seeds)]
    for variant, (lengths, batched, settings) in _VARIANTS.items():
        runs = []
        for plan in plans:
            predictor.online.clear()
            simulation = Simulation(Scheduler(settings, make_policy("argus")), predictor, Clients(lengths=lengths))
            for machine in course.machines:
                simulation.add(machine)
            sent = [one._replace(start_s=one.start_s // _BATCH_S * _BATCH_S) for one in plan] if batched else plan
            runs.append(figures_of(simulation.run(sent)))
        table[variant] = {key: fmean(run[key] for run in runs) for key in ("mean_s", "p99_s", "quality")}
    return table


def ablations(data: Path, seeds: int) -> dict[str, Any]:
    names = "unequal", "edge-cloud"
    with ProcessPoolExecutor() as processes:
        return dict(zip(names, processes.map(partial(_of_course, data, seeds), names), strict=True))
