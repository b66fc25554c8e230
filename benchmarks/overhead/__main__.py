"""Measures what Argus itself costs, beside vllm-router, nginx and LiteLLM."""

from pathlib import Path

import click

from benchmarks.common import data_option, out_option, save_result
from benchmarks.overhead import bad_input, pauses, serving, slots
from router.app.process import raise_file_limit

_OVER_HTTP = {
    "costs": serving.costs,
    "growth": serving.growth,
    "streams": serving.streams,
    "pauses": pauses.pauses,
    "bad-input": bad_input.bad_input,
}
_ALONE = {"slots": slots.slots, "pool-growth": slots.pool_growth}
_PARTS = [*_OVER_HTTP, *_ALONE]


@click.command(help=__doc__)
@data_option
@out_option
@click.option("--part", "parts", multiple=True, default=_PARTS, type=click.Choice(_PARTS))
@click.option("--router", "routers", multiple=True, type=click.Choice(list(serving.ROUTERS)))
def main(data: Path, out: Path, parts: tuple[str, ...], routers: tuple[str, ...]) -> None:
    raise_file_limit()
    for part in parts:
        if part in _ALONE:
            save_result(out / "overhead.json", part, _ALONE[part]())
            continue
        names = routers or (list(serving.ROUTERS) if part == "costs" else ["vllm-router", "argus"])
        for name, figures in _OVER_HTTP[part](names, data).items():
            save_result(out / "overhead.json", f"{part}: {name}", figures)


main()
