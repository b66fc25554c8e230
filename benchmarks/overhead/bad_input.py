"""Every kind of oversized input at once, while ten steady streams are timed."""

import asyncio
import gzip
import resource
from collections.abc import Sequence
from pathlib import Path

import uvloop

from benchmarks.overhead.backend import ENDLESS_LINE, FLOOD
from benchmarks.overhead.clients import Visit, bodies
from benchmarks.overhead.pauses import delays_ms, disturbing
from benchmarks.overhead.serving import Figures, subject
from router.http.client import Origin

_GZIP = b"content-encoding: gzip\r\n"
_CHAT = b'{"model":"m","messages":[{"role":"user","content":"%b"}],"extra":[%b]}'
_SECONDS = 15.0
# A router that has no limits of its own must not take the machine down.
_MOST_MEMORY_BYTES = 12 << 30


def bad_input(names: Sequence[str], data: Path) -> Figures:
    sent = [(_GZIP, gzip.compress(_CHAT % (b"a" * 60_000_000, b"")))] * 24
    sent.append((b"", _CHAT % (b"", b"[]," * 21_000_000 + b"[]")))
    sent.append((_GZIP, gzip.compress(b"") * 100_000))
    sent += [(b"", next(bodies(data, stream=True, seed=fault))) for fault in (FLOOD, ENDLESS_LINE)]

    async def send_all(origin: Origin) -> None:
        await asyncio.gather(*(Visit(origin, body, headers=headers).future for headers, body in sent))

    figures: Figures = {}
    for name in names:
        with subject(name) as one:
            one.process.rlimit(resource.RLIMIT_DATA, (_MOST_MEMORY_BYTES, _MOST_MEMORY_BYTES))
            with disturbing(send_all, one.origin, every_s=1.0, after_s=1.0):
                figures[name] = uvloop.run(delays_ms(one.origin, data, _SECONDS))
            figures[name]["peak_megabytes"] = one.peak_megabytes()
    return figures
