"""Reading files as people save them, and writing files that are never seen half done.

The router and the predictor both use this package, and it uses neither.
"""

import codecs
import gzip
import json
import os
import re
import sys
import tempfile
import zlib
from collections.abc import Iterator
from pathlib import Path

# Files that were joined keep their byte-order marks.
_NOT_SPACE = re.compile(r"[^\s\ufeff]")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, failure: type[Exception]) -> str:
    """The text of a plain or gzipped file in any Unicode encoding, with line feeds for line ends.

    The path `-` is standard input. If it cannot be read, `failure` is raised with a message that names the cause.
    """
    try:
        data = sys.stdin.buffer.read() if str(path) == "-" else path.read_bytes()
        data = gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data
    except (OSError, EOFError, zlib.error) as error:
        raise failure(f"{path}: cannot be read: {getattr(error, 'strerror', None) or error}") from error
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise failure(f"{path}, line {line}: not {encoding} text; save the file as UTF-8") from error
    return text.lstrip("\ufeff").removesuffix("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def json_records(text: str, path: Path | str, failure: type[Exception]) -> Iterator[tuple[str, object]]:
    """The records of JSON Lines, of a JSON array, or of indented objects, each with its place for messages."""
    decoder, at, line = json.JSONDecoder(), 0, 1
    while start := _NOT_SPACE.search(text, at):
        line += text.count("\n", at, start.start())
        try:
            value, at = decoder.raw_decode(text, start.start())
        except json.JSONDecodeError as error:
            is_one_line = start[0] == "{" and text[start.start() + 1 : start.start() + 2] != "\n"
            ends_early = is_one_line or error.pos == len(text)
            raise failure(f"{path}, line {line if ends_early else error.lineno}: not JSON: {error.msg}") from None
        except (RecursionError, ValueError) as error:
            raise failure(f"{path}, line {line}: not JSON that can be read: {error}") from None
        if isinstance(value, list):
            yield from ((f"{path}, line {line}, record {number}", one) for number, one in enumerate(value, 1))
        else:
            yield f"{path}, line {line}", value
        line += text.count("\n", start.start(), at)


def write_atomically(path: Path, data: bytes) -> None:
    """After a crash or a full disk, the file is either the old one or the new one."""
    descriptor, draft = tempfile.mkstemp(dir=path.parent, prefix=f".{path.name}.")
    try:
        with os.fdopen(descriptor, "wb") as file:
            file.write(data)
            file.flush()
            os.fchmod(descriptor, 0o644)
            os.fsync(descriptor)
        os.replace(draft, path)
    except BaseException:
        os.unlink(draft)
        raise
