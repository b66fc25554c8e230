"""ZeroEval: GSM8K, MATH and CRUXEval, with replies in JSON that are scored here by exact match."""

import json
import re
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import msgspec

from benchmarks.datasets.files import Files, matching, read_json
from benchmarks.datasets.prompts import PromptSet, add_answer

_TASKS = {"gsm": "math", "math-l5": "math", "crux": "code"}
_NUMBER = re.compile(r"-?\d+(?:\.\d+)?")


class _Result(msgspec.Struct):
    chat_history: Annotated[list[str], msgspec.Meta(min_length=1)]
    output: list[str | None]
    answer: str | int | float
    question: str | None = None
    problem: str | None = None


def _stated_answer(reply: str) -> str | None:
    """The value of the last `answer` field. The rest of the reply is often not valid JSON, so it is not parsed."""
    *before, rest = re.split(r'"answer"\s*:\s*', reply)
    if not before:
        return None
    with suppress(ValueError, RecursionError):
        return str(json.JSONDecoder(strict=False).raw_decode(rest)[0])
    return rest.partition("\n")[0]


def _is_correct(part: str, reply: str, key: str) -> bool:
    if (stated := _stated_answer(reply)) is None:
        return False
    if part == "gsm":
        found, wanted = (_NUMBER.search(text.replace(",", "")) for text in (stated, key))
        return bool(found and wanted and float(found[0]) == float(wanted[0]))
    if part == "crux":
        return stated.strip("'\"") == key.strip("'\"")
    return re.sub(r'[\s$"]', "", stated) == re.sub(r'[\s$"]', "", key)


def build(checkout: Path) -> Files:
    prompts = PromptSet("zeroeval")
    for part, task in _TASKS.items():
        for path in matching(checkout, f"result_dirs/{part}/*.json"):
            for result in read_json(path, _Result):
                question = result.question or result.problem or result.chat_history[0]
                row = prompts.row(question, result.chat_history[:1], question, task)
                if reply := next(iter(result.output), None):
                    add_answer(row, path.stem, reply, _is_correct(part, reply, str(result.answer)))
    yield prompts.file()
