"""The paper's setting: slots, first-in-first-out servers at the edge and in the cloud, and fading links.

A policy sees predicted lengths. Rewards, backlogs and virtual queues are computed from the true ones.
"""

from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from benchmarks.common import data_file, prompt_rows
from predictor import Predictor, Prompt
from router.scheduling import Assignment, Policy, Slot, SlotProblem
from router.scheduling.settings import SchedulerSettings
from router.scheduling.solver.problem import Floats
from router.scheduling.state.budget import VirtualQueue
from router.tools.bench.traces import read_trace

TYPES = 3
SLOT_S = 2.0
TRACES = "servegen-m-mid.csv.gz", "servegen-m-large.csv.gz"
PREFILL_UNITS, DECODE_UNITS = (2.0, 8.0), (1.0, 4.0)
"""At the edge and in the cloud, for a prompt and an answer of mean length."""
LEAST_RATE = 1.0
_LONGEST = 8.0


class Setting(NamedTuple):
    edge: int
    cloud: int
    slots: int = 100
    cost_weight: float = 10.0
    """V"""
    quality_weight: float = 10.0
    """δ"""
    budget: float = 0.8
    """Υ, as a share of a slot."""
    load: float = 0.6
    """The share of the pool's capacity that the arrivals would take, were each server to do its part."""


class Traffic(NamedTuple):
    """Tasks in order of arrival, with lengths as multiples of the mean."""

    seconds: Floats
    prompt: Floats
    answer: Floats
    predicted: Floats


def _relative(tokens: Sequence[float] | Floats) -> Floats:
    values = np.array(tokens, dtype=np.float64)
    values = np.minimum(values, _LONGEST * values.mean())
    relative: Floats = values / values.mean()
    return relative


@cache
def traced_traffic(data: Path, trace: str) -> Traffic:
    """The trace's own lengths, known to every policy."""
    seconds, prompt, answer = np.array(read_trace(data_file(data, f"traces/{trace}")), dtype=np.float64).T
    return Traffic(seconds, _relative(prompt), _relative(answer), _relative(answer))


@cache
def prompted_traffic(data: Path) -> Traffic:
    """The trace's arrivals with real prompts, GPT-4 class answers, and what the shipped predictor makes of them."""
    sources = {"arena_hard": "gpt-4-0613", "mifeval": "gpt-4o-2024-08-06", "zeroeval": "gpt-4o-2024-08-06"}
    sources |= {"complexbench": "gpt4_1106", "mtbench101": "gpt-4-scripted"}
    predictor, table = Predictor.load(), []
    for row in prompt_rows(data, *sources):
        if row.held_out and (model := sources[row.source or ""]) in row.lengths:
            prompt = Prompt.from_request(row.request)
            table.append((len(str(row.messages)), row.lengths[model], predictor.predict(prompt).length(model).mean))
    seconds = traced_traffic(data, TRACES[0]).seconds
    drawn = np.random.default_rng(0).choice(np.array(table), len(seconds))
    return Traffic(seconds, *(_relative(column) for column in drawn.T))


class Step(NamedTuple):
    reward: float
    """-(V·ζ + Σ Q·y)"""
    cost: float
    """ζ"""
    task_costs: Floats
    """Each task's part of -reward, with the delay that it causes later tasks of its slot charged to it."""


