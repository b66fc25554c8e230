"""Tiny seeded runs of the experiments, on made-up traffic."""

import re
from statistics import fmean

import numpy as np
import pytest

from benchmarks.chaos import run_chaos
from benchmarks.paper import experiments, plots
from benchmarks.paper.experiments import AGENTS, BUILT_IN, Effort, Lab
from benchmarks.paper.world import Setting, Traffic, World
from benchmarks.race.report import best_split_quality
from router.scheduling.policies import make_policy
from router.scheduling.solver.search import total_cost
from tests.support.commands import ROOT, argus

_RANDOM = np.random.default_rng(0)
_ANSWERS = _RANDOM.exponential(1, 6000)
TRAFFIC = Traffic(_RANDOM.exponential(1, 6000).cumsum(), _RANDOM.exponential(1, 6000), _ANSWERS, _ANSWERS)


@pytest.fixture
def lab(monkeypatch):
    monkeypatch.setattr(experiments, "POOLS", ((3, 3),))
    return Lab([TRAFFIC], Effort(seeds=2, slots=24, rounds=8, learning_rates=(1e-2,), long_slots=120))


def test_the_solver_minimises_exactly_what_the_papers_world_charges():
    world, policy = World(Setting(3, 3, 20), TRAFFIC, 0), make_policy("argus")
    for _ in range(20):
        slot = world.next_slot()
        assignment = policy.assign(slot)
        assert slot.allowed[np.arange(len(assignment)), assignment].all()
        assert world.dispatch(assignment).task_costs.sum() == pytest.approx(10 * total_cost(slot.problem, assignment))


def test_the_papers_experiments(lab, tmp_path):
    results = {f"policy {name}": lab.policy(name) for name in (*BUILT_IN, "literal-iodcc", *AGENTS)}
    rewards = {name: fmean(row["3, 3"]["rewards"]) for name, row in results.items()}
    assert max(rewards, key=rewards.get) == "policy argus"
    for name in AGENTS:
        curve = results[f"policy {name}"]["3, 3"]["curve"]
        assert fmean(curve[-3:]) > curve[0]
    results |= {"theorems": lab.theorems(), "damping": lab.damping(), "predictor": lab.predictor(TRAFFIC)}
    low, high = results["theorems"]["0.3"], results["theorems"]["100.0"]
    assert fmean(high["cost"]) < fmean(low["cost"])
    assert fmean(high["queue"]) > fmean(low["queue"])
    assert 0 <= lab.optimum()["argus"]["mean"] + 1e-9 < 0.02
    plots.draw(results, tmp_path / "paper.png")
    assert "| greedy-delay |" in plots.tables(results)


async def test_the_guides_policy_runs_in_all_three_places(rig, lab, tmp_path, monkeypatch):
    [code] = re.findall(r"```python\n(.*?)```", (ROOT / "docs/policies.md").read_text(), re.DOTALL)
    (tmp_path / "mine.py").write_text(code)
    monkeypatch.syspath_prepend(tmp_path)
    name = "mine:EarliestFinish"
    assert fmean(lab.policy(name)["3, 3"]["rewards"]) > fmean(lab.policy("greedy-compute")["3, 3"]["rewards"])
    assert f"{name} (simulated)" in argus("simulate", "--policy", name, "--requests=20")
    router = await rig.pair(policy=name)
    assert (await router.chat()).status_code == 200
    assert (router.app.scheduler.policy.name, router.app.scheduler.counters["solver_failures"]) == (
        "earliest-finish",
        0,
    )


def test_a_fixed_split_is_credited_with_the_splits_between_those_run():
    splits = {"split 0": {"quality": 0.4, "mean_s": 6}, "split 1": {"quality": 0.6, "mean_s": 10}}
    assert [best_split_quality(splits, seconds) for seconds in (5, 8, 12)] == [0.4, 0.5, 0.6]


def test_a_little_chaos():
    result = run_chaos(requests=3000, seed=1)
    assert set(result["verdicts"]) == {"whole", "left"}
    assert (result["load_left"], result["tracebacks"]) == (0, 0)
    assert result["counters"]["retries"] + result["counters"]["continuations"] > 0
