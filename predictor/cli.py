"""`argus predictor`."""

import asyncio
import json
import os
import sys
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import click
from rich.console import Console
from rich.progress import Progress
from rich.table import Table

from predictor import Predictor, PredictorError, Prompt
from predictor.data import Row, read_rows
from predictor.encoders import OnnxEncoder, StaticEncoder
from predictor.scoring import calls_to_close_half_the_gap, forecast_pairs, score
from predictor.store import save_trained

_PATH = click.Path(path_type=Path)
_COUNT = click.IntRange(1)
_data = click.argument("data", nargs=-1, required=True, type=_PATH)
_folder = click.option("--predictor", "folder", type=_PATH, help="A trained predictor. Default: the shipped one.")


class _Group(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except BrokenPipeError:
            raise
        except (PredictorError, OSError) as error:
            raise click.ClickException(str(error)) from error


def _progress() -> Progress:
    return Progress(console=Console(stderr=True))


@click.group(cls=_Group)
def predictor() -> None:
    """Train, score and run the length predictor."""


@predictor.command()
@_data
@click.option("--out", required=True, type=_PATH, help="The folder to write.")
@click.option("--encoder", help="A Hugging Face encoder, by name or folder. Default: static embeddings.")
@click.option("--epochs", default=40, type=_COUNT, help="At most; training stops when validation does.")
@click.option("--members", default=3, type=_COUNT, help="Length heads to average; each adds a little time.")
@click.option("--seed", default=0, help="Seeds the weights and the order of rows.")
def train(data: tuple[Path, ...], out: Path, encoder: str | None, epochs: int, members: int, seed: int) -> None:
    """Train on files of prompts and answers."""
    rows = read_rows(data)
    if find_spec("torch") is None:
        raise PredictorError("training needs torch: install argus-router with the `train` extra")
    from predictor.plots import plot_curves
    from predictor.training import train as training
    from predictor.training.export import export_encoder
    from predictor.training.network import Recipe

    out.mkdir(parents=True, exist_ok=True)
    if encoder:
        export_encoder(encoder, out)
    with _progress() as progress:
        features = training.encode_rows(rows, OnnxEncoder(out) if encoder else StaticEncoder(), progress)
        recipe = Recipe(epochs=epochs, members=members, seed=seed)
        result = training.train(rows, features, "onnx" if encoder else "static", recipe, progress)
    save_trained(result.trained, out)
    plot_curves(result.curves, out / "training.png")
    click.echo(f"Trained on {len(rows)} rows. Heads: {', '.join(result.curves)}. Saved in {out}.")


@predictor.command()
@click.argument("data", nargs=-1, type=_PATH)
@click.option("--text", "texts", multiple=True, help="A prompt; repeatable.")
@_folder
@click.option("--model", default="", help="The model that will answer.")
def predict(data: tuple[Path, ...], texts: tuple[str, ...], folder: Path | None, model: str) -> None:
    """Print one JSON line per prompt, in order. The prompts are in files, in --text, or on standard input."""
    if not data and not texts and sys.stdin.isatty():
        raise click.UsageError("give a file of prompts, or --text PROMPT")
    if spoken := next((path for path in data if " " in str(path) and not os.path.exists(path)), None):
        raise click.UsageError(f"there is no file {str(spoken)[:60]!r}; a prompt goes after --text")
    rows = read_rows(data or ([] if texts else [Path("-")]))
    rows += [Row([{"role": "user", "content": text}]) for text in texts]
    loaded = Predictor.load(folder)
    for row in rows:
        estimate = loaded.predict(Prompt.from_request(row.request))
        median, mean, p90 = (round(tokens, 1) for tokens in estimate.length(model))
        click.echo(json.dumps({"tokens": median, "p90": p90, "mean": mean, "task": estimate.task or None}))


@predictor.command("eval")
@_data
@_folder
@click.option("--model", help="Score only this model's answers.")
@click.option("--quality", nargs=2, metavar="WEAK STRONG", help="Score the quality head on two models instead.")
@click.option("--plot", type=_PATH, help="Draw the errors to this image file.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
def evaluate(
    data: tuple[Path, ...],
    folder: Path | None,
    model: str | None,
    quality: tuple[str, str] | None,
    plot: Path | None,
    as_json: bool,
) -> None:
    """Score a predictor against recorded answers."""
    rows, loaded = read_rows(data), Predictor.load(folder)
    if quality:
        scores = {"strong_calls_to_close_half_the_gap": calls_to_close_half_the_gap(loaded, rows, *quality)}
    else:
        pairs = forecast_pairs(loaded, rows, model)
        scores = score(pairs)._asdict()
        if plot:
            from predictor.plots import plot_errors

            plot_errors(pairs, plot)
    table = Table("measure", "value")
    for name, value in scores.items():
        table.add_row(name, f"{round(value, 3):g}")
    click.echo(json.dumps(scores)) if as_json else Console().print(table)


@predictor.command()
@_data
@click.option("--url", required=True, help="Any OpenAI-compatible endpoint.")
@click.option("--out", required=True, type=_PATH, help="Rows are appended; those already there are skipped.")
@click.option("--model", help="Default: the first that the endpoint lists.")
@click.option("--api-key", envvar="OPENAI_API_KEY", help="Default: $OPENAI_API_KEY.")
@click.option("--max-tokens", type=_COUNT, help="Longer answers are recorded as lower bounds.")
@click.option("--rate", default=5.0, type=click.FloatRange(0, min_open=True), help="Requests a second, at most.")
@click.option("--concurrency", default=16, type=_COUNT, help="Requests at once, at most.")
def collect(
    data: tuple[Path, ...],
    url: str,
    out: Path,
    model: str | None,
    api_key: str | None,
    max_tokens: int | None,
    rate: float,
    concurrency: int,
) -> None:
    """Make training data by sending prompts to a live endpoint."""
    from predictor import collect as collecting

    rows, source = read_rows(data), collecting.Source(url, model, api_key, max_tokens, rate, concurrency)
    with _progress() as progress:
        problems = asyncio.run(collecting.collect(rows, source, out, progress))
    if problems:
        raise PredictorError(f"{len(problems)} rows failed; run it again to retry them.\n" + "\n".join(problems[:10]))
    click.echo(f"{out} has an answer for each of the {len(rows)} rows.")
