"""The GPU time that scaling by `argus_backends_needed` saves against a pool sized for the peak, in simulation."""

from collections import deque
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from random import Random
from statistics import fmean
from typing import Any

import click

from benchmarks.common import data_file, data_option, out_option, save_result
from router.scheduling.policies import make_policy
from router.scheduling.scheduler import Scheduler
from router.scheduling.settings import SchedulerSettings, ServiceClass
from router.tools.bench import workload
from router.tools.bench.results import Sample
from router.tools.bench.traces import read_trace
from router.tools.emulator.profiles import parse_machines
from router.tools.simulation import Clients, Simulation

_SERVER = "l4/8b-int4,context=65536"
_TARGETS = ServiceClass(ttft_target_s=2.0, token_target_s=0.05)
_START_UP_S = 120.0
# As a HorizontalPodAutoscaler: it looks this often, and scales down to the most that was needed within the window.
_LOOK_S = 15.0
_WINDOW_S = 300.0
_MOST_SERVERS = 16
# The traces hold the busiest half hour of a day. With `--day`, they are thinned to these shares by turns.
_DAY = 0.25, 0.25, 0.5, 1.0, 1.0, 0.5


class _Autoscaler:
    """A server is paid for from when it is ordered until its last answer ends."""

    def __init__(self, simulation: Simulation, first: int, is_fixed: bool, until_s: float) -> None:
        self.gpu_s, self.most = 0.0, first
        self._simulation, self._is_fixed, self._until_s = simulation, is_fixed, until_s
        self._serving: list[str] = []
        self._starting = 0
        self._wanted = deque([first], maxlen=round(_WINDOW_S / _LOOK_S))
        for _ in range(first):
            self._join()
        simulation.at(_LOOK_S, self._look)

    def _join(self, was_ordered: bool = False) -> None:
        self._starting -= was_ordered
        self._serving.append(name := f"gpu-{len(self._simulation.servers)}")
        self._simulation.add(parse_machines([f"{_SERVER},name={name}"])[0])

    def _look(self) -> None:
        simulation = self._simulation
        leaving = sum(bool(one.engine.running) for name, one in simulation.servers.items() if name not in self._serving)
        self.gpu_s += _LOOK_S * (len(self._serving) + self._starting + leaving)
        if not self._is_fixed:
            self._wanted.append(min(max(simulation.scheduler.backends_needed()["cloud"], 1), _MOST_SERVERS))
        self.most = max(self.most, *self._wanted)
        while len(self._serving) + self._starting < self._wanted[-1]:
            self._starting += 1
            simulation.at(simulation.now + _START_UP_S, partial(self._join, was_ordered=True))
        while len(self._serving) > max(self._wanted):
            simulation.scheduler.backends.set_available(self._serving.pop(), False)
        if simulation.now < self._until_s:
            simulation.at(simulation.now + _LOOK_S, self._look)


def _is_in_time(sample: Sample) -> bool:
    is_prompt = (sample.ttft_s or 0) <= (_TARGETS.ttft_target_s or 0)
    return not sample.error and is_prompt and (sample.token_s or 0) <= (_TARGETS.token_target_s or 0)


def _run(path: Path, as_a_day: bool, servers: int, is_fixed: bool) -> dict[str, Any]:
    trace, draw = read_trace(path), Random(0)
    if as_a_day:
        part_s = (trace[-1].seconds + 1) / len(_DAY)
        trace = [one for one in trace if draw.random() < _DAY[int(one.seconds // part_s)]]
    simulation = Simulation(
        Scheduler(SchedulerSettings(deadline_ms=60_000), make_policy("argus")), None, Clients(_TARGETS)
    )
    pool = _Autoscaler(simulation, servers, is_fixed, trace[-1].seconds)
    samples = simulation.run(workload.from_trace(trace, draw))
    return {"gpu_hours": pool.gpu_s / 3600, "most_servers": pool.most, "in_time": fmean(map(_is_in_time, samples))}


@click.command(help=__doc__)
@data_option
@out_option
@click.option("--trace", default="servegen-m-mid.csv.gz", help="A file in the data's `traces`.")
@click.option("--day", is_flag=True, help="Thin the trace so that it rises from a quarter to its peak, and falls.")
def main(data: Path, out: Path, trace: str, day: bool) -> None:
    run = partial(_run, data_file(data, f"traces/{trace}"), day)
    results = {"scaled": (scaled := run(2 if day else 4, False))}
    sizes = range(max(scaled["most_servers"] - 3, 1), scaled["most_servers"] + 1)
    with ProcessPoolExecutor() as processes:
        results |= {
            f"fixed {n}": one for n, one in zip(sizes, processes.map(partial(run, is_fixed=True), sizes), strict=True)
        }
    save_result(out / "scaling.json", trace + " as a day" * day, results)


if __name__ == "__main__":
    main()
