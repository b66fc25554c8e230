"""The rules that turn a slot into an assignment."""

import random
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from importlib import import_module

import numpy as np

from router.errors import ArgusError
from router.scheduling.slot import Slot
from router.scheduling.solver.iodcc import solve
from router.scheduling.solver.problem import HELD, Assignment, Floats


class Policy(ABC):
    """Subclass this and give `--policy module:Class`."""

    name = "custom"
    needs_forecasts = True
    """False spares each request the predictor."""
    solver_runs = 0
    """How many linear programs it has solved, for the metrics."""

    def __init__(self, seed: int = 0) -> None:
        self.random = random.Random(seed)

    @abstractmethod
    def assign(self, slot: Slot) -> Assignment:
        """For each request, the column of an allowed backend, or `HELD` to be asked again later."""


class Argus(Policy):
    """The least total cost, found by the slot solver."""

    name = "argus"

    def assign(self, slot: Slot) -> Assignment:
        solution = solve(slot.problem, slot.settings, slot.out_of_time)
        self.solver_runs += solution.iterations
        return solution.assignment


class CountingPolicy(Policy):
    """A rule that looks at nothing but requests in flight, so the scheduler need not price anything."""

    needs_forecasts = False

    @abstractmethod
    def pick(self, in_flight: Sequence[float], route: str) -> int:
        """An index into `in_flight`, which is not empty."""

    def assign(self, slot: Slot) -> Assignment:
        in_flight = slot.in_flight.copy()
        assignment = np.full(len(slot.delay_s), HELD, dtype=np.intp)
        for task, allowed in enumerate(slot.allowed):
            if len(servers := np.flatnonzero(allowed)):
                assignment[task] = servers[self.pick(in_flight[servers].tolist(), "")]
                in_flight[assignment[task]] += 1
        return assignment


class RoundRobin(CountingPolicy):
    """Each backend in turn."""

    name = "round-robin"

    def __init__(self, seed: int = 0) -> None:
        super().__init__(seed)
        # One turn for all routes would send two models' alternating requests to one backend each.
        self._turns: dict[str, int] = {}

    def pick(self, in_flight: Sequence[float], route: str) -> int:
        turn = self._turns[route] = self._turns.get(route, -1) + 1
        return turn % len(in_flight)


class LeastRequests(RoundRobin):
    """The backend with the fewest requests in flight; equals take turns."""

    name = "least-requests"

    def pick(self, in_flight: Sequence[float], route: str) -> int:
        least = min(in_flight)
        tied = [index for index, count in enumerate(in_flight) if count == least]
        return tied[super().pick(tied, route)]


class PowerOfTwo(CountingPolicy):
    """The less busy of two backends drawn at random."""

    name = "power-of-two"

    def pick(self, in_flight: Sequence[float], route: str) -> int:
        drawn = self.random.sample(range(len(in_flight)), min(2, len(in_flight)))
        return min(drawn, key=in_flight.__getitem__)


def _least(slot: Slot, scores: Floats) -> Assignment:
    allowed = slot.allowed
    return np.where(allowed.any(axis=1), np.where(allowed, scores, np.inf).argmin(axis=1), HELD)


class GreedyAccuracy(Policy):
    """The best answer; among equals, the least busy backend."""

    name = "greedy-accuracy"

    def assign(self, slot: Slot) -> Assignment:
        return _least(slot, 1e-9 * slot.in_flight - slot.quality)


class GreedyCompute(Policy):
    """The fastest backend, however busy."""

    name = "greedy-compute"

    def assign(self, slot: Slot) -> Assignment:
        return _least(slot, slot.work_s)


class GreedyDelay(Policy):
    """The least delay for each request on its own."""

    name = "greedy-delay"

    def assign(self, slot: Slot) -> Assignment:
        return _least(slot, slot.delay_s)


_BUILT_IN: dict[str, Callable[[int], Policy]] = {
    policy.name: policy
    for policy in (Argus, RoundRobin, LeastRequests, PowerOfTwo, GreedyAccuracy, GreedyCompute, GreedyDelay)
}
POLICY_NAMES = tuple(_BUILT_IN)


def make_policy(name: str, seed: int = 0) -> Policy:
    """A built-in policy by name, or any other as `module:Class`."""
    if name in _BUILT_IN:
        return _BUILT_IN[name](seed)
    module, _, attribute = name.partition(":")
    if not module or not attribute:
        raise ArgusError(f"unknown policy {name!r}: use one of {', '.join(POLICY_NAMES)}, or module:Class")
    try:
        policy = getattr(import_module(module), attribute)(seed)
    except (ImportError, AttributeError, TypeError) as error:
        raise ArgusError(f"cannot load the policy {name!r} (is it on PYTHONPATH?): {error}") from error
    if not isinstance(policy, Policy):
        raise ArgusError(f"the policy {name!r} is not a subclass of router.scheduling.Policy")
    return policy
