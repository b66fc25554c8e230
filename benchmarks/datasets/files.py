"""Reading the sources' files, with errors that name the place, and writing the results."""

import csv
import gzip
import io
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import TypeVar

import click
import msgspec

from argus_files import json_records, read_text, write_atomically

T = TypeVar("T")


class DataError(click.ClickException):
    """A source's file is absent or not as expected, or a result cannot be written."""


def matching(folder: Path, pattern: str) -> list[Path]:
    if paths := sorted(folder.glob(pattern)):
        return paths
    raise DataError(f"{folder}: no file matches {pattern}")


def typed(record: object, shape: type[T], place: str) -> T:
    try:
        return msgspec.convert(record, shape, strict=False)
    except msgspec.ValidationError as error:
        raise DataError(f"{place}: {error}") from error


def read_json(path: Path, shape: type[T]) -> list[T]:
    """The records of JSON Lines or of a JSON array."""
    found = [typed(one, shape, place) for place, one in json_records(read_text(path, DataError), path, DataError)]
    if not found:
        raise DataError(f"{path}: has no records")
    return found


def read_csv(path: Path, shape: type[T], columns: Sequence[str] | None = None) -> list[T]:
    """`columns` names those of a file that has no header."""
    reader = csv.DictReader(io.StringIO(read_text(path, DataError)), columns, restkey="surplus")
    try:
        found = [typed(row, shape, f"{path}, line {reader.line_num}") for row in reader]
    except csv.Error as error:
        raise DataError(f"{path}, line {reader.line_num}: not CSV: {error}") from error
    if not found:
        raise DataError(f"{path}: has no records")
    return found


def csv_bytes(columns: Sequence[str], rows: Iterable[Iterable[object]]) -> bytes:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(columns)
    writer.writerows(rows)
    return text.getvalue().encode()


Files = Iterator[tuple[str, bytes]]
"""What a job yields: paths in the data folder, each with its uncompressed content."""


def write(path: Path, content: bytes) -> None:
    """The same content gives the same file, since the gzip header carries no time."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(path, gzip.compress(content, mtime=0) if path.suffix == ".gz" else content)
    except OSError as error:
        raise DataError(f"{path}: cannot be written: {error.strerror}") from error
