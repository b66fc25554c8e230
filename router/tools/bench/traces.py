"""Reading traces, which have times and token counts but no text. docs/data.md has the formats."""

import csv
import re
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from itertools import pairwise
from math import isfinite
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, TypeVar

import msgspec

from argus_files import json_records, read_text
from router.errors import ArgusError

T = TypeVar("T")
TimeUnit = Literal["s", "ms", "us", "ns"]
UNITS_PER_SECOND: dict[TimeUnit, float] = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}

_TIME_COLUMNS: dict[str, TimeUnit | None] = {"timestamp": None, "time": None, "seconds": None}
_TIME_COLUMNS |= {name + unit: unit for name in ("timestamp", "time") for unit in UNITS_PER_SECOND}
_COLUMNS = (
    tuple(_TIME_COLUMNS),
    ("contexttokens", "inputtokens", "requesttokens", "prompttokens", "inputlength"),
    ("generatedtokens", "outputtokens", "responsetokens", "completiontokens", "outputlength"),
)
_EXPECTED = "TIMESTAMP,ContextTokens,GeneratedTokens or seconds,input_tokens,output_tokens"
# Seconds since 1970, from 2001 to 2286. In no two units does a number fall in this range.
_EPOCH_S = 1e9, 1e10
_MOONCAKE_BLOCK_TOKENS = 512

_Count = Annotated[int, msgspec.Meta(ge=0, lt=100_000_000)]


class Arrival(NamedTuple):
    """One row of a trace."""

    seconds: float
    input_tokens: int
    output_tokens: int
    blocks: Sequence[tuple[int, int]] = ()
    """The prompt's parts, each an id and a count of tokens. Equal ids are equal text."""


class _MooncakeRow(msgspec.Struct):
    timestamp: float
    input_length: _Count
    output_length: _Count
    hash_ids: list[int] = []


def read_trace(path: Path, unit: TimeUnit | None = None) -> list[Arrival]:
    """In order of arrival, from zero. `unit` is that of its times, where the file does not show it."""
    text = read_text(path, ArgusError)
    arrivals, own_unit = (list(_mooncake(text, path)), None) if _is_json(text) else _table(text, path)
    if not arrivals:
        raise ArgusError(f"{path}: the trace has no rows")
    arrivals.sort(key=lambda arrival: arrival.seconds)
    first, last = arrivals[0].seconds, arrivals[-1].seconds
    unit = unit or own_unit or _epoch_unit(first)
    if unit and _epoch_unit(first) != _epoch_unit(last):
        raise ArgusError(f"{path}: its times run from {first:g} to {last:g}, so they cannot all be in one unit")
    per_second = UNITS_PER_SECOND[unit or ("ms" if _is_json(text) else "s")]
    return [arrival._replace(seconds=(arrival.seconds - first) / per_second) for arrival in arrivals]


def _is_json(text: str) -> bool:
    return text.lstrip().startswith(("{", "["))


def _epoch_unit(time: float) -> TimeUnit | None:
    return next((unit for unit, per_s in UNITS_PER_SECOND.items() if _EPOCH_S[0] <= time / per_s < _EPOCH_S[1]), None)


def _typed(record: object, kind: type[T], place: str, hint: str) -> T:
    try:
        return msgspec.convert(record, kind, strict=False)
    except msgspec.ValidationError as error:
        raise ArgusError(f"{place}: {error}. {hint}") from None


def _mooncake(text: str, path: Path) -> Iterator[Arrival]:
    for place, record in json_records(text, path, ArgusError):
        is_session = isinstance(record, dict) and "requests" in record
        hint = "These are sessions, so give --agents" if is_session else "A file of prompts goes with --prompts"
        row = _typed(record, _MooncakeRow, place, hint)
        if not isfinite(row.timestamp):
            raise ArgusError(f"{place}: {row.timestamp} is not a time")
        ends = [*range(0, row.input_length, _MOONCAKE_BLOCK_TOKENS), row.input_length]
        sizes = [end - start for start, end in pairwise(ends)]
        yield Arrival(row.timestamp, row.input_length, row.output_length, tuple(zip(row.hash_ids, sizes, strict=False)))


