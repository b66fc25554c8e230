"""Chatbot Arena users' prompts: Arena-Hard, its forerunner Arena-Bench, and the Russian arena."""

import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Annotated

import msgspec

from benchmarks.datasets.files import Files, matching, read_json
from benchmarks.datasets.prompts import PromptSet, add_answer
from predictor.data import Row

_NOT_EMPTY = msgspec.Meta(min_length=1)
# These prompts hold an e-mail address, a phone number or text that looks like a secret.
_PRIVATE = {
    "f3b3974486c144b18a31a5b3a12d1080",
    "c51145b316864ce3a37eda3824041074",
    "5d2943f87d8f477b",
    "a50857f1bd604374",
    "d59970c7e9dd4d37",
    "20ae28c73df0423b",
    "ffc0705ede3c4eff",
}
_HARD_TASKS = {"coding": "code", "math": "math", "creative_writing": "writing"}
_HARD_MODELS = {"v0.1": ("gpt-3.5-turbo-0125", "gpt-4-0314", "gpt-4-0613"), "v2.0": ("o3-mini-2025-01-31",)}
# Training checkpoints, partial runs, and runs with another system prompt or decoding.
_RUSSIAN_VARIANTS = re.compile(r"checkpoint|it-5\.|-sft-v\d|-128k-|-ru-guided|-ru-sys|-3beams")


class _HardQuestion(msgspec.Struct):
    uid: str
    prompt: str
    subcategory: str = ""


class _HardContent(msgspec.Struct):
    answer: str | None


class _HardMessage(msgspec.Struct):
    content: str | _HardContent


class _HardAnswer(msgspec.Struct):
    uid: str
    messages: Annotated[list[_HardMessage], _NOT_EMPTY]


class _Turn(msgspec.Struct):
    content: str | None


class _Turns(msgspec.Struct):
    """Arena-Bench gives a turn as text, and the Russian arena as an object."""

    turns: Annotated[list[str | _Turn], _NOT_EMPTY]

    @property
    def text(self) -> str:
        first = self.turns[0]
        return first if isinstance(first, str) else first.content or ""


class _Question(_Turns):
    question_id: str | int


class _Answer(msgspec.Struct):
    question_id: str | int
    choices: Annotated[list[_Turns], _NOT_EMPTY]


class _Judgment(msgspec.Struct):
    question_id: str
    model: str
    user_prompt: str
    score: float | None

    def quality_of(self, answer: str) -> float | None:
        """None if the judge failed, or saw another answer than the one that the source now stores."""
        if self.score is None or not 0 <= self.score <= 10 or answer.strip() not in self.user_prompt:
            return None
        return self.score / 10


def _hard_questions(checkout: Path, version: str) -> list[_HardQuestion]:
    return read_json(checkout / f"data/arena-hard-{version}/question.jsonl", _HardQuestion)


def arena_hard(checkout: Path) -> Files:
    prompts = PromptSet("arena_hard")
    for version, models in _HARD_MODELS.items():
        rows = {
            one.uid: prompts.row(one.uid, [one.prompt], task=_HARD_TASKS.get(one.subcategory))
            for one in _hard_questions(checkout, version)
            if one.uid not in _PRIVATE
        }
        for model in models:
            for one in read_json(checkout / f"data/arena-hard-{version}/model_answer/{model}.jsonl", _HardAnswer):
                if row := rows.get(one.uid):
                    content = one.messages[-1].content
                    add_answer(row, model, content if isinstance(content, str) else content.answer)
    yield prompts.file()


def _ask(prompts: PromptSet, folder: Path, originals: Mapping[str, str]) -> dict[str, Row]:
    """Rows by question id. A translation joins the group of its original."""
    questions = {str(one.question_id): one.text for one in read_json(folder / "question.jsonl", _Question)}
    return {key: prompts.row(key, [text], originals.get(key)) for key, text in questions.items() if key not in _PRIVATE}


def _answer(rows: Mapping[str, Row], paths: Iterable[Path], judgments: Mapping[tuple[str, str], _Judgment]) -> None:
    for path in paths:
        for one in read_json(path, _Answer):
            if row := rows.get(key := str(one.question_id)):
                text, judgment = one.choices[0].text, judgments.get((key, path.stem))
                add_answer(row, path.stem, text, judgment.quality_of(text) if judgment else None)


def arena_bench(checkout: Path) -> Files:
    prompts, folder = PromptSet("arena_bench"), checkout / "data/arena-bench-v1"
    judgments = {
        (one.question_id, one.model.rpartition("/")[2]): one
        for path in matching(folder, "model_judgment/*.jsonl")
        for one in read_json(path, _Judgment)
    }
    _answer(_ask(prompts, folder, {}), matching(folder, "model_answer/*.jsonl"), judgments)
    yield prompts.file()


def ru_arena(checkout: Path, arena_hard_checkout: Path) -> Files:
    prompts = PromptSet("ru_arena")
    originals = {one.uid: one.prompt for one in _hard_questions(arena_hard_checkout, "v0.1")}
    for folder in checkout / "data/arena-hard-orig", checkout / "data/arena-hard-v0.1":
        paths = [path for path in matching(folder, "model_answer/*.jsonl") if not _RUSSIAN_VARIANTS.search(path.stem)]
        _answer(_ask(prompts, folder, originals), paths, {})
    yield prompts.file()
