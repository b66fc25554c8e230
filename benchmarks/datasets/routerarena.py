"""RouterArena: questions from many benchmarks, with the scores of its own scripts."""

import re
from pathlib import Path

import msgspec

from benchmarks.datasets.files import Files, read_json
from benchmarks.datasets.prompts import PromptSet, add_answer

_MODELS = "claude-3-haiku-20240307", "gemini-2.0-flash-001"
# A question's id begins with the benchmark that it came from. The remaining benchmarks test knowledge.
_TASKS = {
    "math": "AIME|AsDiv|FinQA|GSM8K|MATH|MathQA",
    "code": "LiveCodeBench",
    "reasoning": "ChessInstruct|Ethics|SocialiQA|SuperGLUE",
    "other": "NarrativeQA|WMT19",
}
# These are grouped by the bare question, since other prompt sets may ask it too.
_IN_OTHER_SETS = "AIME", "GSM8K", "MATH", "MMLU"
_QUESTION = re.compile(r"\nQuestion: (.*?)\n\n(?:Options:|Provide )", re.DOTALL)


class _Evaluation(msgspec.Struct):
    score: float | None = None


class _Result(msgspec.Struct):
    global_index: str
    question: str
    success: bool
    generated_answer: str | None = None
    evaluation_result: _Evaluation | None = None


def build(checkout: Path) -> Files:
    prompts = PromptSet("routerarena")
    for model in _MODELS:
        for result in read_json(checkout / f"cached_results/{model}.jsonl", _Result):
            task = next((task for task, names in _TASKS.items() if re.match(names, result.global_index)), "knowledge")
            asked = _QUESTION.search(result.question) if result.global_index.startswith(_IN_OTHER_SETS) else None
            row = prompts.row(result.global_index, [result.question], asked[1] if asked else None, task)
            score = result.evaluation_result.score if result.evaluation_result else None
            if result.success:
                add_answer(row, model, result.generated_answer, None if score is None else min(max(score, 0), 1))
    yield prompts.file()
