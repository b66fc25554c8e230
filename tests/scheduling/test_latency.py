import pytest

from router.scheduling.estimators.concurrency import Seats
from router.scheduling.estimators.latency import LatencyModel, WorkCounts
from router.scheduling.estimators.link import Link
from tests.support.latency import CPU, GPU, error, feed


@pytest.mark.parametrize("truth", [GPU, CPU, GPU / 30, CPU * 10], ids=["gpu", "cpu", "tiny", "glacial"])
def test_any_backend_is_learned_from_a_few_dozen_rows(truth):
    model = LatencyModel()
    feed(model, truth, 40)
    assert error(model, truth) < 0.1
    assert min(model.coefficients) > 0


def test_one_freak_sample_changes_little():
    model = LatencyModel()
    feed(model, GPU, 400)
    model.fit(WorkCounts(0, 20, 200, 100_000), 30.0, 0.1, 50)
    assert error(model, GPU) < 0.1


def test_a_stall_that_delays_several_first_tokens_is_not_taken_for_slow_prefill():
    model = LatencyModel()
    feed(model, GPU, 400)
    for _ in range(4):
        model.fit(WorkCounts(1, 1.5, 15, 9000, 500), 2.0, 0.25, 52)
    assert error(model, GPU) < 0.1


def test_the_link_is_judged_by_its_best_recent_samples():
    link = Link()
    for seconds in (0.05, 0.02, 0.9):
        link.observe_round_trip(seconds)
    link.observe_transfer(100, 0.021)
    assert (link.round_trip_s, link.mbps) == (0.02, None)
    link.observe_transfer(125_000, 0.1)
    link.observe_transfer(125_000, 3.0)
    assert link.mbps == pytest.approx(10)
    for _ in range(10):
        link.observe_transfer(125_000, 2.0)
    assert link.mbps == pytest.approx(0.5)


def test_seats_are_believed_from_a_standing_queue_and_tested_again_later():
    seats = Seats()
    for now, (running, waiting) in enumerate([(3, 2), (6, 0), (8, 5)]):
        seats.observe(running, waiting, now)
    assert seats.limit(3) is None
    seats.observe(8, 2, 3)
    assert (seats.limit(4), seats.limit(60)) == (8, 9)
    seats.observe(8, 1, 60)
    assert seats.limit(61) == 8
    seats.observe(9, 0, 200)
    assert seats.limit(200) is None