class World:
    """`window` picks where in the traffic the run starts, as a share of it."""

    def __init__(self, setting: Setting, traffic: Traffic, seed: int, window: tuple[float, float] = (0.5, 1.0)) -> None:
        self.setting, self._traffic = setting, traffic
        self._random = random = np.random.default_rng(seed)
        self.is_cloud = cloud = np.arange(setting.edge + setting.cloud) >= setting.edge
        count = len(cloud)
        self.speed = random.uniform(2.5, 5, count) + 2.5 * cloud
        self.accuracy = random.uniform(0.1, 0.5, (TYPES, count)) + 0.5 * cloud
        self.delay_weight, self.accuracy_weight = random.uniform(0.5, 1, (2, TYPES))
        self._prefill, self._decode = (np.where(cloud, units[1], units[0]) for units in (PREFILL_UNITS, DECODE_UNITS))
        self.backlog_s = np.zeros(count)
        self.queues = [VirtualQueue(setting.budget) for _ in cloud]
        self._slots = iter(self._cut_into_slots(window))

    def _cut_into_slots(self, window: tuple[float, float]) -> list[NDArray[np.intp]]:
        """Keeps the trace's bursts, and stretches its clock to give the load asked for."""
        setting, seconds = self.setting, self._traffic.seconds
        per_slot = setting.load * SLOT_S * (self.speed / (self._prefill + self._decode)).sum()
        first, last = (int(share * len(seconds)) for share in window)
        count = min(int(per_slot * setting.slots), last - first - 1)
        tasks = np.arange(count) + self._random.integers(first, last - count)
        edges = np.linspace(seconds[tasks[0]], seconds[tasks[-1]], setting.slots + 1)[1:-1]
        return np.split(tasks, np.searchsorted(seconds[tasks], edges))

    @property
    def debt_s(self) -> Floats:
        return np.array([queue.debt_s for queue in self.queues])

    def next_slot(self, settings: SchedulerSettings | None = None) -> Slot:
        setting, traffic, tasks, random = self.setting, self._traffic, next(self._slots), self._random
        types = random.integers(TYPES, size=len(tasks))
        rate = random.exponential(np.where(self.is_cloud, 10.0, 20.0), (len(tasks), len(self.speed)))
        # A task with no usable link at all keeps its best one.
        usable = (rate > LEAST_RATE) | (rate == rate.max(axis=1, keepdims=True))
        prompt = traffic.prompt[tasks, None]
        self._link_s = prompt / np.maximum(rate, LEAST_RATE) + np.where(self.is_cloud, 0.2, 0.02)
        self._work_s = (prompt * self._prefill + traffic.answer[tasks, None] * self._decode) / self.speed
        work_s = (prompt * self._prefill + traffic.predicted[tasks, None] * self._decode) / self.speed
        self._weight, quality = self.delay_weight[types], self.accuracy[types]
        self._gain = setting.quality_weight * self.accuracy_weight[types, None] * quality
        delay_s, debt_s = self._link_s + self.backlog_s + work_s, self.debt_s
        base = self._weight[:, None] * delay_s - self._gain + debt_s * work_s / setting.cost_weight
        problem = SlotProblem(np.where(usable, base, np.inf), work_s, self._weight, np.tri(len(tasks), k=-1))
        patient = settings or SchedulerSettings(deadline_ms=60_000)
        return Slot(problem, delay_s, work_s, quality, self.backlog_s.copy(), debt_s, patient)

    def dispatch(self, assignment: Assignment) -> Step:
        own, setting, debt_s = (np.arange(len(assignment)), assignment), self.setting, self.debt_s
        work_s = self._work_s[own]
        later_weight = (np.triu(assignment[:, None] == assignment, 1) * self._weight).sum(axis=1)
        own_delay_s = self._link_s[own] + self.backlog_s[assignment] + work_s
        costs = self._weight * own_delay_s + later_weight * work_s - self._gain[own]
        used_s = np.bincount(assignment, work_s, len(self.speed))
        drift = float(debt_s @ (used_s - setting.budget * SLOT_S))
        self.backlog_s = np.maximum(self.backlog_s + used_s - SLOT_S, 0.0)
        for queue, seconds in zip(self.queues, used_s.tolist(), strict=True):
            queue.advance(seconds, SLOT_S)
        cost = float(costs.sum())
        return Step(
            -setting.cost_weight * cost - drift, cost, setting.cost_weight * costs + debt_s[assignment] * work_s
        )


class Outcome(NamedTuple):
    reward: float
    mean_cost: float
    mean_debt_s: list[float]
    """Over servers, after each slot."""


def run(world: World, policy: Policy, settings: SchedulerSettings | None = None) -> Outcome:
    steps, debts = [], []
    for _ in range(world.setting.slots):
        slot = world.next_slot(settings)
        steps.append(world.dispatch(policy.assign(slot) if len(slot.delay_s) else np.zeros(0, dtype=np.intp)))
        debts.append(float(world.debt_s.mean()))
    return Outcome(sum(step.reward for step in steps), sum(step.cost for step in steps) / len(steps), debts)
