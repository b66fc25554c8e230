"""Sequence Scheduling's lengths of Vicuna's answers to Alpaca, for evaluation only."""

from pathlib import Path

import msgspec

from benchmarks.datasets.files import DataError, Files, matching, read_json
from benchmarks.datasets.prompts import PromptSet
from predictor.data import Answer

# Alpaca's two templates.
_REQUEST = "Write a response that appropriately completes the request.\n\n### Instruction:\n{}\n\n"
_WITHOUT_INPUT = f"Below is an instruction that describes a task. {_REQUEST}### Response:"
_WITH_INPUT = (
    "Below is an instruction that describes a task, paired with an input that provides further context. "
    f"{_REQUEST}### Input:\n{{}}\n\n### Response:"
)


class _Task(msgspec.Struct):
    en_instruction: str
    en_input: str


class _Lengths(msgspec.Struct, rename={"t0": "L_t0.0", "t3": "L_t0.3", "t5": "L_t0.5", "t7": "L_t0.7"}):
    """Tokens in the answers at four temperatures. Alpaca's tasks are numbered from 1."""

    id: int
    t0: int
    t3: int
    t5: int
    t7: int


def build(checkout: Path, alpaca_checkout: Path) -> Files:
    # Shorter names come first, so that part 2 precedes part 10.
    parts = sorted(matching(alpaca_checkout, "data/alpaca_chinese_part_*.json"), key=lambda path: len(path.name))
    tasks = dict(enumerate((task for path in parts for task in read_json(path, _Task)), 1))
    for split in "train", "val":
        prompts = PromptSet(f"seqsched_{split}", "evaluation-only")
        path = checkout / f"data/alpaca-{split}-10k-length.json"
        for one in read_json(path, _Lengths):
            if not (task := tasks.get(one.id)):
                raise DataError(f"{path}: id {one.id} is not among the {len(tasks)} tasks in {alpaca_checkout}")
            prompt = (_WITH_INPUT if task.en_input else _WITHOUT_INPUT).format(task.en_instruction, task.en_input)
            row = prompts.row(one.id, [prompt], task.en_instruction + task.en_input)
            row.answers["vicuna-7b"] = Answer(max(one.t0, one.t3, one.t5, one.t7))
        yield prompts.file()
