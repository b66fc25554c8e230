"""The number of backends that the scheduler says are needed, against pools of that size."""

from statistics import fmean

import pytest

from router.scheduling.settings import ServiceClass
from router.tools.simulation import Clients
from tests.support.simulation import pool, traffic

TARGET_S = 0.035


def run(servers, rate, target_s=TARGET_S):
    """What it asks for at the end of the arrivals, and the share of requests that met the target."""
    simulation, needed = pool(f"l40s/8b,count={servers}"), []
    simulation._clients = Clients(ServiceClass(token_target_s=target_s))
    simulation.at(39, lambda: needed.append(simulation.scheduler.backends_needed()["cloud"]))
    samples = simulation.run(traffic(rate, 40))
    return needed[0], fmean((sample.token_s or 0) <= TARGET_S for sample in samples)


@pytest.mark.parametrize("present", [1, 8])
def test_from_too_few_or_too_many_it_settles_on_a_small_pool_that_meets_the_target(present):
    for _ in range(2):
        present, _ = run(present, 30)
    needed, in_time = run(present, 30)
    assert needed == present
    assert in_time > 0.95 > run(present - 2, 30)[1]


def test_a_looser_target_and_a_lighter_load_need_fewer():
    assert run(4, 30)[0] > max(run(4, 30, target_s=0.2)[0], run(4, 5)[0])


def test_an_idle_tier_needs_none():
    assert pool("l40s/8b", "agx-orin/3b-int4").scheduler.backends_needed() == {"cloud": 0, "edge": 0}
