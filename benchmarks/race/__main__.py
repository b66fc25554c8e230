"""Races Argus against SMG, vllm-router, Envoy, nginx and LiteLLM."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product
from pathlib import Path
from threading import Lock
from typing import Any

import click

from benchmarks.common import data_option, load_results, out_option, save_result
from benchmarks.race import agents, cascade, emulated, real, real_turns, report
from benchmarks.race.ablations import ablations
from benchmarks.race.courses import COURSES, LOADS
from router.app.process import raise_file_limit

_PARTS = *agents.HEATS, *COURSES, "litellm", *real.POOLS, *real_turns.RACES, "cascade", "ablations"
_LANES = 2


def _heat(data: Path, sending: "Lock", seed: int, name: str, load: float) -> dict[str, Any]:
    course = COURSES[name]
    if name.startswith("edge-cloud"):
        entries = emulated.edge_cloud_entries(course, data, load)
    elif name.startswith("throttled"):
        entries = emulated.throttled_entries(course, data)
    elif name == "picker":
        entries = emulated.picker_entries(course, data)
    else:
        entries = emulated.same_model_entries(course, data)
        del entries["litellm"]
    return emulated.race(course, entries, data, load, seed, sending=sending)


@click.command(help=__doc__)
@data_option
@out_option
@click.option("--part", "parts", multiple=True, default=_PARTS, type=click.Choice([*_PARTS, "report"]))
@click.option("--load", "loads", multiple=True, type=float, help="Default: each course's own.")
@click.option("--seed", "seeds", multiple=True, default=(0, 1, 2))
def main(data: Path, out: Path, parts: tuple[str, ...], loads: tuple[float, ...], seeds: tuple[int, ...]) -> None:
    raise_file_limit()
    path = out / "race.json"
    for name, seed in product([part for part in parts if part in agents.HEATS], seeds):
        save_result(out / "agents.json", f"{name}; seed {seed}", agents.race(name, data, seed))
    heats = [(s, n, load) for s in seeds for n in parts if n in COURSES for load in loads or COURSES[n].loads]
    loads = loads or LOADS
    with multiprocessing.Manager() as manager, ProcessPoolExecutor(_LANES) as lanes:
        runs = lanes.map(partial(_heat, data, manager.Lock()), *zip(*heats, strict=True))
        for (seed, name, load), run in zip(heats, runs, strict=True):
            save_result(path, f"{name} {load} {seed}", run)
    for name, load in product(("unequal", "jetsons", "prefixes"), loads) if "litellm" in parts else ():
        entries = {"litellm": emulated.same_model_entries(COURSES[name], data)["litellm"]}
        run = emulated.race(COURSES[name], entries, data, load, seeds[0], emulated.LITELLM_WALL_RATE)
        save_result(path, f"{name} {load} {seeds[0]} litellm", run)
    for name in (part for part in parts if part in real.POOLS):
        for run in real.races(data, real.POOLS[name], loads, seeds):
            save_result(path, f"{name} {run['load']} {run['seed']}", run)
    for name in (part for part in parts if part in real_turns.RACES):
        save_result(out / "real-turns.json", name, real_turns.RACES[name](data, 2 * len(seeds)))
    for seed in seeds if "cascade" in parts else ():
        save_result(out / "cascade.json", f"seed {seed}", cascade.race(data, seed))
    if "ablations" in parts:
        save_result(path, "ablations", ablations(data, len(seeds)))
    click.echo("\n".join(report.tables(load_results(path))))
    report.draw(load_results(path), out / "race.png")


if __name__ == "__main__":
    main()
