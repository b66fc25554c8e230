"""`argus bench`."""

from functools import partial
from pathlib import Path
from typing import Any

import click
import uvloop
from rich.console import Console
from rich.markup import escape
from rich.progress import Progress

from router.app.process import raise_file_limit
from router.cli.workloads import POSITIVE, Experiment, workload_options
from router.errors import ArgusError
from router.tools.bench.generator import Target, generate
from router.tools.bench.results import load_runs


@click.command()
@click.argument("urls", nargs=-1, metavar="[URL]...")
@click.option("--model", help="Default: auto if it is listed, or else the first model.")
@click.option("--api-key", envvar="OPENAI_API_KEY", help="Default: $OPENAI_API_KEY.")
@click.option("--class", "service_class", help="Sent as x-argus-class.")
@click.option("--max-tokens", type=click.IntRange(1), help="Sent with every request.")
@click.option("--stream/--no-stream", default=True, help="TTFT is known only for streams.")
@click.option("--timeout", default=600.0, type=POSITIVE, help="Seconds after which a request has failed.")
@click.option("--session-header", metavar="NAME", help="With --agents: a header to name each session in.")
@click.option("--price", "prices", multiple=True, type=(str, float), metavar="NAME PRICE", help="Per million tokens.")
@click.option("--compare", multiple=True, type=click.Path(path_type=Path), help="An earlier --json file to show too.")
@workload_options
def bench(
    urls: tuple[str, ...],
    model: str | None,
    api_key: str | None,
    service_class: str | None,
    max_tokens: int | None,
    stream: bool,
    timeout: float,
    session_header: str | None,
    prices: tuple[tuple[str, float], ...],
    compare: tuple[Path, ...],
    **options: Any,
) -> None:
    """Load-test OpenAI-compatible endpoints, one after another, with the same requests."""
    if not urls and not compare:
        raise click.UsageError("give a URL to test, or --compare with earlier results")
    experiment, runs = Experiment(**options), [run for path in compare for run in load_runs(path)]
    plan = experiment.plan()
    raise_file_limit()
    with Progress(console=Console(stderr=True), transient=True) as progress:
        for url in urls:
            target = Target(url, model, api_key, service_class, max_tokens, stream, timeout, session_header)
            advance = partial(progress.advance, progress.add_task(escape(url), total=len(plan)))
            runs.append(experiment.run_of(url, uvloop.run(generate(target, plan, advance)), dict(prices)))
    experiment.present(runs)
    if urls and not runs[-1].succeeded:
        raise ArgusError(f"every request failed: {runs[-1].samples[0].error}")
