"""The options that `argus bench` and `argus simulate` share."""

from collections.abc import Callable, Sequence
from pathlib import Path
from random import Random
from typing import Any, NamedTuple

import click

from predictor.data import read_rows
from router.cli.remote import print_table
from router.errors import ArgusError
from router.tools.bench import workload
from router.tools.bench.report import tables, write_report
from router.tools.bench.results import Run, Targets, save_runs
from router.tools.bench.traces import read_trace

_PATH = click.Path(dir_okay=False, path_type=Path)
POSITIVE = click.FloatRange(0, 1e9, min_open=True)

_OPTIONS = (
    click.option("--trace", type=_PATH, help="An Azure or ServeGen trace: arrivals and, without prompts, sizes."),
    click.option("--prompts", multiple=True, type=_PATH, help="A prompt file; repeatable. Default: built-in."),
    click.option("--requests", type=click.IntRange(1), help="How many. Default: the whole trace, or 200."),
    click.option("--rate", type=POSITIVE, help="Requests a second. Default: the trace's own, or 5."),
    click.option("--burstiness", default=1.0, type=click.FloatRange(0.01, 10), help="1 is Poisson; more is bursty."),
    click.option("--prefixes", default=0, type=click.IntRange(0), help="How many shared system prompts."),
    click.option("--prefix-tokens", default=1000, type=click.IntRange(1), help="The length of each."),
    click.option("--seed", default=0, help="Seeds arrivals and the order of prompts."),
    click.option("--ttft-target", default=2.0, type=POSITIVE, help="For goodput, in seconds."),
    click.option("--token-target", default=0.1, type=POSITIVE, help="For goodput, in seconds a token."),
    click.option("--json", "json_file", type=_PATH, help="Write every request and the summary to this file."),
    click.option("--html", "html_file", type=_PATH, help="Write a report with plots to this file."),
)


def workload_options(command: Callable[..., Any]) -> Callable[..., Any]:
    for option in reversed(_OPTIONS):
        command = option(command)
    return command


class Experiment(NamedTuple):
    """The values of those options."""

    trace: Path | None
    prompts: tuple[Path, ...]
    requests: int | None
    rate: float | None
    burstiness: float
    prefixes: int
    prefix_tokens: int
    seed: int
    ttft_target: float
    token_target: float
    json_file: Path | None
    html_file: Path | None

    @property
    def targets(self) -> Targets:
        return Targets(self.ttft_target, self.token_target)

    def plan(self) -> list[workload.Planned]:
        for path in self.json_file, self.html_file:
            if path and not path.parent.is_dir():
                raise ArgusError(f"{path}: its folder does not exist")
        draw, rows = Random(self.seed), read_rows(self.prompts)
        if self.prompts and not rows:
            raise ArgusError("the prompt files have no rows")
        if self.trace is None:
            count = self.requests or 200
            starts = workload.arrivals(count, self.rate or 5.0, self.burstiness, draw)
            plan = workload.from_rows(rows or workload.built_in_rows(count, draw), starts, draw)
        else:
            trace = read_trace(self.trace)[: self.requests]
            scale = len(trace) / self.rate / (trace[-1].seconds or 1) if self.rate else 1.0
            trace = [arrival._replace(seconds=arrival.seconds * scale) for arrival in trace]
            plan = (
                workload.from_rows(rows, [a.seconds for a in trace], draw) if rows else workload.from_trace(trace, draw)
            )
        return workload.with_shared_prefixes(plan, self.prefixes, self.prefix_tokens, draw) if self.prefixes else plan

    def present(self, runs: Sequence[Run]) -> None:
        for table in tables(runs):
            print_table(*table)
        try:
            if self.json_file:
                save_runs(runs, self.json_file)
            if self.html_file:
                write_report(runs, self.html_file)
        except OSError as error:
            raise ArgusError(f"the results cannot be written: {error}") from error
