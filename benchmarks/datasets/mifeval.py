"""M-IFEval: instructions in four languages, with the benchmark's strict rule checks as quality."""

from pathlib import Path

import msgspec

from benchmarks.datasets.files import Files, matching, read_json
from benchmarks.datasets.prompts import PromptSet, add_answer


class _Result(msgspec.Struct):
    prompt: str
    response: str | None
    follow_all_instructions: bool


def build(checkout: Path) -> Files:
    prompts = PromptSet("mifeval")
    for path in matching(checkout, "evaluations/*_input_response_data_*/eval_results_strict.jsonl"):
        model = path.parent.name.partition("_input_response_data_")[2].rpartition("__")[2]
        for result in read_json(path, _Result):
            row = prompts.row(result.prompt, [result.prompt])
            add_answer(row, model, result.response, result.follow_all_instructions)
    yield prompts.file()
