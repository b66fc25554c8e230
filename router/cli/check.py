"""`argus check`."""

import asyncio
from pathlib import Path

import click
import uvloop
import yaml

from predictor import Predictor
from router import engines
from router.app.extras import check_extras
from router.cli.options import backend_option, config_option
from router.config.load import choose_file, describe, load_config
from router.config.schema import BackendConfig, Config, Limits
from router.engines.generic import Engine, Metrics
from router.engines.models import Model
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
    check_extras(loaded)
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


async def _try(config: BackendConfig, limits: Limits) -> tuple[bool, str]:
    backend = Backend(config, "", limits)
    try:
        models, _ = await backend.probe(limits.probe_timeout_s)
        try:
            metrics = engines.read_metrics((await backend.origin.fetch(b"/metrics", limits.probe_timeout_s)).body)
        except TransportError:
            metrics = None
    except ArgusError as error:
        return False, f"{backend.name} ({config.root}): {error}"
    finally:
        backend.origin.close()
    served = ", ".join(f"{model.id} (context {model.context_tokens or 'unknown'})" for model in models)
    engine = backend.engine
    lines = [f"{backend.name}: {engine.name} {engine.version}".rstrip() + f"; {served}"]
    lines += _abilities(engine, models[0], metrics)
    lines += [f"hint: {advice}" for advice in engine.advice(metrics)]
    return True, "\n         ".join(lines)


def _abilities(engine: Engine, model: Model, metrics: Metrics | None) -> list[str]:
    load = "metrics read" if metrics else "no metrics, so measured from traffic alone"
    if metrics is not None and metrics.asleep:
        load += "; asleep, so it gets no requests"
    if engine.accepts_token_ids:
        resumption = "text and reasoning by token ids; tool calls and schemas if they come out the same again"
    elif engine.continuation_fields(model) is not None:
        resumption = "plain text from the text so far; anything else only at temperature 0 or with a seed"
    else:
        resumption = "only answers at temperature 0 or with a seed, by generating them again"
    silence = "tells from its metrics" if metrics and metrics.work_done is not None else "cannot tell"
    return [
        f"load: {load}" + (f"; {engine.slots} slots" if engine.slots else ""),
        f"can finish: {resumption}",
        f"silence: Argus {silence} whether a silent answer is still being generated",
    ]
