"""`argus emulate`."""

import asyncio
import json
import signal
from pathlib import Path

import click
import uvloop

from predictor.data import read_rows
from router.app.process import raise_file_limit
from router.cli.options import server_option
from router.errors import ArgusError
from router.tools.emulator.answers import AnswerBook
from router.tools.emulator.profiles import parse_machines
from router.tools.emulator.server import EmulatedServer


@click.command()
@server_option
@click.option("--answers", multiple=True, type=click.Path(path_type=Path), help="Prompt files with true lengths.")
@click.option("--speedup", default=1.0, type=click.FloatRange(0, min_open=True), help="Divides every duration.")
@click.option("--stream-interval", default=1, type=click.IntRange(1), help="Tokens per streamed event.")
def emulate(servers: tuple[str, ...], answers: tuple[Path, ...], speedup: float, stream_interval: int) -> None:
    """Run emulated vLLM servers on loopback, printing a JSON line for each.

    SIGUSR1 cuts their connections, and SIGUSR2 makes them drain.
    """
    book = AnswerBook(read_rows(answers))
    raise_file_limit()
    uvloop.run(_run([EmulatedServer(one, book, speedup, stream_interval) for one in parse_machines(servers)]))


async def _run(servers: list[EmulatedServer]) -> None:
    asyncio.get_running_loop().add_signal_handler(signal.SIGUSR1, _reset_connections, servers)
    asyncio.get_running_loop().add_signal_handler(signal.SIGUSR2, _drain, servers)
    for server in servers:
        try:
            url = await server.start()
        except OSError as error:
            raise ArgusError(f"cannot listen on port {server.machine.port}: {error.strerror}") from error
        click.echo(json.dumps({"name": server.machine.name, "model": server.machine.model, "url": url}))
    await asyncio.Event().wait()


def _drain(servers: list[EmulatedServer]) -> None:
    for server in servers:
        server.drain()


def _reset_connections(servers: list[EmulatedServer]) -> None:
    for server in servers:
        server.http.drop_connections()
