"""Each table and figure. Settings are tuned on the first half of the traffic and reported on the second."""

from collections.abc import Callable, Sequence
from itertools import count, product
from statistics import fmean
from typing import Any, NamedTuple

import numpy as np
import torch

from benchmarks.paper.learned import Agent, DiffusionRl, Learned, TransformerPpo, train
from benchmarks.paper.literal import LiteralIodcc
from benchmarks.paper.world import Setting, Traffic, World, run
from router.scheduling import Policy, Slot, SlotProblem
from router.scheduling.policies import make_policy
from router.scheduling.settings import SchedulerSettings
from router.scheduling.solver.iodcc import solve
from router.scheduling.solver.search import one_by_one, total_cost

POOLS = (4, 15), (4, 20), (15, 6), (20, 6)
BUILT_IN = "argus", "greedy-accuracy", "greedy-compute", "greedy-delay"
AGENTS: dict[str, Callable[[], Agent]] = {"transformer-ppo": TransformerPpo, "diffusion-rl": DiffusionRl}

_TUNING = 0.0, 0.5
_TUNING_SEEDS = range(1000, 1003)
_TRAINING_SEED = 10_000


class Effort(NamedTuple):
    seeds: int = 10
    slots: int = 100
    rounds: int = 40
    learning_rates: tuple[float, ...] = (2e-3, 5e-3, 1.5e-2)
    long_slots: int = 1000


