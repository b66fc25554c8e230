import numpy as np
import pytest

from router.scheduling.estimators.concurrency import Seats
from router.scheduling.estimators.latency import LatencyCoefficients, LatencyModel, WorkCounts
from router.scheduling.estimators.link import Link

GPU = np.array(LatencyCoefficients(0.02, 0.012, 1e-4, 1e-7, 8e-5, 0.0))
CPU = np.array(LatencyCoefficients(0.08, 0.055, 1e-3, 5e-7, 6e-4, 0.0))


def feed(model, truth, rows, start=0.0, seed=0, spread=0.05):
    random = np.random.default_rng(seed)
    for row in range(rows):
        batch = random.integers(1, 40)
        first = row % 2 == 0
        steps = 1.5 if first else 20
        amounts = WorkCounts(first, steps, steps * batch, steps * batch * 600, first * random.integers(20, 3000))
        model.fit(amounts, truth @ amounts * random.lognormal(0, spread), 0.1, start + row / 8)


def error(model, truth):
    answer = np.array(WorkCounts(1, 200, 200 * 16, 200 * 16 * 600, 1000))
    return abs(answer @ model.speeds / (answer @ truth) - 1)


@pytest.mark.parametrize("truth", [GPU, CPU, GPU / 30, CPU * 10], ids=["gpu", "cpu", "tiny", "glacial"])
@pytest.mark.parametrize("tier", ["edge", "cloud"])
def test_any_backend_is_learned_from_a_few_dozen_rows(truth, tier):
    model = LatencyModel(tier)
    feed(model, truth, 40)
    assert error(model, truth) < 0.1
    assert min(model.speeds) > 0


@pytest.mark.parametrize("factor", [3, 1 / 3])
def test_a_change_of_pace_is_followed_within_two_seconds(factor):
    model = LatencyModel("cloud")
    feed(model, GPU, 400)
    feed(model, GPU * factor, 16, start=50)
    assert error(model, GPU * factor) < 0.2


def test_one_freak_sample_changes_little():
    model = LatencyModel("cloud")
    feed(model, GPU, 400)
    model.fit(WorkCounts(0, 20, 200, 100_000), 30.0, 0.1, 50)
    assert error(model, GPU) < 0.1


def test_a_stall_that_delays_several_first_tokens_is_not_taken_for_slow_prefill():
    model = LatencyModel("cloud")
    feed(model, GPU, 400)
    for _ in range(4):
        model.fit(WorkCounts(1, 1.5, 15, 9000, 500), 2.0, 0.25, 52)
    assert error(model, GPU) < 0.1


def test_a_noisy_backend_is_not_taken_for_one_that_keeps_changing():
    model, errors = LatencyModel("cloud"), []
    for second in range(100):
        feed(model, CPU, 8, start=second, seed=second, spread=0.35)
        errors.append(error(model, CPU))
    assert max(errors[20:]) < 0.4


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
