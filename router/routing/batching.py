"""Gathering requests that arrive together into batches, one batch to a turn of the loop.

A batch shares the predictor's calls, and open streams flow between two batches.
"""

import asyncio
from collections import deque
from collections.abc import Callable

from router.http.exchange import Exchange
from router.proxy.request import Relays

_MOST_REQUESTS = 32
_MOST_BESIDE_STREAMS = 6
_MOST_BYTES = 256 << 10


class AdmissionBatcher:
    def __init__(self, relays: Relays, admit: Callable[[list[Exchange]], None]) -> None:
        self._loop = asyncio.get_running_loop()
        self._relays, self._admit = relays, admit
        self._backlog: deque[Exchange] = deque()

    def add(self, exchange: Exchange) -> None:
        if not self._backlog:
            self._loop.call_soon(self._turn)
        self._backlog.append(exchange)

    def _turn(self) -> None:
        batch, size = list[Exchange](), 0
        most = _MOST_BESIDE_STREAMS if self._relays.streams else _MOST_REQUESTS
        while self._backlog and len(batch) < most and size < _MOST_BYTES:
            if not (exchange := self._backlog.popleft()).finished:
                batch.append(exchange)
                size += len(exchange.body)
        if self._backlog:
            self._loop.call_soon(self._turn)
        self._admit(batch)
