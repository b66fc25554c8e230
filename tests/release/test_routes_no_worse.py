"""On the simulated suite, the scheduler must stay as good as the one of release 0.1."""

from statistics import geometric_mean

import pytest

from benchmarks.common import RESULTS, load_results
from benchmarks.suite.__main__ import ratios, run


@pytest.mark.timeout(600)
def test_mean_cost_over_all_scenarios():
    table = ratios(run("", seeds=1), load_results(RESULTS / "suite.json")["0.1"])
    assert len(table) > 30
    assert geometric_mean(one.mean_s for one in table.values()) < 1.02
