"""Building and improving an assignment by small steps, none of which breaks a constraint."""

from collections.abc import Callable, Iterable

import numpy as np

from router.scheduling.solver.problem import HELD, Assignment, Floats, SlotProblem

_ROUNDING = 1e-9
# A step must gain this share of a task's mean cost of crowding. Smaller ones only take time.
_LEAST_GAIN_SHARE = 0.01
# Swaps look at every pair of tasks; past this many, the linear program finds them sooner.
_MOST_TASKS_TO_SWAP = 48


def never() -> bool:
    return False


class Tables:
    """A problem laid out by server, with holding as one more server in the last row, where `HELD` points."""

    def __init__(self, problem: SlotProblem) -> None:
        self.tasks, self.servers = problem.base.shape
        self.suffered = problem.weight[:, None] * problem.exposure
        self.load = self._by_server(problem.load, 0.0)
        self.base = self._by_server(problem.base, self._hold_cost(problem))
        self.memory = self._by_server(0.0 if problem.memory is None else problem.memory, 0.0)
        self.seats = self._limits(problem.seats)
        self.room = self._limits(problem.room)
        self.indices = np.arange(self.tasks)
        # Limits that this slot cannot reach cost time and change nothing.
        self.limited = bool((self.seats < self.tasks).any() or (self.room < self.memory.sum(axis=1)).any())
        if self.limited:
            self.base[(self.seats < 1)[:, None] | (self.memory > self.room[:, None])] = np.inf
        self.floor = float(self.base.min(axis=0).sum())
        """The cost if no task met another."""

    def _by_server(self, values: Floats | float, held: Floats | float) -> Floats:
        table = np.empty((self.servers + 1, self.tasks))
        table[:HELD] = np.transpose(values)
        table[HELD] = held
        return table

    def _limits(self, values: Floats | None) -> Floats:
        limits = np.full(self.servers + 1, np.inf)
        if values is not None:
            limits[:HELD] = np.maximum(values, 0.0)
        return limits

    def _hold_cost(self, problem: SlotProblem) -> Floats | float:
        if problem.hold_cost is not None:
            return problem.hold_cost
        dearest = np.abs(problem.base[np.isfinite(problem.base)]).max(initial=0.0)
        crowding = 2 * self.tasks * self.suffered.max(initial=0.0) * problem.load.max(initial=0.0)
        return float(10 * (dearest + crowding) + 1)

    def shares(self, assignment: Assignment) -> Floats:
        """The assignment as servers × tasks of ones and zeros."""
        shares = np.zeros_like(self.base)
        shares[assignment, self.indices] = 1.0
        return shares

    def crowding(self, shares: Floats) -> Floats:
        """What each task would suffer and cause on each server, beside the others placed by `shares`."""
        crowding: Floats = (shares * self.load) @ self.suffered.T + self.load * (shares @ self.suffered)
        return crowding


