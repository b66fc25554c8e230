"""Small simulations, for tests of what the scheduler learns."""

from random import Random
from statistics import fmean

from router.scheduling.policies import make_policy
from router.scheduling.scheduler import Scheduler
from router.scheduling.settings import SchedulerSettings
from router.tools.bench import workload
from router.tools.bench.results import Run
from router.tools.bench.sessions import ClosedLoop, made_up_sessions
from router.tools.emulator.profiles import parse_machines
from router.tools.simulation import Clients, Simulation


def pool(*servers, policy="argus", streaming=True, metrics=True, routers=1, moves=False):
    """Without `moves`, a request ends where it was placed, so that tests see the placement alone."""
    settings = SchedulerSettings(deadline_ms=60_000, move_answers=moves)
    scheduler, *others = (Scheduler(settings, make_policy(policy)) for _ in range(routers))
    simulation = Simulation(scheduler, None, Clients(streaming=streaming))
    simulation.schedulers += others
    simulation.serve_metrics = metrics
    for machine in parse_machines(servers):
        simulation.add(machine)
    return simulation


def traffic(rate, seconds):
    draw, count = Random(0), int(rate * seconds)
    return workload.from_rows(workload.built_in_rows(count, draw), workload.arrivals(count, rate, 1.0, draw), draw)


def agents(count):
    return ClosedLoop(made_up_sessions(2 * count, Random(0), scale=0.125), count)


def run_agents(count, servers=1, routers=1):
    simulation = pool(f"l40s/8b,kv_tokens=24000,context=16384,count={servers}", routers=routers)
    return Run("", simulation.run(agents(count))).summary()


def share(samples, name, start_s, end_s=1e9):
    return fmean(sample.backend == name for sample in samples if start_s <= sample.start_s < end_s)


def mean_latencies(servers, plan, **options):
    """Under Argus, and under least-requests."""
    for policy in "argus", "least-requests":
        simulation = pool(*servers, policy=policy, **options)
        yield fmean(sample.latency_s for sample in simulation.run(plan))
