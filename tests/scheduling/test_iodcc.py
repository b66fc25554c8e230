from itertools import product

import numpy as np
import pytest

from router.scheduling.settings import SchedulerSettings
from router.scheduling.solver.iodcc import solve
from router.scheduling.solver.problem import HELD, SlotProblem
from router.scheduling.solver.search import Placement, Tables, one_by_one, total_cost
from router.scheduling.solver.transport import SeatProgram

PATIENT = SchedulerSettings(deadline_ms=60_000)


def random_slot(seed, tasks, servers, limited=False):
    random = np.random.default_rng(seed)
    load = random.lognormal(0, 0.8, (tasks, 1)) / random.uniform(0.5, 3, servers)
    weight = random.uniform(0.5, 1, tasks)
    base = weight[:, None] * load + random.uniform(0, 2, (tasks, servers))
    barred = random.random(base.shape) < 0.15
    barred[np.arange(tasks), random.integers(servers, size=tasks)] = False
    base[barred] = np.inf
    exposure = np.tri(tasks, k=-1) if seed % 2 else random.random((tasks, tasks)) * (1 - np.eye(tasks))
    if not limited:
        return SlotProblem(base, load, weight, exposure)
    share = tasks / servers
    seats = np.floor(random.uniform(0, 2.5, servers) * share)
    memory = random.uniform(1, 3, base.shape)
    room = random.uniform(1, 4, servers) * share
    return SlotProblem(base, load, weight, exposure, seats, memory, room, random.uniform(5, 12, tasks))


def cost_by_definition(problem, assignments):
    """For many assignments at once, and infinite for one that breaks a constraint."""
    costs = np.zeros(len(assignments))
    if problem.hold_cost is not None:
        costs += (assignments == HELD) @ problem.hold_cost
    for server in range(problem.base.shape[1]):
        here = assignments == server
        costs += np.where(here, problem.base[:, server], 0).sum(axis=1)
        costs += ((here * problem.weight) @ problem.exposure * here * problem.load[:, server]).sum(axis=1)
        if problem.seats is not None:
            costs[here.sum(axis=1) > problem.seats[server]] = np.inf
            costs[here @ problem.memory[:, server] > problem.room[server] + 1e-9] = np.inf
    return costs


@pytest.mark.parametrize("limited", [False, True])
def test_within_two_percent_of_brute_force(limited):
    everything = np.array(list(product(range(-limited, 4), repeat=6)))
    ratios = []
    for seed in range(60):
        problem = random_slot(seed, 6, 4, limited)
        solution = solve(problem, PATIENT)
        assert solution.cost == pytest.approx(cost_by_definition(problem, solution.assignment[None])[0])
        ratios.append(solution.cost / cost_by_definition(problem, everything).min())
    assert min(ratios) >= 1 - 1e-9
    assert np.mean(ratios) <= 1.02


@pytest.mark.parametrize("seed", range(40))
def test_no_constraint_is_broken_whenever_time_runs_out(seed):
    random = np.random.default_rng(seed)
    problem = random_slot(seed, int(random.integers(1, 80)), int(random.integers(1, 12)), limited=True)
    calls = iter(range(int(random.integers(400))))
    solution = solve(problem, PATIENT, lambda: next(calls, None) is None)
    assert np.isfinite(cost_by_definition(problem, solution.assignment[None])[0])
    assert solution.cost <= total_cost(problem, one_by_one(problem)) + 1e-6


def equal_requests(tasks, seconds_by_server):
    load = np.tile(np.array(seconds_by_server, dtype=float), (tasks, 1))
    return SlotProblem(load.copy(), load, np.ones(tasks), np.tri(tasks, k=-1))


def test_a_burst_of_equal_requests_is_spread_by_speed():
    assert np.bincount(solve(equal_requests(40, [1, 1, 1, 1]), PATIENT).assignment).tolist() == [10] * 4
    assert np.bincount(solve(equal_requests(40, [1, 3]), PATIENT).assignment).tolist() == [30, 10]


def test_the_linear_program_itself_spreads_a_burst_that_sits_on_one_server():
    tables = Tables(equal_requests(6, [1, 1]))
    crowded = Placement(tables, np.zeros(6, dtype=np.intp))
    assignment = SeatProgram(tables, crowded).solve(tables.shares(crowded.assignment), 60)
    assert np.bincount(assignment).tolist() == [3, 3]


def test_highs_finds_a_rotation_that_no_move_or_swap_reaches():
    base = np.array([[1.0, 2.0, 50.0], [50.0, 1.0, 2.0], [2.0, 50.0, 10.0]])
    problem = SlotProblem(base, np.zeros((3, 3)), np.ones(3), np.zeros((3, 3)), seats=np.ones(3))
    stuck = Placement(Tables(problem), one_by_one(problem))
    stuck.improve(lambda: False)
    assert stuck.cost == 12
    assert solve(problem, PATIENT).assignment.tolist() == [1, 2, 0]


def test_a_task_with_nowhere_to_go_is_held_and_the_rest_are_placed():
    problem = equal_requests(3, [1, 1])
    problem.base[1] = np.inf
    assignment = solve(problem, PATIENT).assignment
    assert assignment[1] == HELD
    assert sorted(assignment[[0, 2]]) == [0, 1]


def test_with_no_time_at_all_every_task_is_still_placed():
    solution = solve(random_slot(1, 50, 5), PATIENT, lambda: True)
    assert solution.late
    assert solution.iterations == 0
    assert HELD not in solution.assignment
