"""IODCC, the slot solver: linear assignments under a damped view of who shares a server with whom."""

from collections.abc import Callable
from typing import NamedTuple

from router.scheduling.settings import SchedulerSettings
from router.scheduling.solver.problem import Assignment, SlotProblem
from router.scheduling.solver.search import Placement, Tables, never
from router.scheduling.solver.transport import SeatProgram

# HiGHS cannot be asked to stop, only given a limit, so this bounds how far a slot can overrun.
_HIGHS_SHARE_OF_DEADLINE = 0.4


class Solution(NamedTuple):
    """The best assignment found, and how the search went."""

    assignment: Assignment
    cost: float
    iterations: int
    converged: bool
    late: bool
    history: list[float]
    """The cost of each iteration's assignment, before single moves."""


def solve(
    problem: SlotProblem, settings: SchedulerSettings, out_of_time: Callable[[], bool] = never, tolerance: float = 0.02
) -> Solution:
    """The best assignment found.

    One by one, then single moves, give a good answer early, so there is one however little time is left
    for HiGHS, which finds the exchanges among several tasks that no single move reaches. Iterating stops
    when the cost moves by less than `tolerance` of its excess over the floor.
    """
    tables = Tables(problem)
    best = Placement(tables)
    # Asking lets the host breathe; the first answer is finished whatever it says.
    best.settle(range(tables.tasks), lambda: out_of_time() and False)
    history: list[float] = []
    converged = best.cost - tables.floor <= 1e-9
    if converged or not settings.max_iterations:
        return Solution(best.assignment, best.cost, 0, converged, False, history)

    best.improve(out_of_time)
    perceived = tables.shares(best.assignment)
    program = rival = None
    while len(history) < settings.max_iterations and not converged and not out_of_time():
        program = program or SeatProgram(tables, best)
        assignment = program.solve(perceived, settings.deadline_ms / 1000 * _HIGHS_SHARE_OF_DEADLINE)
        if assignment is None:
            break
        found = Placement(tables, assignment)
        found.repair()
        previous = history[-1] if history else best.cost
        history.append(found.cost)
        converged = abs(previous - history[-1]) <= tolerance * (history[-1] - tables.floor)
        perceived += settings.damping * (tables.shares(found.assignment) - perceived)
        rival = found if rival is None or history[-1] <= min(history) else rival
    if rival is not None:
        rival.improve(out_of_time)
        best = rival if rival.cost < best.cost else best
    return Solution(best.assignment, best.cost, len(history), converged, out_of_time(), history)
