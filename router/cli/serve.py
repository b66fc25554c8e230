"""`argus serve`."""

from pathlib import Path

import click

from router.cli.options import backend_option, config_option, policy_option


@click.command()
@config_option
@backend_option
@click.option("--host", default="127.0.0.1", help="The address to listen on.")
@click.option("--port", default=8000, type=click.IntRange(0, 65535), help="The port to listen on.")
@policy_option
@click.option("--state-dir", type=click.Path(path_type=Path), help="Keep what is learned in this folder.")
@click.option("--workers", default=1, type=click.IntRange(1), help="Processes on this port. Needs `replicas`.")
@click.option("--log-format", default="text", type=click.Choice(["text", "json"]), help="How log lines look.")
def serve(
    config: Path | None,
    urls: tuple[str, ...],
    host: str,
    port: int,
    policy: str,
    state_dir: Path | None,
    workers: int,
    log_format: str,
) -> None:
    """Run the router."""
    from router.app import process
    from router.config.load import choose_file
    from router.observe.logs import configure_logs

    configure_logs(log_format)
    launch = process.Launch(choose_file(config, urls), urls, host, port, policy, state_dir, workers, log_format)
    if workers == 1:
        process.serve(launch)
    else:
        from router.app.workers import run_workers

        run_workers(launch)
