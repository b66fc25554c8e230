import asyncio
import threading

import pytest

from router.routing.dispatch import Dispatcher
from router.scheduling import Policy
from router.scheduling.jobs import Outcome
from router.scheduling.settings import BackendSpec
from tests.support.scheduling import Bench


@pytest.fixture
async def dispatch():
    started = []

    def start(bench):
        started.append(Dispatcher(bench.scheduler))
        started[-1].start()
        return started[-1]

    yield start
    for dispatcher in started:
        dispatcher.close()


async def test_jobs_of_one_turn_share_a_slot(dispatch):
    bench, decided = Bench("a", "b"), asyncio.Queue()
    dispatcher = dispatch(bench)
    for _ in range(6):
        dispatcher.submit(bench.job(), decided.put_nowait)
    assert sorted([(await decided.get()).candidate.backend for _ in range(6)]) == list("aaabbb")
    assert bench.scheduler.counters["slots"] == 1


async def test_a_finished_job_hands_its_seat_on_and_a_withdrawn_one_is_never_announced(dispatch):
    bench, decided = Bench(BackendSpec("a", max_concurrency=1)), asyncio.Queue()
    dispatcher = dispatch(bench)
    first, withdrawn, last = jobs = [bench.job(tokens) for tokens in (10, 20, 30)]
    for job in jobs:
        dispatcher.submit(job, decided.put_nowait)
    assert await decided.get() is first
    dispatcher.finish(withdrawn, Outcome.CANCELLED)
    dispatcher.finish(first, Outcome.COMPLETED)
    assert await decided.get() is last


async def test_the_loop_runs_while_a_large_slot_is_solved(dispatch):
    solving, go_on = threading.Event(), threading.Event()

    class Slow(Policy):
        def assign(self, slot):
            solving.set()
            assert go_on.wait(30)
            return slot.delay_s.argmin(axis=1)

    bench, decided = Bench("a", "b", policy=Slow(), deadline_ms=1e-6), asyncio.Queue()
    dispatcher = dispatch(bench)
    jobs = [bench.job() for _ in range(200)]
    for job in jobs:
        dispatcher.submit(job, decided.put_nowait)
    await asyncio.to_thread(solving.wait, 30)
    dispatcher.finish(jobs[0], Outcome.CANCELLED)
    go_on.set()
    assert {await decided.get() for _ in range(199)} == set(jobs[1:])
    assert sum(bench.in_flight().values()) == 199
    assert (bench.scheduler.counters["solver_late"], bench.scheduler.counters["solver_failures"]) == (1, 0)
