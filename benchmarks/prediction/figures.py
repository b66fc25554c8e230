"""The predictor's figures, each on rows that it was not trained on."""

import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from random import Random
from typing import Any

import click

from benchmarks.common import data_file, data_option, out_option, prompt_rows, save_result
from benchmarks.prediction.shipped import WIDTH, train_as_shipped, trained_without_chat, training_rows
from predictor import Predictor, Prompt
from predictor.data import Row, read_rows
from predictor.encoders import StaticEncoder
from predictor.scoring import calls_to_close_half_the_gap, forecast_pairs, score

_ANSWERS_LEARNED = 2000


def sequence_scheduling(data: Path) -> tuple[Path, list[Row]]:
    """The training file, and the rows on which the published error was measured."""
    test = read_rows([data_file(data, "evaluation-only/seqsched_val.jsonl.gz")])[:1008]
    return data_file(data, "evaluation-only/seqsched_train.jsonl.gz"), test


def default_training(data: Path) -> dict[str, Any]:
    (training, test), runs = sequence_scheduling(data), []
    for seed in range(3):
        with tempfile.TemporaryDirectory() as out:
            began = time.monotonic()
            command = ["-m", "router", "predictor", "train", str(training), "--out", out, f"--seed={seed}"]
            subprocess.run([sys.executable, *command], check=True, capture_output=True)
            seconds = time.monotonic() - began
            runs.append(score(forecast_pairs(Predictor.load(Path(out)), test))._asdict() | {"seconds": seconds})
    return {"seeds": runs}


def online_error(predictor: Predictor, rows: Sequence[Row], model: str) -> float:
    """Over the 2,000 answers after the first 2,000, each forecast before it is learned."""
    rows = [row for row in rows if model in row.lengths]
    Random(0).shuffle(rows)
    seen: list[float] = []
    own = running = 0.0
    for row in rows[: 2 * _ANSWERS_LEARNED]:
        estimate, tokens = predictor.predict(Prompt.from_request(row.request)), row.lengths[model]
        if len(seen) >= _ANSWERS_LEARNED:
            own += abs(estimate.length("unseen " + model).median - tokens)
            running += abs(statistics.median(seen) - tokens)
        seen.append(tokens)
        predictor.observe(estimate, "unseen " + model, tokens)
        predictor.learn()
    return own / running


def transfer(data: Path) -> dict[str, Any]:
    """The shipped recipe, trained again without a source or any question that it shares."""
    rows, figures = training_rows(data), {}
    for left_out in ("arena_bench", "mt_bench", "zeroeval"), ("arena_hard", "mtbench101"):
        groups = {row.group for row in rows if row.source in left_out}
        predictor = Predictor(train_as_shipped([row for row in rows if row.group not in groups]), StaticEncoder(WIDTH))
        for source in left_out:
            own = [row for row in rows if row.source == source]
            figures[source] = {"kendall_tau": score(forecast_pairs(predictor, own)).kendall_tau}
            model = {"zeroeval": "Meta-Llama-3.1-8B-Instruct", "mtbench101": "gpt-4-scripted"}.get(source)
            if model:
                figures[source]["online_error_ratio"] = online_error(predictor, own, model)
    return figures


def untouched(data: Path) -> dict[str, Any]:
    """Kendall's tau on chat sources that played no part in training or in choosing the length head's recipe."""
    predictor = Predictor.load(trained_without_chat(data))
    sources = "arena_hard_open", "biggen", "ko_arena_hard"
    return {source: score(forecast_pairs(predictor, prompt_rows(data, source))).kendall_tau for source in sources}


def shipped(data: Path) -> dict[str, Any]:
    predictor, rows = Predictor.load(), [row for row in training_rows(data) if row.held_out]
    alpaca = read_rows([data_file(data, "evaluation-only/seqsched_val.jsonl.gz")])
    models, tasks = ("Mixtral-8x7B-Instruct-v0.1", "gpt-4-1106-preview"), predictor.trained.manifest.tasks
    by_source = {source: [row for row in rows if row.source == source] for source in {r.source for r in rows}}
    tasked = [row for row in rows if row.task in tasks]
    return {
        "held_out_tau": {
            source: score(forecast_pairs(predictor, own)).kendall_tau
            for source, own in sorted(by_source.items())
            if own[0].lengths
        },
        "alpaca_tau": score(forecast_pairs(predictor, alpaca)).kendall_tau,
        "alpaca_online_error_ratio": online_error(predictor, alpaca, "vicuna-7b"),
        "strong_calls": {
            source: calls_to_close_half_the_gap(predictor, by_source[source], *models)
            for source in ("gsm8k", "routellm_mmlu")
        },
        "task_accuracy": statistics.fmean(
            predictor.predict(Prompt.from_request(row.request)).task == row.task for row in tasked
        ),
    }


def speed(data: Path) -> dict[str, Any]:
    """Microseconds from a decoded request to its length, beside tokenising the same prompts whole."""
    from tokenizers import Tokenizer

    predictor, rows = Predictor.load(), prompt_rows(data, "arena_hard", "complexbench")
    texts = {
        "english": [row.messages[-1]["content"] for row in rows if row.source == "arena_hard"],
        "chinese": [row.messages[-1]["content"] for row in rows if row.source == "complexbench"],
    }
    texts["1 MB"] = [text * (1_000_000 // len(text)) for text in texts["english"][:100]]
    tokenizer, figures = Tokenizer.from_file(str(StaticEncoder.files()[0])), {}
    for name, prompts in texts.items():
        bodies = [{"messages": [{"role": "user", "content": text}]} for text in prompts]
        figures[name] = {
            "predictor_us": _mean_us(lambda body: predictor.predict(Prompt.from_request(body)).length(""), bodies),
            "tokenizer_us": _mean_us(tokenizer.encode, prompts[: 3 if name == "1 MB" else None]),
        }
    return figures


def _mean_us(call: Callable[[Any], object], arguments: Sequence[Any]) -> float:
    began = time.process_time()
    for argument in arguments:
        call(argument)
    return (time.process_time() - began) / len(arguments) * 1e6


PARTS = {
    "shipped": shipped,
    "speed": speed,
    "default-training": default_training,
    "transfer": transfer,
    "untouched": untouched,
}


@click.command(help=__doc__)
@data_option
@out_option
@click.option("--part", "parts", multiple=True, type=click.Choice(list(PARTS)), help="Default: all.")
def main(data: Path, out: Path, parts: tuple[str, ...]) -> None:
    for part in parts or PARTS:
        save_result(out / "prediction.json", part, PARTS[part](data))


if __name__ == "__main__":
    main()
