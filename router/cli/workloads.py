"""The options that `argus bench` and `argus simulate` share."""

from collections.abc import Callable, Sequence
from datetime import UTC, datetime
from pathlib import Path
from random import Random
from typing import Any, NamedTuple

import click

from predictor.data import read_rows
from router.cli.remote import print_table
from router.errors import ArgusError
from router.tools.bench import workload
from router.tools.bench.report import tables, write_report
from router.tools.bench.results import Run, Sample, Targets, save_runs
from router.tools.bench.sessions import ClosedLoop, made_up_sessions, replayed_sessions
from router.tools.bench.traces import UNITS_PER_SECOND, TimeUnit, read_sessions, read_trace

_PATH = click.Path(dir_okay=False, path_type=Path)
POSITIVE = click.FloatRange(0, 1e9, min_open=True)

_OPTIONS = (
    click.option("--trace", type=_PATH, help="A trace: arrivals and, without prompts, sizes. With --agents, sessions."),
    click.option("--time-unit", type=click.Choice(list(UNITS_PER_SECOND)), help="Of a trace's times, if not as usual."),
    click.option("--agents", type=click.IntRange(1), help="Run sessions in a closed loop, this many at once."),
    click.option("--sessions", type=click.IntRange(1), help="How many in all. Default: twice the agents."),
    click.option("--scale", default=1.0, type=click.FloatRange(0.001, 10), help="Multiplies the sessions' sizes."),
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
    time_unit: TimeUnit | None
    agents: int | None
    sessions: int | None
    scale: float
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

    def run_of(self, label: str, samples: list[Sample], prices: dict[str, float]) -> Run:
        files = ", ".join(path.name for path in (self.trace, *self.prompts) if path) or "made-up prompts"
        span_s = max(sample.start_s for sample in samples)
        load = f"{self.agents} agents" if self.agents else f"over {span_s:.0f} s"
        words = f"{len(samples)} requests, {load}, from {files}, seed {self.seed}"
        words += f", with {self.prefixes} shared prefixes of {self.prefix_tokens} tokens" if self.prefixes else ""
        date = datetime.now(UTC).strftime("%Y-%m-%d %H:%M UTC")
        return Run(label, samples, Targets(self.ttft_target, self.token_target), prices, date, words)

    def plan(self) -> list[workload.Planned] | ClosedLoop:
        for path in self.json_file, self.html_file:
            if path and not path.parent.is_dir():
                raise ArgusError(f"{path}: its folder does not exist")
        if self.agents:
            return self._closed_loop(self.agents)
        if self.sessions or self.scale != 1:
            raise ArgusError("--sessions and --scale go with --agents")
        return self._open_loop()

    def _closed_loop(self, agents: int) -> ClosedLoop:
        if self.prompts or self.requests or self.rate or self.prefixes:
            raise ArgusError("agents set their own pace and prompts: drop --prompts, --requests, --rate and --prefixes")
        draw, count = Random(self.seed), self.sessions or 2 * agents
        if self.trace is None:
            return ClosedLoop(made_up_sessions(count, draw, self.scale), agents)
        recorded = read_sessions(self.trace)
        return ClosedLoop(replayed_sessions(draw.sample(recorded, min(count, len(recorded))), self.scale), agents)

    def _open_loop(self) -> list[workload.Planned]:
        draw, rows = Random(self.seed), read_rows(self.prompts)
        if self.prompts and not rows:
            raise ArgusError("the prompt files have no rows")
        if self.trace is None:
            count = self.requests or 200
            starts = workload.arrivals(count, self.rate or 5.0, self.burstiness, draw)
            plan = workload.from_rows(rows or workload.built_in_rows(count, draw), starts, draw)
        else:
            trace = read_trace(self.trace, self.time_unit)[: self.requests]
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
