"""ComplexBench: Chinese instructions with several constraints each."""

from pathlib import Path

import msgspec

from benchmarks.datasets.files import Files, matching, read_json
from benchmarks.datasets.prompts import PromptSet, add_answer, plain

_SHARED_OPENING = 60
"""Many prompts are variants of one another, so those that open with the same characters form a group."""


class _Generation(msgspec.Struct):
    main_id: int
    instruction: str
    generated: str | None


def build(checkout: Path) -> Files:
    prompts = PromptSet("complexbench")
    for path in matching(checkout, "llm_generations/*.jsonl"):
        for one in read_json(path, _Generation):
            row = prompts.row(one.main_id, [one.instruction], plain(one.instruction)[:_SHARED_OPENING])
            add_answer(row, path.stem, one.generated)
    yield prompts.file()