class Lab:
    def __init__(self, traces: Sequence[Traffic], effort: Effort) -> None:
        self.traces, self.effort = traces, effort

    def world(self, setting: Setting, seed: int, window: tuple[float, float] = (0.5, 1.0)) -> World:
        return World(setting, self.traces[seed % len(self.traces)], seed, window)

    def rewards(self, pool: tuple[int, int], policy: Policy, tuning: bool = False) -> list[float]:
        setting = Setting(*pool, self.effort.slots)
        if tuning:
            return [run(self.world(setting, seed, _TUNING), policy).reward for seed in _TUNING_SEEDS]
        return [run(self.world(setting, seed), policy).reward for seed in range(self.effort.seeds)]

    def best_of(self, pool: tuple[int, int], candidates: dict[str, Policy]) -> dict[str, Any]:
        best = max(candidates, key=lambda name: fmean(self.rewards(pool, candidates[name], tuning=True)))
        return {"chosen": best, "rewards": self.rewards(pool, candidates[best])}

    def literal(self, pool: tuple[int, int]) -> dict[str, Any]:
        grid = product((0.1, 0.3, 1.0, 3.0), (0.05, 0.1, 0.3, 0.7))
        return self.best_of(pool, {f"P={p} λ={damping}": LiteralIodcc(0, p, damping) for p, damping in grid})

    def learned(self, name: str) -> dict[str, Any]:
        """One network for each learning rate, trained on the four pools in turn."""
        candidates, curves, seeds = dict[str, Policy](), {}, count(_TRAINING_SEED)

        def new_world(round_number: int) -> World:
            setting = Setting(*POOLS[round_number % len(POOLS)], self.effort.slots // 2)
            return self.world(setting, next(seeds), _TUNING)

        for learning_rate in self.effort.learning_rates:
            torch.manual_seed(0)
            agent = AGENTS[name]()
            curve = list(train(agent, new_world, self.effort.rounds, learning_rate))
            for sample in True, False:
                label = f"lr={learning_rate} {'sampled' if sample else 'most likely'}"
                candidates[label], curves[label] = Learned(agent, sample), curve
        cells = {pool: self.best_of(pool, candidates) for pool in POOLS}
        return {
            _label(pool): cell | {"curve": curves[cell["chosen"]][index :: len(POOLS)]}
            for index, (pool, cell) in enumerate(cells.items())
        }

    def policy(self, name: str) -> dict[str, Any]:
        """One row of the reward table."""
        if name in AGENTS:
            return self.learned(name)
        if name == LiteralIodcc.name:
            return {_label(pool): self.literal(pool) for pool in POOLS}
        return {_label(pool): {"rewards": self.rewards(pool, make_policy(name))} for pool in POOLS}

    def predictor(self, prompted: Traffic) -> dict[str, Any]:
        told = {"constant": np.ones_like(prompted.answer), "predicted": prompted.predicted, "true": prompted.answer}
        labs = {name: Lab([prompted._replace(predicted=lengths)], self.effort) for name, lengths in told.items()}
        argus = make_policy("argus")
        return {f"4, {u}": {name: lab.rewards((4, u), argus) for name, lab in labs.items()} for u in (6, 8, 10)}

    def theorems(self) -> dict[str, Any]:
        """With a budget that binds: cost and queue against V, and Q(T)/T against T."""
        figures, slots = {}, self.effort.long_slots
        for cost_weight in 0.3, 1.0, 3.0, 10.0, 30.0, 100.0:
            setting = Setting(4, 6, slots, cost_weight, budget=0.6, load=0.45)
            outcomes = [
                run(self.world(setting, seed), make_policy("argus")) for seed in range(min(self.effort.seeds, 5))
            ]
            debts = np.mean([outcome.mean_debt_s for outcome in outcomes], axis=0)
            ends = np.unique(np.geomspace(1, slots, 16).astype(int))
            figures[str(cost_weight)] = {
                "cost": [outcome.mean_cost for outcome in outcomes],
                "queue": [fmean(outcome.mean_debt_s) for outcome in outcomes],
                "slots": ends.tolist(),
                "queue_over_slots": (debts[ends - 1] / ends).tolist(),
            }
        return figures

    def _slots(self, setting: Setting, sizes: range) -> list[Slot]:
        """As Argus meets them."""
        slots, argus = [], make_policy("argus")
        for seed in range(self.effort.seeds):
            world = self.world(setting, seed)
            for _ in range(setting.slots):
                slot = world.next_slot()
                world.dispatch(argus.assign(slot) if len(slot.work_s) else np.zeros(0, dtype=np.intp))
                slots += [slot] * (len(slot.work_s) in sizes)
        return slots

    def damping(self) -> dict[str, Any]:
        slots, figures = self._slots(Setting(20, 6, self.effort.slots // 4), range(8, 1000)), {}
        costs: dict[tuple[float, str], list[float]] = {}
        for damping in 0.1, 0.3, 0.5, 0.7, 1.0:
            settings = SchedulerSettings(damping=damping, max_iterations=12, deadline_ms=60_000)
            solutions, literal, settled = (
                [solve(slot.problem, settings, tolerance=1e-3) for slot in slots],
                LiteralIodcc(0, 1, damping),
                [],
            )
            costs[damping, "argus"] = [solution.cost for solution in solutions]
            costs[damping, "last iterate"] = [(s.history or [s.cost])[-1] for s in solutions]
            costs[damping, "literal"] = []
            for slot in slots:
                costs[damping, "literal"].append(total_cost(slot.problem, literal.assign(slot)))
                settled.append(literal.converged)
            figures[str(damping)] = {
                "iterations": fmean(solution.iterations for solution in solutions),
                "converged": fmean(solution.converged for solution in solutions),
                "literal converged": fmean(settled),
            }
        best = np.min(list(costs.values()), axis=0)
        for (damping, name), values in costs.items():
            figures[str(damping)][name] = fmean(_gaps(slots, values, best.tolist()))
        return figures

    def optimum(self) -> dict[str, Any]:
        slots = self._slots(Setting(2, 2, self.effort.slots, load=0.7), range(3, 8))
        best, literal = [_least_cost(slot.problem) for slot in slots], LiteralIodcc()
        costs = {
            "argus": [solve(slot.problem, slot.settings).cost for slot in slots],
            "one by one": [total_cost(slot.problem, one_by_one(slot.problem)) for slot in slots],
            "literal": [total_cost(slot.problem, literal.assign(slot)) for slot in slots],
        }
        gaps = {name: _gaps(slots, values, best) for name, values in costs.items()}
        return {"slots": len(slots)} | {name: {"mean": fmean(g), "worst": max(g)} for name, g in gaps.items()}


def _label(pool: tuple[int, int]) -> str:
    return f"{pool[0]}, {pool[1]}"


def _gaps(slots: Sequence[Slot], costs: Sequence[float], best: Sequence[float]) -> list[float]:
    """Relative, with accuracy counted as δ·(1 - β·φ) a task so that costs are positive."""
    shifts = [Setting(0, 0).quality_weight * len(slot.work_s) for slot in slots]
    return [(cost - least) / (least + shift) for cost, least, shift in zip(costs, best, shifts, strict=True)]


def _least_cost(problem: SlotProblem) -> float:
    """By trying every assignment."""
    tasks, servers = problem.base.shape
    every = np.array(list(product(range(servers), repeat=tasks)))
    own = np.arange(tasks), every
    together = (every[:, :, None] == every[:, None, :]) * problem.exposure
    costs = problem.base[own].sum(axis=1) + np.einsum("aik,i,ak->a", together, problem.weight, problem.load[own])
    return float(costs.min())
