"""The `argus` command. A subcommand is imported only when it runs, so that `serve` starts quickly."""

from importlib import import_module
from typing import Any

import click

from predictor.errors import PredictorError
from router.errors import ArgusError

_MODULES = {
    "serve": "router.cli.serve",
    "check": "router.cli.check",
    "demo": "router.cli.demo",
    "status": "router.cli.status",
    "explain": "router.cli.explain",
    "usage": "router.cli.usage",
    "bench": "router.cli.bench",
    "simulate": "router.cli.simulate",
    "emulate": "router.cli.emulate",
    "predictor": "predictor.cli",
}


class _LazyGroup(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_MODULES)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _MODULES:
            return None
        command: click.Command = getattr(import_module(_MODULES[cmd_name]), cmd_name)
        return command

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except (ArgusError, PredictorError) as error:
            raise click.ClickException(str(error)) from error


@click.group(cls=_LazyGroup, context_settings={"help_option_names": ["-h", "--help"], "show_default": True})
@click.version_option(package_name="argus-router", prog_name="argus")
def main() -> None:
    """An OpenAI-compatible router for vLLM servers of unequal size."""
