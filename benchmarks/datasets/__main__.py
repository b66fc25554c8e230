"""Builds the benchmarks' data folder from checkouts of public repositories."""

from contextlib import suppress
from pathlib import Path

import click

from benchmarks.datasets.files import DataError, write
from benchmarks.datasets.jobs import JOBS, Job, Package, Source

_FOLDER = click.Path(file_okay=False, path_type=Path)


def _warn_of_another_commit(source: Source, folder: Path) -> None:
    """A folder that was unpacked from an archive has no commit to compare."""
    with suppress(OSError):
        if not (folder / ".git/HEAD").read_text(errors="replace").startswith(source.commit):
            click.echo(f"Warning: {folder} is not checked out at {source.commit}, so its data may differ", err=True)


def _build(job: Job, sources: Path, out: Path) -> None:
    """Nothing is written until all of the job's input has been read."""
    for source in job.sources:
        if isinstance(source, Source):
            _warn_of_another_commit(source, source.folder(sources))
    files = dict(job.build(*(source.folder(sources) for source in job.sources)))
    if empty := [name for name, content in files.items() if not content]:
        raise DataError(f"{job.sources[0].folder(sources)}: has no usable records for {', '.join(empty)}")
    for name, content in files.items():
        write(out / name, content)
        lines = content.count(b"\n")
        click.echo(f"Wrote {out / name}: {lines:,} lines", err=True)


@click.command()
@click.option("--sources", required=True, type=_FOLDER, help="The folder that has a checkout of each repository.")
@click.option("--out", required=True, type=_FOLDER, help="The data folder to write.")
@click.option("--only", multiple=True, type=click.Choice(list(JOBS)), help="Run this job alone. May be repeated.")
def main(sources: Path, out: Path, only: tuple[str, ...]) -> None:
    """Builds the folder that the benchmarks take as --data.

    Nothing is downloaded: the commands for absent checkouts go to standard output.
    """
    absent, unbuilt = set[Source | Package](), []
    for name in dict.fromkeys(only or JOBS):
        job = JOBS[name]
        if missing := [source for source in job.sources if not source.folder(sources).is_dir()]:
            for source in missing:
                if source not in absent:
                    click.echo("\n".join(source.commands(sources)))
            absent.update(missing)
            unbuilt.append(name)
            continue
        try:
            _build(job, sources, out)
        except DataError as error:
            error.show()
            unbuilt.append(name)
    if unbuilt:
        hint = ". Run the commands above, then this command again" if absent else ""
        raise click.ClickException(f"not built: {', '.join(unbuilt)}{hint}")


if __name__ == "__main__":
    main()
