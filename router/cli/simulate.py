"""`argus simulate`."""

from functools import partial
from pathlib import Path
from typing import Any

import click
from rich.console import Console
from rich.markup import escape
from rich.progress import Progress

from predictor import Predictor
from router.cli.options import server_option
from router.cli.workloads import Experiment, workload_options
from router.config.document import likely
from router.config.load import load_config
from router.config.schema import Config
from router.errors import ArgusError
from router.scheduling.policies import make_policy
from router.scheduling.scheduler import Scheduler
from router.tools.emulator.profiles import parse_machines
from router.tools.simulation import Clients, Lengths, Simulation


@click.command()
@server_option
@click.option("--policy", "policies", multiple=True, default=("argus", "least-requests"), help="Repeatable.")
@click.option("--class", "class_name", default="balanced", help="The class of every request.")
@click.option(
    "--lengths",
    default="predicted",
    type=click.Choice(["predicted", "constant", "true"]),
    help="What the scheduler is told of each answer.",
)
@click.option("--config", type=click.Path(path_type=Path), help="Take classes, scheduler and predictor from this file.")
@workload_options
def simulate(
    servers: tuple[str, ...],
    policies: tuple[str, ...],
    class_name: str,
    lengths: Lengths,
    config: Path | None,
    **options: Any,
) -> None:
    """Run policies over a workload on emulated servers, in virtual time."""
    settings, experiment = load_config(config) if config else Config(), Experiment(**options)
    if class_name not in settings.all_classes:
        raise ArgusError(f"unknown class {class_name!r}; {likely(class_name, settings.all_classes)}")
    clients, machines = Clients(settings.all_classes[class_name], lengths=lengths), parse_machines(servers)
    plan, prices, runs = experiment.plan(), {one.name: one.price for one in machines if one.price}, []
    with Progress(console=Console(stderr=True), transient=True) as progress:
        for policy in policies:
            scheduler = Scheduler(settings.scheduler, make_policy(policy, experiment.seed))
            simulation = Simulation(scheduler, Predictor.load(settings.predictor.folder), clients)
            for machine in machines:
                simulation.add(machine)
            advance = partial(progress.advance, progress.add_task(escape(policy), total=len(plan)))
            runs.append(experiment.run_of(f"{policy} (simulated)", simulation.run(plan, advance), prices))
    experiment.present(runs)
