"""Reading Azure's and ServeGen's traces: arrival times and token counts, with no text."""

import csv
import re
from datetime import UTC, datetime
from math import isfinite
from pathlib import Path
from typing import NamedTuple

from argus_files import read_text
from router.errors import ArgusError

_COLUMNS = (("timestamp", "seconds"), ("contexttokens", "inputtokens"), ("generatedtokens", "outputtokens"))
_EXPECTED = "TIMESTAMP,ContextTokens,GeneratedTokens or seconds,input_tokens,output_tokens"


class Arrival(NamedTuple):
    """One row of a trace."""

    seconds: float
    input_tokens: int
    output_tokens: int


def read_trace(path: Path) -> list[Arrival]:
    """In order of arrival, from zero."""
    lines, arrivals = read_text(path, ArgusError).split("\n"), []
    header, delimiter, columns = _find_header(lines, path)
    rows = csv.reader(lines[header + 1 :], delimiter=delimiter, skipinitialspace=True)
    width = len(lines[header].split(delimiter))
    try:
        for row in rows:
            if any(cell.strip() for cell in row):
                if any(row[width:]):
                    raise ValueError("more cells than the header has")
                when, prompt, answer = (row[column].strip() for column in columns)
                arrivals.append(Arrival(_seconds(when, delimiter), _tokens(prompt), _tokens(answer)))
    except (ValueError, IndexError, csv.Error) as error:
        cause = "too few cells" if isinstance(error, IndexError) else error
        raise ArgusError(f"{path}, line {header + 1 + rows.line_num}: {cause}") from None
    if not arrivals:
        raise ArgusError(f"{path}: the trace has no rows")
    arrivals.sort(key=lambda arrival: arrival.seconds)
    return [arrival._replace(seconds=arrival.seconds - arrivals[0].seconds) for arrival in arrivals]


def _find_header(lines: list[str], path: Path) -> tuple[int, str, list[int]]:
    for number, line in enumerate(lines[:20]):
        for delimiter in ",;\t|":
            names = [re.sub("[^a-z]", "", name.lower()) for name in line.split(delimiter)]
            columns = [next((names.index(name) for name in choices if name in names), -1) for choices in _COLUMNS]
            if -1 not in columns:
                return number, delimiter, columns
    raise ArgusError(f"{path}: no header names the columns {_EXPECTED}")


def _seconds(text: str, delimiter: str) -> float:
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
