"""Turning a record of the prompt files that people have into the fields of a row. docs/data.md lists the formats."""

import csv
import io
import json
from collections.abc import Iterator, Mapping
from typing import Any

from argus_files import json_records
from predictor.errors import PredictorError
from predictor.prompt import LIMIT_FIELDS

ANSWER_MODEL = "recorded"
"""The name under which an answer that the file holds as text is counted."""

_BYTES_PER_TOKEN = 4
_ROLES = {"human": "user", "gpt": "assistant", "chatgpt": "assistant", "bard": "assistant", "bing": "assistant"}
_ROLES |= {"model": "assistant", "bot": "assistant", "function_call": "assistant", "observation": "tool"}
_CONVERSATIONS = "messages", "conversations", "conversation"
_PROMPTS = "prompt", "instruction", "question", "input", "text", "turns"
_ANSWERS = "completion", "output", "response", "answer"
_OWN_FIELDS = "answers", "id", "source", "group", "task", "version", "fields"
_NAMED_FIELDS = "tools", "response_format", "reasoning_effort", "chat_template_kwargs"
# Outside a batch file's `body`, other keys are a data set's own and are not sent.
_SAMPLING_FIELDS = frozenset(
    [
        "temperature",
        "top_p",
        "top_k",
        "min_p",
        "seed",
        "stop",
        "n",
        "tool_choice",
        "parallel_tool_calls",
        "presence_penalty",
        "frequency_penalty",
        "repetition_penalty",
        "logit_bias",
        "logprobs",
        "top_logprobs",
        "ignore_eos",
        "min_tokens",
        "structured_outputs",
        "user",
        "continue_final_message",
        "add_generation_prompt",
    ]
)
_NOT_SENT = frozenset(("model", "stream", "stream_options", "system", "instructions"))
_TRACE_COLUMNS = frozenset(("timestamp", "seconds", "input_length", "input_tokens", "hash_ids", "requests"))


def records(text: str, name: str) -> Iterator[tuple[str, object]]:
    """Each with its place in the file."""
    suffixes = name.rpartition("/")[2].lower().split(".")[1:]
    if "txt" not in suffixes and (text.lstrip()[:1] in ("{", "[") or {"json", "jsonl"} & set(suffixes)):
        return json_records(text, name, PredictorError)
    header = set(text.partition("\n")[0].lower().replace('"', "").replace("\t", ",").replace(";", ",").split(","))
    if {"csv", "tsv"} & set(suffixes) or (len(header) > 1 and header & {*_TRACE_COLUMNS, *_PROMPTS}):
        return _table(text, name)
    if "\0" in text:
        raise PredictorError(f"{name}: is not text")
    return ((f"{name}, line {number}", line) for number, line in enumerate(text.split("\n"), 1) if line.strip())


def _table(text: str, name: str) -> Iterator[tuple[str, object]]:
    delimiter = max(",\t;", key=text.partition("\n")[0].count)
    rows = csv.DictReader(io.StringIO(text), delimiter=delimiter, strict=True)
    try:
        for row in rows:
            if None in row:
                raise csv.Error("more cells than the header has")
            yield f"{name}, line {rows.line_num}", {key.strip().lower(): cell for key, cell in row.items() if cell}
    except csv.Error as error:
        raise PredictorError(f"{name}, line {rows.line_num}: {error}") from None


def row_fields(record: object) -> dict[str, Any] | None:
    """None for a conversation in which nobody asks anything. Raises `ValueError` for what is no prompt at all."""
    if isinstance(record, str):
        return {"messages": [{"role": "user", "content": record}]}
    if not isinstance(record, dict):
        raise ValueError("a record must be an object or a string")
    body = record.get("body") or record.get("params")
    if "embeddings" in str(record.get("url")):
        raise ValueError("this asks for embeddings, not for an answer")
    request = body if isinstance(body, dict) else record
    messages, answer = _conversation(request, is_whole="version" in record or "answers" in record or request is body)
    if not messages:
        return None
    row = {name: record[name] for name in _OWN_FIELDS if name in record} | {"messages": messages}
    row |= {name: request[name] for name in _NAMED_FIELDS if name in request}
    row.setdefault("id", record.get("custom_id"))
    row["max_tokens"] = next((request[name] for name in LIMIT_FIELDS if request.get(name) is not None), None)
    used = _NOT_SENT.union(_CONVERSATIONS, _PROMPTS, _NAMED_FIELDS, LIMIT_FIELDS)
    sent = request.keys() - used if request is body else _SAMPLING_FIELDS
    row.setdefault("fields", {name: value for name, value in request.items() if name in sent})
    if tokens := request.get("output_tokens") or (
        answer and -(-len(answer.encode(errors="replace")) // _BYTES_PER_TOKEN)
    ):
        row.setdefault("answers", {ANSWER_MODEL: {"tokens": tokens}})
    return row


def _conversation(request: Mapping[str, Any], is_whole: bool) -> tuple[list[Any], str]:
    """The prompt, and the answer if the record has one. If `is_whole`, a last assistant turn is part of the prompt."""
    turns = next((request[name] for name in _CONVERSATIONS if name in request), None)
    if turns is None:
        turns = _turns_of_prompt(request)
    if not isinstance(turns, list):
        raise ValueError("its messages must be a list")
    messages, answer = [_message(turn) for turn in turns], ""
    while messages and messages[-1].get("role") == "assistant":
        if is_whole or request.get("continue_final_message"):
            break
        last = messages.pop()
        content = last.get("content") or last.get("tool_calls") or ""
        answer = (content if isinstance(content, str) else json.dumps(content)) + answer
    if messages and (system := request.get("system") or request.get("instructions")):
        messages.insert(0, {"role": "system", "content": system})
    return messages, answer or next((request[name] for name in _ANSWERS if isinstance(request.get(name), str)), "")


def _turns_of_prompt(request: Mapping[str, Any]) -> list[Any]:
    name = next((name for name in _PROMPTS if request.get(name)), None)
    if name is None:
        if _TRACE_COLUMNS & request.keys():
            raise ValueError("this is a trace, which has no text; give it as --trace")
        raise ValueError(f"it has none of {', '.join(_CONVERSATIONS + _PROMPTS)}")
    prompt = request[name]
    if name == "turns" and isinstance(prompt, list):
        prompt = prompt[0].get("content") if isinstance(prompt[0], dict) else prompt[0]
    if isinstance(prompt, list) and all(isinstance(turn, dict) for turn in prompt):
        return prompt
    if not isinstance(prompt, str):
        raise ValueError(f"its `{name}` must be one text")
    if name == "instruction" and request.get("input"):
        prompt = f"{prompt}\n\n{request['input']}"
    return [{"role": "user", "content": prompt}]


def _message(turn: object) -> dict[str, Any]:
    if not isinstance(turn, dict) or not turn.keys() & {"role", "from", "type", "content"}:
        raise ValueError("each message needs `role` and `content`, or `from` and `value`")
    if "from" in turn and "role" not in turn:
        speaker = str(turn["from"]).lower()
        return {"role": _ROLES.get(speaker, speaker), "content": turn.get("value")}
    return turn | {"role": _ROLES[turn["role"]]} if str(turn.get("role")) in _ROLES else turn
