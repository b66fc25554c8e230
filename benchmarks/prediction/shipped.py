"""Rebuilds the weights that ship in the package."""

import random
from collections.abc import Sequence
from pathlib import Path

import click
from rich.progress import Progress

from benchmarks.common import CACHE, data_option, prompt_rows
from predictor.data import Answer, Row
from predictor.encoders import StaticEncoder
from predictor.store import SHIPPED, Trained, load_trained, save_trained
from predictor.training.network import Recipe
from predictor.training.train import encode_rows, train

# RouterArena's rules bar routers that were trained on its rows. The other sets that are absent are kept for testing.
_SOURCES = [
    "arena_bench",
    "arena_hard",
    "complexbench",
    "gpteacher",
    "gsm8k",
    "mifeval",
    "mmlu_pro",
    "mt_bench",
    "mtbench101",
    "routellm_mmlu",
    "ru_arena",
    "shaberi",
    "zeroeval",
]
_WEIGHTS_OF_0_1 = "b580e4a3d97eb3065ffb422a2a07994d5040f8a56f18c04dee8d23c4a969e472"
_OPEN_ENDED = "arena_hard", "arena_bench", "mt_bench", "mtbench101", "gpteacher"
# For traffic unlike the data: more decay, and less weight on templated benchmarks.
_EMPHASIS = {"mmlu_pro": 0.3, "zeroeval": 0.5, "gsm8k": 0.2, "complexbench": 0.5, "arena_hard": 2}
_WRITTEN = "model-written"
_RECIPE = Recipe(
    learning_rate=1e-3, gram_learning_rate=1.5e-3, weight_decay=3.0, dropout=0.25, emphasis=_EMPHASIS | {_WRITTEN: 3}
)
_LABEL_RECIPE = Recipe(hidden=40, learning_rate=2e-3, gram_learning_rate=4e-4, dropout=0.2)
# On sources left out of training, a quarter of the embedding ranks as well as all of it, and is far cheaper.
WIDTH = 64
_RULE_MADE_ROWS = 1200
# What is asked, the numbers that are tried, and the tokens that obeying takes for each of that number.
_REQUESTS = (
    ("Answer in {} words.", (10, 20, 50, 100, 200, 300, 500, 800, 1000), 1.4),
    ("Write a {}-word response.", (100, 200, 400, 600, 1000, 1500), 1.4),
    ("Use at most {} words.", (5, 15, 30, 60, 120), 1.1),
    ("Reply in {} sentences.", (2, 3, 5, 10), 28),
    ("Write {} paragraphs.", (2, 3, 5, 8), 110),
    ("Answer in one word.", (1,), 3),
    ("Reply with a single word.", (1,), 3),
    ("Answer only yes or no.", (1,), 3),
    ("Give only the final answer, with no explanation.", (1,), 10),
    ("Answer in one sentence.", (1,), 32),
    ("Be brief.", (1,), 70),
    ("Keep your answer short and concise.", (1,), 70),
    ("Write a long, detailed and thorough essay.", (1,), 1000),
)


def rule_made_rows(rows: Sequence[Row]) -> list[Row]:
    """Prompts with a request for a length added, labelled with that length. The public data has few such."""
    draw, made = random.Random(0), []
    bases = [row for row in rows if row.source in _OPEN_ENDED and len(row.messages) == 1]
    for row in draw.choices(bases, [1 if row.source == "gpteacher" else 6 for row in bases], k=_RULE_MADE_ROWS):
        sentence, numbers, tokens = draw.choice(_REQUESTS)
        number, text = draw.choice(numbers), row.messages[0]["content"]
        request = sentence.format(number)
        messages = draw.choice(
            [
                [{"role": "user", "content": f"{text} {request}"}],
                [{"role": "user", "content": f"{request} {text}"}],
                [{"role": "system", "content": request}, {"role": "user", "content": text}],
            ]
        )
        answers = {"rule": Answer(number * tokens * draw.lognormvariate(0, 0.3))}
        made.append(Row(messages, answers, source="rule-made", group=row.group))
    return made


def written_rows() -> list[Row]:
    """The model-labelled requests of everyday.txt."""
    _, *groups = Path(__file__).with_name("everyday.txt").read_text(encoding="utf-8").split("\n\n")
    return [
        Row([{"role": "user", "content": text.replace("\\n", "\n")}], {"guess": Answer(int(tokens))}, source=_WRITTEN)
        for tokens, *texts in map(str.splitlines, groups)
        for text in texts
    ]


def training_rows(data: Path) -> list[Row]:
    """Shaberi is small and has no builder, so it may be absent."""
    has_shaberi = (data / "prompts/shaberi.jsonl.gz").exists()
    return prompt_rows(data, *(source for source in _SOURCES if has_shaberi or source != "shaberi"))


def train_as_shipped(rows: Sequence[Row]) -> Trained:
    rows = [row for row in rows if not row.held_out]
    rows += rule_made_rows(rows) + written_rows()
    with Progress(transient=True) as progress:
        features = encode_rows(rows, StaticEncoder(WIDTH), progress)
        return train(rows, features, "static", _RECIPE, progress, _LABEL_RECIPE).trained


def trained_without_chat(data: Path) -> Path:
    """The folder of the shipped recipe, trained without Arena-Bench, Arena-Hard or any translation of them."""
    folder = CACHE / "argus-predictors" / load_trained(SHIPPED).manifest.weights_sha256[:12]
    if not (folder / "manifest.json").exists():
        rows = training_rows(data)
        groups = {row.group for row in rows if row.source in ("arena_bench", "arena_hard")}
        folder.mkdir(parents=True, exist_ok=True)
        save_trained(train_as_shipped([row for row in rows if row.group not in groups]), folder)
    return folder


@click.command(help=__doc__)
@data_option
def main(data: Path) -> None:
    SHIPPED.mkdir(exist_ok=True)
    trained = train_as_shipped(training_rows(data))
    trained.manifest.replaces = [_WEIGHTS_OF_0_1]
    save_trained(trained, SHIPPED)


if __name__ == "__main__":
    main()