class Placement:
    """An assignment in the making. `marginal[j, i]` is what task i costs on j, given where the others are."""

    def __init__(self, tables: Tables, assignment: Assignment | None = None) -> None:
        self._tables = tables
        self.seats = tables.seats.copy()
        self.room = tables.room.copy()
        if assignment is None:
            self.assignment: Assignment = np.full(tables.tasks, HELD, dtype=np.intp)
            self.marginal = tables.base.copy()
            return
        self.assignment = assignment.copy()
        shares = tables.shares(assignment)
        self.marginal = tables.base + tables.crowding(shares)
        self.seats -= shares.sum(axis=1)
        self.room -= (shares * tables.memory).sum(axis=1)

    @property
    def cost(self) -> float:
        own = self.assignment, self._tables.indices
        # The marginal costs count every pair twice.
        return float((self.marginal[own] + self._tables.base[own]).sum() / 2)

    def move(self, task: int, server: int) -> None:
        self._count(task, int(self.assignment[task]), -1.0)
        self._count(task, server, 1.0)
        self.assignment[task] = server

    def _count(self, task: int, server: int, sign: float) -> None:
        if server == HELD:
            return
        tables = self._tables
        load = tables.load[server]
        pairs = tables.suffered[task] * load
        pairs += tables.suffered[:, task] * load[task]
        if sign > 0:
            self.marginal[server] += pairs
        else:
            self.marginal[server] -= pairs
        if tables.limited:
            self.seats[server] -= sign
            self.room[server] -= sign * tables.memory[server, task]

    def settle(self, tasks: Iterable[int], out_of_time: Callable[[], bool] = never) -> bool:
        """Move each task in turn to where it costs least. True if any moved."""
        tables, moved = self._tables, False
        for task in tasks:
            if out_of_time():
                break
            costs = self.marginal[:, task]
            now = costs[self.assignment[task]]
            server = int(costs.argmin())
            if tables.limited and (self.seats[server] < 1 or self.room[server] < tables.memory[server, task]):
                costs = np.where((self.seats < 1) | (self.room < tables.memory[:, task]), np.inf, costs)
                server = int(costs.argmin())
            if costs[server] < now - _ROUNDING:
                self.move(task, HELD if server == tables.servers else server)
                moved = True
        return moved

    def repair(self) -> None:
        """Take tasks off servers that are over a limit, largest first, and place them again."""
        evicted = []
        for server in np.flatnonzero((self.seats < 0) | (self.room < 0)):
            tasks = np.flatnonzero(self.assignment == server)
            for task in tasks[np.argsort(-self._tables.memory[server, tasks])].tolist():
                if self.seats[server] >= 0 and self.room[server] >= 0:
                    break
                self.move(task, HELD)
                evicted.append(task)
        self.settle(evicted)

    def improve(self, out_of_time: Callable[[], bool]) -> None:
        """Make single moves, and in small slots swaps, until none helps."""
        own = self.assignment, self._tables.indices
        least = _LEAST_GAIN_SHARE * float((self.marginal[own] - self._tables.base[own]).mean()) + _ROUNDING
        while not out_of_time() and (self.settle(self._restless(least), out_of_time) or self._swap(least)):
            pass

    def _restless(self, least_gain: float) -> list[int]:
        """The tasks that gain by moving, those that gain most first."""
        tables, costs = self._tables, self.marginal
        now = costs[self.assignment, tables.indices]
        if tables.limited:
            costs = np.where((self.seats < 1)[:, None] | (self.room[:, None] < tables.memory), np.inf, costs)
        change = costs.min(axis=0) - now
        tasks: list[int] = change.argsort()[: np.count_nonzero(change < -least_gain)].tolist()
        return tasks

    def _swap(self, least_gain: float) -> bool:
        tables, where = self._tables, self.assignment
        if tables.tasks > _MOST_TASKS_TO_SWAP:
            return False
        # Row k, column i: task i takes the place of task k.
        marginal, load = self.marginal[where], tables.load[where]
        pair = tables.suffered * load + tables.suffered.T * load.diagonal()[:, None]
        change = marginal - pair - marginal.diagonal()[:, None]
        change[where[:, None] == where] = np.inf
        if tables.limited:
            memory = tables.memory[where]
            change[memory > (self.room[where] + memory.diagonal())[:, None]] = np.inf
        change = change + change.T
        partners, gains, touched = change.argmin(axis=1), change.min(axis=1), set[int]()
        for first in gains.argsort()[: np.count_nonzero(gains < -least_gain)].tolist():
            second = int(partners[first])
            first_was, second_was = int(where[first]), int(where[second])
            # Swaps between different servers do not affect each other.
            if first_was not in touched and second_was not in touched:
                touched |= {first_was, second_was}
                self.move(first, second_was)
                self.move(second, first_was)
        return bool(touched)


def one_by_one(problem: SlotProblem) -> Assignment:
    """Give each task, in order, the server where it adds least."""
    tables = Tables(problem)
    placement = Placement(tables)
    placement.settle(range(tables.tasks))
    return placement.assignment


def total_cost(problem: SlotProblem, assignment: Assignment) -> float:
    return Placement(Tables(problem), assignment).cost
