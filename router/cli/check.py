"""`argus check`."""

import asyncio
from pathlib import Path

import click
import uvloop
import yaml

from predictor import Predictor
from router.cli.options import backend_option, config_option
from router.config.load import choose_file, describe, load_config
from router.config.schema import BackendConfig, Config, Limits
from router.engines.readings import read_load
from router.errors import ArgusError
from router.http.client import TransportError
from router.pool.backend import Backend
from router.pool.discovery import finder


@click.command()
@config_option
@backend_option
@click.option("--offline", is_flag=True, help="Do not contact the backends.")
def check(config: Path | None, urls: tuple[str, ...], offline: bool) -> None:
    """Show the configuration as understood, and try each backend."""
    loaded = load_config(choose_file(config, urls), urls)
    if loaded.predictor.path:
        Predictor.load(loaded.predictor.folder)
    click.echo(yaml.safe_dump(describe(loaded), sort_keys=False, allow_unicode=True, default_flow_style=None))
    if not offline:
        results = uvloop.run(_try_all(loaded))
        for well, line in results:
            click.echo(f"{'ok    ' if well else 'FAILED'} {line}")
        if failed := sum(not well for well, _ in results):
            raise ArgusError(f"{failed} of {len(results)} checks failed")


async def _try_all(config: Config) -> list[tuple[bool, str]]:
    backends, results = list(config.backends), []
    for discovery in config.discovery:
        try:
            found = await anext(finder(discovery))
            backends += found
            results.append((bool(found), f"{discovery.dns or discovery.kubernetes}: {len(found)} backends"))
        except ArgusError as error:
            results.append((False, str(error)))
    return results + await asyncio.gather(*(_try(backend, config.limits) for backend in backends))


async def _try(backend: BackendConfig, limits: Limits) -> tuple[bool, str]:
    member = Backend(backend, "", limits)
    try:
        await member.check_health(limits.probe_timeout_s)
        models = await member.list_models(limits.probe_timeout_s)
        try:
            load = read_load((await member.origin.fetch(b"/metrics", limits.probe_timeout_s)).body)
        except TransportError:
            load = None
    except ArgusError as error:
        return False, f"{member.name} ({backend.root}): {error}"
    finally:
        member.origin.close()
    served = ", ".join(f"{model.id} (context {model.context_tokens or 'unknown'})" for model in models)
    return (
        True,
        f"{member.name}: {served}; {'metrics read' if load else 'no metrics, so measured from traffic alone'}",
    )
