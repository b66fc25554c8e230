"""Writing live traffic down as training data. This stores prompts, so it runs only when asked."""

import logging
import os
import queue
import threading
from pathlib import Path

import msgspec

from predictor.data import Answer, Row, encode_row
from predictor.errors import PredictorError

_MOST_PENDING = 256
_LARGEST_BODY_BYTES = 1 << 20

_log = logging.getLogger(__name__)


def open_for_rows(path: Path) -> int:
    """For appending. A last line that a crash left unfinished is dropped, so that the file stays readable."""
    try:
        descriptor = os.open(path, os.O_RDWR | os.O_APPEND | os.O_CREAT, 0o600)
        size = os.fstat(descriptor).st_size
        tail = os.pread(descriptor, 2 * _LARGEST_BODY_BYTES, max(size - 2 * _LARGEST_BODY_BYTES, 0))
        if unfinished := tail.rpartition(b"\n")[2]:
            _end_line(descriptor, unfinished, size, path)
    except OSError as error:
        raise PredictorError(f"{path}: cannot be written: {error.strerror}") from error
    return descriptor


def _end_line(descriptor: int, line: bytes, size: int, path: Path) -> None:
    try:
        msgspec.json.decode(line)
        os.write(descriptor, b"\n")
    except (msgspec.DecodeError, UnicodeDecodeError):
        if not b'{"messages":'.startswith(line[:12]):
            os.close(descriptor)
            raise PredictorError(f"{path}: is not plain JSON Lines, so rows cannot be added to it") from None
        os.ftruncate(descriptor, size - len(line))


class Recorder:
    """Never makes its caller wait: when the disk falls behind, rows are dropped."""

    def __init__(self, path: Path) -> None:
        self._descriptor = open_for_rows(path)
        self._queue: queue.Queue[tuple[bytes, str, Answer] | None] = queue.Queue(_MOST_PENDING)
        self._thread = threading.Thread(target=self._write, name="argus-recorder", daemon=True)
        self._thread.start()

    def record(self, body: bytes, model: str, tokens: int, censored: bool) -> None:
        if len(body) <= _LARGEST_BODY_BYTES and not self._queue.full():
            self._queue.put((body, model, Answer(tokens, censored=censored)))

    def close(self) -> None:
        self._queue.put(None)
        self._thread.join()
        os.close(self._descriptor)

    def _write(self) -> None:
        failing = False
        while (item := self._queue.get()) is not None:
            body, model, answer = item
            try:
                fields = msgspec.json.decode(body)
                text = fields.get("messages") or fields.get("input") or fields.get("prompt")
                messages = [{"role": "user", "content": text}] if isinstance(text, str) else text
                request = {name: fields.get(name) for name in Row.REQUEST_FIELDS} | {"messages": messages}
                row = msgspec.convert(request | {"source": "recorded"}, Row)
                row.answers = {model: answer}
                self._append(encode_row(row))
                failing = False
            except (msgspec.DecodeError, UnicodeDecodeError):
                continue
            except OSError as error:
                _log.log(logging.DEBUG if failing else logging.WARNING, "traffic is not being recorded: %s", error)
                failing = True

    def _append(self, line: bytes) -> None:
        if (written := os.write(self._descriptor, line)) < len(line):
            os.ftruncate(self._descriptor, os.fstat(self._descriptor).st_size - written)
            raise OSError("the disk is full")
