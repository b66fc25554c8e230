"""GPTeacher: coding and role-play tasks that GPT-4 wrote together with their answers."""

from pathlib import Path

import msgspec

from benchmarks.datasets.files import Files, read_json
from benchmarks.datasets.prompts import PromptSet, add_answer


class _Example(msgspec.Struct):
    instruction: str
    response: str
    input: str | None = None


def build(checkout: Path, earlier_checkout: Path) -> Files:
    prompts = PromptSet("gpteacher")
    for path, task in (
        (checkout / "Codegen/codegen-instruct.json", "code"),
        (checkout / "Roleplay/roleplay-simple-deduped-roleplay-instruct.json", "chat"),
        (earlier_checkout / "Roleplay/roleplay-simple-deduped-roleplay-dataset.json", "chat"),
    ):
        for one in read_json(path, _Example):
            prompt = f"{one.instruction}\n\n{one.input}" if one.input and one.input.strip() else one.instruction
            add_answer(prompts.row(prompt, [prompt], one.instruction, task), "gpt-4", one.response)
    yield prompts.file()
