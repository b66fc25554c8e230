"""Training data: JSON Lines of requests, each with what some models answered. See docs/data.md."""

import hashlib
import logging
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any

import msgspec

from argus_files import read_text
from predictor.errors import PredictorError
from predictor.formats import records, row_fields

FORMAT_VERSION = 1
TASKS = ("chat", "code", "knowledge", "math", "reasoning", "writing")
_HELD_OUT_SHARE = 0.2

_log = logging.getLogger(__name__)


class Answer(msgspec.Struct, omit_defaults=True):
    """What is known of one model's answer."""

    tokens: Annotated[float, msgspec.Meta(ge=0, le=1e9)] | None = None
    quality: Annotated[float, msgspec.Meta(ge=0, le=1)] | None = None
    censored: bool = False
    """The answer was cut off, so `tokens` is a lower bound."""
    confidence: float | None = None
    """The log-probability of its least likely token. Only the emulator reads it."""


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
    fields: dict[str, Any] = {}
    """The request's other fields, such as `temperature`."""

    @property
    def request(self) -> dict[str, Any]:
        named = {name: value for name in self.REQUEST_FIELDS if (value := getattr(self, name)) is not None}
        return self.fields | named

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


def read_rows(paths: Iterable[Path]) -> list[Row]:
    """From files in any format that `formats.py` knows. The path `-` is standard input."""
    rows = []
    for path in paths:
        name = "standard input" if str(path) == "-" else str(path)
        text = read_text(path, PredictorError)
        found = [_row(record, place) for place, record in records(text, name)]
        if empty := found.count(None):
            _log.warning("%s: %d of %d records ask nothing, and are left out", name, empty, len(found))
        for row in filter(None, found):
            row.source = row.source or path.name.split(".")[0]
            rows.append(row)
    return rows


def _row(record: object, place: str) -> Row | None:
    try:
        fields = row_fields(record)
        row = None if fields is None else msgspec.convert(fields, Row, strict=False)
    except (ValueError, msgspec.ValidationError) as error:
        raise PredictorError(f"{place}: {error}") from error
    if row and (row.version or FORMAT_VERSION) > FORMAT_VERSION:
        raise PredictorError(f"{place}: the row has version {row.version}; this release reads {FORMAT_VERSION}")
    return row


def encode_row(row: Row) -> bytes:
    return msgspec.json.encode(msgspec.structs.replace(row, version=FORMAT_VERSION)) + b"\n"
