"""Runs the scheduler on simulated pools, and compares it with an earlier run."""

import multiprocessing
import re
from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext
from pathlib import Path
from statistics import fmean, geometric_mean

import click

from benchmarks.common import RESULTS, load_results, save_result
from benchmarks.suite.rules import RULES, without
from benchmarks.suite.runs import Score, score
from benchmarks.suite.scenarios import SCENARIOS
from router.cli.remote import print_table

Scores = dict[str, list[Score]]
"""By scenario, one for each seed."""


def _score(name: str, seed: int, policy: str, rule_off: str | None) -> Score:
    with without(rule_off) if rule_off else nullcontext():
        return score(name, seed, policy)


def run(pattern: str, seeds: int, policy: str = "argus", rule_off: str | None = None) -> Scores:
    names = [name for name in SCENARIOS if re.search(pattern, name)]
    # A forked copy of a process that has threads, as the tests' has, can hang.
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as processes:
        runs = {n: [processes.submit(_score, n, seed, policy, rule_off) for seed in range(seeds)] for n in names}
        return {name: [one.result() for one in own] for name, own in runs.items()}


def ratios(scores: Scores, baseline: Scores) -> dict[str, Score]:
    """Seed by seed, so that both sides saw the same requests."""
    table = {}
    for name in filter(baseline.__contains__, scores):
        pairs = list(zip(scores[name], baseline[name], strict=False))
        table[name] = Score(*(geometric_mean(own[at] / base[at] for own, base in pairs) for at in range(3)))
    return table


def measure_rules(baseline: Scores, seeds: int) -> dict[str, tuple[str, Score]]:
    """For each rule: the scenario that suffers most without it, and by what ratios."""
    table = {}
    for name, rule in RULES.items():
        if rule.scenarios and (found := ratios(run(rule.scenarios, seeds, rule_off=name), baseline)):
            table[name] = max(found.items(), key=lambda pair: pair[1].mean_s)
    return table


@click.command(help=__doc__)
@click.option("--only", default="", metavar="PATTERN", help="Only the scenarios whose names match.")
@click.option("--seeds", default=3)
@click.option("--policy", default="argus")
@click.option("--against", default="0.1", metavar="LABEL", help="The earlier run to compare with.")
@click.option("--save", metavar="LABEL", help="Keep this run, to compare later ones with.")
@click.option("--file", default=RESULTS / "suite.json", type=click.Path(path_type=Path), help="Where runs are kept.")
@click.option("--rules", is_flag=True, help="Then switch each rule off in turn.")
def main(only: str, seeds: int, policy: str, against: str, save: str | None, file: Path, rules: bool) -> None:
    scores = run(only, seeds, policy)
    if save:
        save_result(file, save, scores)
    table = ratios(scores, load_results(file).get(against, {}))
    rows = [
        [name, *map(fmean, zip(*own, strict=True)), *(f"{ratio:.3f}" for ratio in table.get(name, ()))]
        for name, own in scores.items()
    ]
    if table:
        rows.append(["all", "", "", "", *(f"{geometric_mean(one):.3f}" for one in zip(*table.values(), strict=True))])
    print_table(("scenario", "mean s", "p99 s", "TTFT s", f"mean over {against}", "p99", "TTFT"), rows, "Simulated")
    if rules:
        save_result(file, "rules", measured := measure_rules(scores, seeds))
        rows = [[name, worst, *(f"{ratio:.2f}" for ratio in found)] for name, (worst, found) in measured.items()]
        print_table(("rule", "scenario", "mean without it", "p99", "TTFT"), rows)


if __name__ == "__main__":
    main()
