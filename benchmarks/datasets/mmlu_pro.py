"""MMLU-Pro: multiple-choice questions, answered step by step. Each model's results are in a zip archive."""

import zlib
from pathlib import Path
from string import ascii_uppercase
from zipfile import BadZipFile, ZipFile

import msgspec

from argus_files import json_records
from benchmarks.datasets.files import DataError, Files, typed
from benchmarks.datasets.prompts import PromptSet, add_answer

_MODELS = (
    "jamba-1.5-large",
    "DeepSeek-Coder-V2",
    "Meta-Llama-3_1-70B-Instruct",
    "Meta-Llama-3_1-8B-Instruct",
    "Mistral-7B-Instruct-v0.1",
    "Mistral-7B-Instruct-v0.2",
    "Mixtral-8x7B-Instruct-v0.1",
    "Phi-3-mini-4k-instruct",
    "Qwen1.5-72B-Chat",
    "Qwen1.5-7B-Chat",
    "Yi-6b-Chat",
    "c4ai-command-r-v01",
    "gemini-1.5-flash-002",
    "gemini-1.5-pro-002",
)
# The benchmark's own prompt for API models, without the worked examples, which its results do not store.
_PROMPT = (
    "The following are multiple choice questions (with answers) about {category}. Think step by step and then output "
    'the answer in the format of "The answer is (X)" at the end.\n\n'
    "Question: {question}\nOptions: {options}Answer: Let's think step by step.\n\n"
)


class _Result(msgspec.Struct):
    question: str
    options: list[str]
    category: str
    answer: str
    pred: str | None = None
    model_outputs: str | None = None
    generated_text: str | None = None


def _results(path: Path) -> list[_Result]:
    try:
        with ZipFile(path) as archive:
            names = [name for name in archive.namelist() if name.endswith(".json") and "__MACOSX" not in name]
            texts = {name: archive.read(name).decode() for name in names if "summary" not in name}
    except (OSError, BadZipFile, zlib.error, UnicodeDecodeError) as error:
        raise DataError(f"{path}: cannot be read: {getattr(error, 'strerror', None) or error}") from error
    results = [
        typed(record, _Result, place)
        for name, text in texts.items()
        for place, record in json_records(text, f"{path}, {name}", DataError)
        if isinstance(record, dict)
    ]
    if not any(result.model_outputs or result.generated_text for result in results):
        raise DataError(f"{path}: no record has `model_outputs` or `generated_text`")
    return results


def build(checkout: Path) -> Files:
    prompts = PromptSet("mmlu_pro")
    for model in _MODELS:
        for result in _results(checkout / f"eval_results/model_outputs_{model}_5shots.zip"):
            offered = [option for option in result.options if option != "N/A"]
            options = "".join(f"{letter}. {text}\n" for letter, text in zip(ascii_uppercase, offered, strict=False))
            prompt = _PROMPT.format(category=result.category, question=result.question, options=options)
            task = "math" if result.category == "math" else "knowledge"
            row = prompts.row(result.question + options, [prompt], result.question, task)
            reply = result.model_outputs or result.generated_text
            add_answer(row, model.replace("3_1", "3.1"), reply, result.pred == result.answer)
    yield prompts.file()
