"""Backends that answer at once. `max_tokens` events are streamed, `seed` milliseconds apart.

Each event's text is the time at which it was sent.
"""

import asyncio
import sys
import time
from collections import deque

import msgspec
import uvloop

from router.app.process import raise_file_limit
from router.config.schema import Limits
from router.http.events import EVENT_STREAM
from router.http.exchange import JSON, Exchange
from router.http.server import Server

FLOOD, ENDLESS_LINE = -1, -2
"""Values of `seed` that ask for 600 MB of events, or of one line, as fast as they are read."""

_HEAD = b'{"id":"chatcmpl-0123456789abcdef","created":1700000000,"model":"m",'
_USAGE = b'"usage":{"prompt_tokens":100,"completion_tokens":%d,"total_tokens":%d}}'
_WHOLE = _HEAD + (
    b'"object":"chat.completion","choices":[{"index":0,"message":{"role":"assistant","content":"Hello"},'
    b'"finish_reason":"stop"}],' + _USAGE % (1, 101)
)
_CHUNK = b"data: " + _HEAD + b'"object":"chat.completion.chunk","choices":'
_TOKEN = _CHUNK + b'[{"index":0,"delta":{"content":"@%.6f"},"logprobs":null,"finish_reason":null}]}\n\n'
_LAST = _CHUNK + b'[{"index":0,"delta":{},"finish_reason":"stop"}]}\n\ndata: [DONE]\n\n'
# As long as a real vLLM's page.
_METRICS = (
    b'vllm:request_latency_bucket{engine="0",le="1.0",model_name="m"} 0.0\n' * 800 + b"vllm:num_requests_running 0\n"
)
_PAGES = {
    b"/v1/models": b'{"object":"list","data":[{"id":"m","object":"model","owned_by":"vllm"}]}',
    b"/metrics": _METRICS,
}


class _Asked(msgspec.Struct):
    stream: bool = False
    max_tokens: int = 1
    seed: int = 0


class _Handler:
    def __init__(self) -> None:
        self._streams: dict[int, deque[tuple[float, Exchange, int]]] = {}
        self._loop = asyncio.get_running_loop()

    def screen(self, exchange: Exchange) -> None:
        pass

    def reject(self, exchange: Exchange, status: int, message: str) -> None:
        exchange.respond(status)

    def handle(self, exchange: Exchange) -> None:
        if exchange.method != b"POST":
            exchange.respond(200, JSON, _PAGES.get(exchange.path, b"{}"))
        elif (asked := msgspec.json.decode(exchange.body, type=_Asked)).seed < 0:
            exchange.begin(200, EVENT_STREAM, _TOKEN % 0)
            piece = _TOKEN % 0 * 500 if asked.seed == FLOOD else b"x" * 100_000
            self._flood(exchange, piece, 600_000_000)
        elif asked.stream:
            exchange.begin(200, EVENT_STREAM, _TOKEN % time.monotonic())
            if not any(self._streams.values()):
                self._loop.call_soon(self._pace)
            waiting = self._streams.setdefault(asked.seed, deque())
            waiting.append((self._loop.time() + asked.seed / 1000, exchange, asked.max_tokens - 1))
        else:
            exchange.respond(200, JSON, _WHOLE)

    def _flood(self, exchange: Exchange, piece: bytes, bytes_left: int) -> None:
        if exchange.finished or bytes_left <= 0:
            exchange.abort()
            return
        if not exchange.transport.get_write_buffer_size():
            exchange.write(piece)
            bytes_left -= len(piece)
        self._loop.call_later(0.001, self._flood, exchange, piece, bytes_left)

    def _pace(self) -> None:
        now = self._loop.time()
        for gap_ms, waiting in self._streams.items():
            while waiting and waiting[0][0] < now:
                _, exchange, left = waiting.popleft()
                exchange.write(_TOKEN % time.monotonic()) if left else exchange.end(_LAST)
                if not exchange.finished:
                    waiting.append((now + gap_ms / 1000, exchange, left - 1))
        if any(self._streams.values()):
            self._loop.call_later(0.001, self._pace)


async def _serve(ports: list[int]) -> None:
    handler = _Handler()
    for port in ports:
        await Server(handler, Limits()).listen("127.0.0.1", port)
    await asyncio.Event().wait()


if __name__ == "__main__":
    raise_file_limit()
    uvloop.run(_serve([int(port) for port in sys.argv[1:]]))
