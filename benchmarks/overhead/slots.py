"""The scheduler alone: whole slots from pricing to commitment, and how its cost grows with the pool."""

import statistics
import time
import tracemalloc
from random import Random
from typing import Any

from router.scheduling import Assignment, Slot
from router.scheduling.jobs import Candidate, Forecast, Job, ModelRoute, Outcome
from router.scheduling.policies import Argus
from router.scheduling.scheduler import Scheduler
from router.scheduling.settings import BUILT_IN_CLASSES, BackendSpec, SchedulerSettings
from router.scheduling.solver.iodcc import solve
from router.scheduling.solver.search import one_by_one, total_cost

_SEEDS = 9


class _Watched(Argus):
    def assign(self, slot: Slot) -> Assignment:
        self.slot, self.assignment = slot, super().assign(slot)
        return self.assignment


class _Pool:
    """Backends up to five times apart in speed, already holding two requests each."""

    def __init__(self, backends: int, seed: int, policy: Argus) -> None:
        self.draw = Random(seed)
        self.scheduler, learned = Scheduler(SchedulerSettings(), policy), {}
        for name in map(str, range(backends)):
            self.scheduler.backends.set(BackendSpec(name), 0.0)
            self.scheduler.backends.set_available(name, True)
            pace = self.draw.uniform(0.5, 2.5)
            speeds = [pace * usual * self.draw.uniform(0.7, 1.4) for usual in (0.01, 0.015, 3e-4, 2e-7, 1e-4, 1e-6)]
            learned[name] = {"speeds": speeds, "samples": 100}
        self.scheduler.backends.import_state({"version": 1, "backends": learned})
        for backend in self.scheduler.backends.by_name.values():
            backend.lift_slow_start()
        self._route = ModelRoute("m", tuple(Candidate(name, "m") for name in learned))
        self.submit(2 * backends)
        self.scheduler.schedule(0.0)

    def submit(self, count: int) -> list[Job]:
        jobs = []
        for _ in range(count):
            tokens, wants = (self.draw.lognormvariate(5.3, 0.8), self.draw.choice(list(BUILT_IN_CLASSES.values())))
            forecasts = {"m": Forecast(tokens, tokens, 2 * tokens)}
            jobs.append(Job(self._route, int(self.draw.lognormvariate(6, 1)), wants, forecasts))
            self.scheduler.submit(jobs[-1], 0.0)
        return jobs


def _slot(requests: int, backends: int, seed: int) -> dict[str, float]:
    pool = _Pool(backends, seed, policy := _Watched())
    pool.submit(requests)
    began = time.perf_counter()
    slot = pool.scheduler.open_slot(0.0)
    assert slot is not None
    deadline = time.perf_counter() + slot.settings.deadline_ms / 1000
    slot.solve(lambda: time.perf_counter() > deadline)
    pool.scheduler.close_slot(slot, 0.0)
    seconds, problem = time.perf_counter() - began, policy.slot.problem
    own = total_cost(problem, policy.assignment)
    patient = (SchedulerSettings(damping=one, max_iterations=40, deadline_ms=60_000) for one in (0.2, 0.5, 1.0))
    best = min(own, *(solve(problem, settings).cost for settings in patient))
    # Quality's part is the same on every backend here, and would only dilute the gap.
    constant = sum(one.request.quality_weight_s * (1 - one.by_group[0].quality) for one in slot.decisions)
    simple = total_cost(problem, one_by_one(problem))
    return {
        "ms": 1000 * seconds,
        "gap": (own - best) / (best - constant),
        "one_by_one_gap": (simple - best) / (best - constant),
    }


def slots() -> dict[str, Any]:
    figures = {}
    for requests, backends in (32, 10), (512, 64):
        runs = [_slot(requests, backends, seed) for seed in range(_SEEDS)]
        figures[f"{requests} x {backends}"] = {key: statistics.median(run[key] for run in runs) for key in runs[0]}
    return figures


def pool_growth() -> dict[str, Any]:
    figures = {}
    for backends in 10, 100, 1000:
        tracemalloc.start()
        pool = _Pool(backends, 0, Argus())
        kilobytes = tracemalloc.get_traced_memory()[0] / 1000
        tracemalloc.stop()
        began = time.perf_counter()
        for _ in range(100):
            [job] = pool.submit(1)
            pool.scheduler.schedule(0.0)
            pool.scheduler.finish(job, 0.0, Outcome.CANCELLED)
        placed = time.perf_counter()
        pool.scheduler.tick(0.25)
        tick_ms = 1000 * (time.perf_counter() - placed)
        figures[str(backends)] = {"lone_request_us": (placed - began) * 1e4, "tick_ms": tick_ms, "kilobytes": kilobytes}
    return figures