def _table(text: str, path: Path) -> tuple[list[Arrival], TimeUnit | None]:
    lines, arrivals = text.split("\n"), []
    header, delimiter, columns, unit = _find_header(lines, path)
    rows = csv.reader(lines[header + 1 :], delimiter=delimiter, skipinitialspace=True)
    width = len(lines[header].split(delimiter))
    try:
        for row in rows:
            if any(cell.strip() for cell in row):
                if any(row[width:]):
                    raise ValueError("more cells than the header has")
                when, prompt, answer = (row[column].strip() for column in columns)
                arrivals.append(Arrival(_time(when, delimiter), _tokens(prompt), _tokens(answer)))
    except (ValueError, IndexError, csv.Error) as error:
        cause = "too few cells" if isinstance(error, IndexError) else error
        raise ArgusError(f"{path}, line {header + 1 + rows.line_num}: {cause}") from None
    return arrivals, unit


def _find_header(lines: list[str], path: Path) -> tuple[int, str, list[int], TimeUnit | None]:
    for number, line in enumerate(lines[:20]):
        for delimiter in ",;\t|":
            names = [re.sub("[^a-z]", "", name.lower()) for name in line.split(delimiter)]
            columns = [next((names.index(name) for name in choices if name in names), -1) for choices in _COLUMNS]
            if -1 not in columns:
                return number, delimiter, columns, _TIME_COLUMNS[names[columns[0]]]
    raise ArgusError(f"{path}: no header names the columns {_EXPECTED}")


def _time(text: str, delimiter: str) -> float:
    try:
        if re.match(r"\d{4}-\d\d-\d\d[ T]", text):
            moment = datetime.fromisoformat(text)
            return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
        if isfinite(seconds := float(text.replace(",", ".") if delimiter == ";" else text)):
            return seconds
    except ValueError:
        pass
    raise ValueError(f"{text!r} is neither seconds nor a time such as 2023-11-16 18:15:46.68")


def _tokens(text: str) -> int:
    # 1.313 may be a thousand and more, so a point is taken only before zeros or an exponent.
    if not re.fullmatch(r"\d{1,8}(\.00?)?|\d(\.\d+)?[eE]\+?0?[0-7]", text):
        raise ValueError(f"{text!r} is not a count of tokens; write plain digits")
    return round(float(text))


class RecordedTurn(msgspec.Struct):
    """One request of a recorded session. Its prompt's blocks are listed, or given as runs of first id and count."""

    output_tokens: _Count = msgspec.field(name="out")
    think_time: Annotated[float, msgspec.Meta(ge=0, le=1e9)] | None = None
    hash_ids: list[int] = []
    hash_runs: list[tuple[int, Annotated[int, msgspec.Meta(ge=0, le=100_000)]]] = []

    @property
    def pause_s(self) -> float:
        return self.think_time or 0.0

    def blocks(self) -> list[int]:
        return self.hash_ids or [block for first, count in self.hash_runs for block in range(first, first + count)]


class RecordedSession(NamedTuple):
    """Its ids mean nothing in other sessions, except those of its first `shared_blocks`: the tools' definitions."""

    turns: list[RecordedTurn]
    block_tokens: int
    shared_blocks: int


class _SessionRow(msgspec.Struct):
    requests: list[dict[str, Any]]
    block_size: Annotated[int, msgspec.Meta(ge=1, le=4096)] = 64
    tool_tokens: _Count = 0


def read_sessions(path: Path) -> list[RecordedSession]:
    """A sub-agent becomes a session of its own."""
    sessions, hint = [], "With --agents, each record is a session with a list of `requests`"
    for place, record in json_records(read_text(path, ArgusError), path, ArgusError):
        rows = [_typed(record, _SessionRow, place, hint)]
        for row in rows:
            rows += [_typed(one, _SessionRow, place, hint) for one in row.requests if "requests" in one]
            turns = [_typed(one, RecordedTurn, place, hint) for one in row.requests if "requests" not in one]
            if turns := [turn for turn in turns if turn.hash_ids or any(count for _, count in turn.hash_runs)]:
                sessions.append(RecordedSession(turns, rows[0].block_size, row.tool_tokens // rows[0].block_size))
    if not sessions:
        raise ArgusError(f"{path}: no session has a request with `hash_ids` or `hash_runs`")
    return sessions
