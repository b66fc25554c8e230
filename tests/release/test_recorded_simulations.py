"""Moving and renaming code must not change a single decision."""

import pytest

from benchmarks.common import RESULTS, load_results
from benchmarks.suite.runs import score
from benchmarks.suite.scenarios import SCENARIOS


@pytest.mark.parametrize("name", SCENARIOS)
def test_a_seeded_simulation_gives_the_recorded_result(name):
    assert score(name, 0) == pytest.approx(load_results(RESULTS / "suite.json")["0.1"][name][0], rel=6e-4)
