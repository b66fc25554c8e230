"""Made-up rows for a latency model, from backends of known speed."""

import numpy as np

from router.scheduling.estimators.latency import LatencyCoefficients, WorkCounts

GPU = np.array(LatencyCoefficients(0.02, 0.012, 1e-4, 1e-7, 8e-5, 0.0, 0.0, 0.0))
CPU = np.array(LatencyCoefficients(0.08, 0.055, 1e-3, 5e-7, 6e-4, 0.0, 0.0, 0.0))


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
    return abs(answer @ model.coefficients / (answer @ truth) - 1)
