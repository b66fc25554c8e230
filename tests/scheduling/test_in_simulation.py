"""The scheduler over minutes of virtual time, learning emulated engines from nothing."""

from statistics import fmean

import pytest

from router.scheduling.jobs import LoadReport
from router.tools.emulator.engine import Engine, Generation
from router.tools.emulator.profiles import parse_machines
from router.tools.simulation import true_length
from tests.support.simulation import mean_latencies, pool, share, traffic

BOTH = pytest.mark.parametrize("streaming", [True, False])


@BOTH
def test_an_unequal_pool_is_learned_and_beats_least_requests(streaming):
    servers = "h100/8b", "l4/8b,count=2"
    argus, simple = (pool(*servers, policy=name, streaming=streaming) for name in ("argus", "least-requests"))
    own, theirs = (fmean(sample.latency_s for sample in one.run(traffic(6, 60))) for one in (argus, simple))
    assert own < 0.6 * theirs
    for view in argus.scheduler.backends.views():
        profile = argus.servers[view.name].engine.profile
        assert view.step_fixed_s == pytest.approx(profile.overhead_s + profile.weights_s, rel=0.3)


@BOTH
def test_a_throttled_backend_loses_its_share_within_seconds_and_wins_it_back(streaming):
    simulation = pool("a100/8b", "l40s/8b", streaming=streaming)
    engine = simulation.servers["a100-1"].engine
    simulation.at(30, lambda: setattr(engine, "slowdown", 5.0))
    simulation.at(80, lambda: setattr(engine, "slowdown", 1.0))
    samples = simulation.run(traffic(5, 160))
    assert share(samples, "a100-1", 10, 30) > 0.9
    assert share(samples, "a100-1", 35, 80) < 0.1
    assert share(samples, "a100-1", 130) > 0.8


def test_a_newcomer_is_learned_within_a_few_dozen_requests():
    simulation = pool("l40s/8b")
    simulation.at(20, lambda: simulation.add(*parse_machines(["h100/8b"])))
    assert share(simulation.run(traffic(4, 40)), "h100-1", 26) > 0.9


@pytest.mark.parametrize("budget", [0.1, 0.3])
@pytest.mark.parametrize("moves", [False, True])
def test_a_budget_holds_over_a_long_run_and_is_used(budget, moves):
    """Against the engine's own capacity: the tokens a second that it gives when it never runs out."""
    simulation, plan = pool(f"h100/8b,seats=16,budget={budget}", "l40s/8b,count=2", moves=moves), traffic(8, 300)
    saturated, seconds = Engine(simulation.servers["h100-1"].engine.profile), 0.0
    saturated.waiting.extend(Generation(None, 20, true_length(one, "")) for one in plan)
    while saturated.waiting:
        seconds += saturated.begin_step()
        saturated.end_step()
    simulation.scheduler.backends.report("h100-1", LoadReport(16, 5), 0.0)
    simulation.scheduler.backends.report("h100-1", LoadReport(16, 5), 0.0)
    totals = []
    for second in 100, 299.9:
        simulation.at(second, lambda: totals.append(simulation.servers["h100-1"].engine.generated_total))
    simulation.run(plan)
    tokens = totals[1] - totals[0]
    # An answer that moves in spends some of the budget on reading what it already has.
    assert (0.8 if moves else 0.9) * budget < tokens / 200 / (saturated.generated_total / seconds) < 1.1 * budget


@pytest.mark.parametrize("metrics", [True, False])
def test_seats_are_found_and_requests_then_wait_in_the_router(metrics):
    simulation, inside = pool("agx-orin/3b-int4,seats=4", metrics=metrics), []
    for second in range(20, 40):
        simulation.at(second, lambda: inside.append(len(simulation.servers["agx-orin-1"].engine.waiting)))
    assert not any(sample.error for sample in simulation.run(traffic(1.3, 40)))
    assert (simulation.scheduler.backends.views()[0].seats, max(inside) <= 1) == (4, True)


def test_waits_that_neither_metrics_nor_streams_show_do_not_spoil_the_routing():
    servers = "h100/8b,seats=16", "a100/8b,seats=32", "l4/8b,seats=8,count=2"
    own, theirs = mean_latencies(servers, traffic(18, 50), metrics=False, streaming=False)
    assert own < 0.65 * theirs
