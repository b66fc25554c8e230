"""RouteLLM's runs of GPT-4 and Mixtral on MT-Bench, GSM8K and MMLU."""

import re
from pathlib import Path

import msgspec

from benchmarks.datasets.files import DataError, Files, matching, read_csv, read_json
from benchmarks.datasets.prompts import PromptSet, add_answer
from predictor.data import Answer

_STRONG, _WEAK = "gpt-4-1106-preview", "Mixtral-8x7B-Instruct-v0.1"
_WORKED_EXAMPLES = 8
_MT_BENCH_TASKS = {
    "writing": "writing",
    "roleplay": "chat",
    "reasoning": "reasoning",
    "math": "math",
    "coding": "code",
    "stem": "knowledge",
    "humanities": "knowledge",
}
# The answers are stored only inside the judge's prompts, which differ by turn.
_JUDGED_ANSWER = {
    1: re.compile(r"\[The Start of Assistant's Answer\]\n(.*)\n\[The End of Assistant's Answer\]", re.DOTALL),
    2: re.compile(r".*### Assistant A:\n(.*)\n\n<\|The End of Assistant A's Conversation", re.DOTALL),
}


class _Conversation(msgspec.Struct):
    question_id: int
    category: str
    turns: tuple[str, str]


class _Judgment(msgspec.Struct):
    question_id: int
    model: str
    turn: int
    user_prompt: str
    score: float


class _Example(msgspec.Struct):
    question: str
    answer: str


class _Marks(msgspec.Struct):
    prompt: str
    strong_is_right: bool = msgspec.field(name=_STRONG)
    weak_is_right: bool = msgspec.field(name=f"mistralai/{_WEAK}")


class _Responses(_Marks):
    strong: str = msgspec.field(name=f"{_STRONG}_response")
    weak: str = msgspec.field(name=f"mistralai/{_WEAK}_response")


def mt_bench(checkout: Path) -> Files:
    prompts, path = PromptSet("mt_bench"), checkout / "routellm/evals/mt_bench/judgements.jsonl"
    judged: dict[tuple[int, int], dict[str, tuple[str, float | None]]] = {}
    for one in read_json(path, _Judgment):
        if one.turn not in _JUDGED_ANSWER or not (found := _JUDGED_ANSWER[one.turn].search(one.user_prompt)):
            raise DataError(f"{path}: question {one.question_id}, turn {one.turn}: the judge's prompt has no answer")
        quality = one.score / 10 if 0 <= one.score <= 10 else None
        judged.setdefault((one.question_id, one.turn), {})[one.model.rpartition("/")[2]] = found[1], quality
    for conversation in read_json(path.with_name("question.jsonl"), _Conversation):
        number, (opening, follow_up) = conversation.question_id, conversation.turns
        if _STRONG not in judged.get((number, 1), {}):
            raise DataError(f"{path}: question {number} has no first answer from {_STRONG}")
        for turn, turns in enumerate(([opening], [opening, judged[number, 1][_STRONG][0], follow_up]), 1):
            row = prompts.row(f"{number}-{turn}", turns, task=_MT_BENCH_TASKS.get(conversation.category, "other"))
            for model, (text, quality) in judged.get((number, turn), {}).items():
                add_answer(row, model, text, quality)
    yield prompts.file()


def gsm8k(checkout: Path) -> Files:
    prompts, folder = PromptSet("gsm8k"), checkout / "routellm/evals/gsm8k"
    examples = read_json(folder / "train.jsonl", _Example)[:_WORKED_EXAMPLES]
    opening = "".join(f"Question: {one.question}\nAnswer: {one.answer}\n\n" for one in examples)
    for one in read_csv(folder / "gsm8k_responses.csv", _Responses):
        row = prompts.row(one.prompt, [f"{opening}Question: {one.prompt}\nAnswer:"], one.prompt, "math")
        add_answer(row, _STRONG, one.strong, one.strong_is_right)
        add_answer(row, _WEAK, one.weak, one.weak_is_right)
    yield prompts.file()


def mmlu(checkout: Path) -> Files:
    """The source has marks but no answers, so these rows have no lengths."""
    prompts = PromptSet("routellm_mmlu")
    for path in matching(checkout, "routellm/evals/mmlu/responses/mmlu_*.csv"):
        task = "math" if re.search("mathematics|algebra", path.stem) else "knowledge"
        for one in read_csv(path, _Marks):
            row = prompts.row(one.prompt, [one.prompt], one.prompt.rpartition("\nA. ")[0], task)
            row.answers.setdefault(_STRONG, Answer(quality=float(one.strong_is_right)))
            row.answers.setdefault(_WEAK, Answer(quality=float(one.weak_is_right)))
    yield prompts.file()
