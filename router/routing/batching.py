"""Gathering requests that arrive together into batches, one batch to a turn of the loop.

A batch shares the predictor's calls, and open streams flow between two batches.
"""

import asyncio
from collections import deque
from collections.abc import Callable
from typing import Generic, TypeVar

_MOST_REQUESTS = 32
_MOST_BESIDE_STREAMS = 6
_MOST_BYTES = 256 << 10

T = TypeVar("T")


class AdmissionBatcher(Generic[T]):
    """Calls `admit` with what has been added, in batches that are smaller while `streams_are_open`."""

    def __init__(self, admit: Callable[[list[T]], None], streams_are_open: Callable[[], bool]) -> None:
        self._loop = asyncio.get_running_loop()
        self._admit, self._streams_are_open = admit, streams_are_open
        self._backlog: deque[tuple[T, int]] = deque()

    def add(self, request: T, unread_bytes: int) -> None:
        if not self._backlog:
            self._loop.call_soon(self._turn)
        self._backlog.append((request, unread_bytes))

    def _turn(self) -> None:
        batch, size = list[T](), 0
        most = _MOST_BESIDE_STREAMS if self._streams_are_open() else _MOST_REQUESTS
        while self._backlog and len(batch) < most and size < _MOST_BYTES:
            request, unread_bytes = self._backlog.popleft()
            batch.append(request)
            size += unread_bytes
        if self._backlog:
            self._loop.call_soon(self._turn)
        self._admit(batch)
