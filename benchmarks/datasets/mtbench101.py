"""MT-Bench-101: scripted dialogues, as a row for each turn."""

import json
from pathlib import Path

import msgspec

from benchmarks.datasets.files import Files, read_json
from benchmarks.datasets.prompts import PromptSet, add_answer

# The benchmark's codes for general and mathematical reasoning, and for rephrasing content and format. The rest is chat.
_TASKS = {"GR": "reasoning", "MR": "math", "CR": "writing", "FR": "writing"}


class _Exchange(msgspec.Struct):
    user: str
    bot: str


class _Dialogue(msgspec.Struct):
    task: str
    history: list[_Exchange]


def build(checkout: Path) -> Files:
    prompts = PromptSet("mtbench101")
    for dialogue in read_json(checkout / "data/subjective/mtbench101.jsonl", _Dialogue):
        turns: list[str] = []
        for exchange in dialogue.history:
            turns.append(exchange.user)
            row = prompts.row(json.dumps(turns), turns, task=_TASKS.get(dialogue.task, "chat"))
            add_answer(row, "gpt-4-scripted", exchange.bot)
            turns.append(exchange.bot)
    yield prompts.file()
