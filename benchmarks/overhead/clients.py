"""Closed-loop clients that do as little as they can."""

import asyncio
import itertools
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import msgspec

from benchmarks.common import prompt_rows
from benchmarks.peers import LITELLM_KEY
from router.http.client import Headers, Origin, TransportError
from router.tools.bench.generator import Target

USUAL_CHARS = 400


def bodies(data: Path, chars: int = USUAL_CHARS, messages: int = 1, **fields: object) -> Iterator[bytes]:
    """Real users' words, in messages of one size. Each body opens with its own number, so no two share a prefix."""
    text = " ".join(row.messages[-1]["content"] for row in prompt_rows(data, "arena_bench", "mt_bench"))
    text *= 1 + 2 * chars // len(text)
    texts = [text[start : start + chars] for start in range(0, len(text) - chars, chars)]
    earlier = itertools.cycle(texts)
    rest = [{"role": ("assistant", "user")[at % 2], "content": next(earlier)} for at in range(messages - 1)]
    shapes = [{"model": "m", "messages": [{"role": "user", "content": f"\0 {one}"}, *rest], **fields} for one in texts]
    halves = [msgspec.json.encode(shape).partition(b"\\u0000") for shape in shapes]
    return (
        b"%b%d%b" % (a, number, b) for number, (a, _, b) in enumerate(itertools.cycle(halves), time.time_ns() % 10**9)
    )


def origin_of(name: str, url: str) -> Origin:
    return Target(url, api_key=LITELLM_KEY if name == "litellm" else None).origin()


class Visit:
    """One request. Its future is true if a whole 200 came."""

    def __init__(
        self, origin: Origin, body: bytes, on_chunk: Callable[[bytes], None] | None = None, headers: bytes = b""
    ) -> None:
        self.future: asyncio.Future[bool] = asyncio.get_running_loop().create_future()
        self.status = self.events = 0
        self._on_chunk = on_chunk
        self.call = origin.request(b"POST", b"/v1/chat/completions", headers, body, self)

    def on_head(self, status: int, headers: Headers) -> None:
        self.status = status

    def on_body(self, data: bytes) -> None:
        self.events += data.count(b"\n\n")
        if self._on_chunk is not None:
            self._on_chunk(data)

    def on_end(self, data: bytes) -> None:
        self.events += data.count(b"\n\n")
        if not self.future.done():
            self.future.set_result(self.status == 200)

    def on_error(self, error: TransportError) -> None:
        if not self.future.done():
            self.future.set_result(False)


async def hammer(origin: Origin, sent: Iterator[bytes], connections: int, seconds: float) -> Sequence[float]:
    """Each request's latency."""
    latencies, deadline = [], time.perf_counter() + seconds

    async def connection() -> None:
        while (began := time.perf_counter()) < deadline:
            if not await (visit := Visit(origin, next(sent))).future:
                raise RuntimeError(f"a request failed with status {visit.status}")
            latencies.append(time.perf_counter() - began)

    await asyncio.gather(*(connection() for _ in range(connections)))
    return latencies
