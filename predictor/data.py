"""Training data: JSON Lines of requests, each with what some models answered. See docs/data.md."""

import hashlib
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any

import msgspec

from argus_files import read_text
from predictor.errors import PredictorError

FORMAT_VERSION = 1
TASKS = ("chat", "code", "knowledge", "math", "reasoning", "writing")
_HELD_OUT_SHARE = 0.2


class Answer(msgspec.Struct, omit_defaults=True):
    """What is known of one model's answer."""

    tokens: Annotated[float, msgspec.Meta(ge=0, le=1e9)] | None = None
    quality: Annotated[float, msgspec.Meta(ge=0, le=1)] | None = None
    censored: bool = False
    """The answer was cut off, so `tokens` is a lower bound."""


class Row(msgspec.Struct, omit_defaults=True):
    """One request, and its answers by model."""

    REQUEST_FIELDS = ("messages", "tools", "response_format", "reasoning_effort", "chat_template_kwargs", "max_tokens")

    messages: Annotated[list[dict[str, Any]], msgspec.Meta(min_length=1)]
    answers: dict[str, Answer] = {}
    id: str | int | None = None
    source: str | None = None
    group: str | int | None = None
    task: str | None = None
    tools: Any = None
    response_format: Any = None
    reasoning_effort: Any = None
    chat_template_kwargs: Any = None
    max_tokens: int | None = None
    version: int | None = None

    @property
    def request(self) -> dict[str, Any]:
        return {name: value for name in self.REQUEST_FIELDS if (value := getattr(self, name)) is not None}

    @property
    def lengths(self) -> dict[str, float]:
        return {model: answer.tokens for model, answer in self.answers.items() if answer.tokens}

    def draw(self, purpose: str = "") -> float:
        """A number in [0, 1) that all rows of a group share, to split data by."""
        group = msgspec.json.encode(self.messages) if self.group is None else str(self.group).encode()
        return int.from_bytes(hashlib.sha256(purpose.encode() + group).digest()[:6]) / 2**48

    @property
    def held_out(self) -> bool:
        """The shipped weights have never seen this row's group."""
        return self.draw() < _HELD_OUT_SHARE


_decode = msgspec.json.Decoder(Row, strict=False).decode


def read_rows(paths: Iterable[Path]) -> list[Row]:
    rows = []
    for path in paths:
        for number, line in enumerate(read_text(path, PredictorError).split("\n"), 1):
            if line := line.strip().lstrip("\ufeff"):
                rows.append(_row(line, f"{path}, line {number}"))
                rows[-1].source = rows[-1].source or path.name.split(".")[0]
    return rows


def _row(line: str, place: str) -> Row:
    try:
        row = _decode(line)
    except (msgspec.DecodeError, RecursionError) as error:
        raise PredictorError(f"{place}: {error}. Each line must be one JSON object with `messages`") from error
    if (row.version or FORMAT_VERSION) > FORMAT_VERSION:
        raise PredictorError(f"{place}: the row has version {row.version}; this release reads {FORMAT_VERSION}")
    return row


def encode_row(row: Row) -> bytes:
    return msgspec.json.encode(msgspec.structs.replace(row, version=FORMAT_VERSION)) + b"\n"
