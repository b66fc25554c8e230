"""One request and the means to answer it."""

import asyncio
from collections.abc import Callable
from http import HTTPStatus
from typing import Protocol

from router.http.budget import Lease

_STATUS_LINES = {
    status: b"HTTP/1.1 %d %s\r\n" % (status, HTTPStatus(status).phrase.encode() if status in set(HTTPStatus) else b"")
    for status in range(100, 600)
}
_BODILESS = 204, 304
# Above this, copying a body behind its head costs more than a second write.
LARGEST_JOINED_BYTES = 1 << 16

JSON = b"content-type: application/json\r\n"


class Watcher(Protocol):
    """Whoever is answering, and must know what becomes of the client."""

    def client_left(self) -> None: ...

    def client_is_slow(self, slow: bool) -> None: ...


class Exchange:
    """Answer once: with `respond`, or with `begin`, `write`s and `end`. Once it is over, these do nothing.

    Header blocks are bytes, each line ending in CRLF. The framing headers are added here and only here.
    """

    __slots__ = (
        "_chunked",
        "_over",
        "body",
        "finished",
        "headers",
        "keep_alive",
        "lease",
        "method",
        "old_protocol",
        "path",
        "query",
        "reply_headers",
        "started",
        "transport",
        "visit",
        "watcher",
    )

    def __init__(self, transport: asyncio.Transport, over: Callable[["Exchange"], None], lease: Lease) -> None:
        self.method = self.path = self.query = self.body = b""
        self.headers: dict[bytes, bytes] = {}
        """Names are in lower case; repeated fields are joined by commas."""
        self.reply_headers = b""
        """Sent with whatever the answer is."""
        self.visit: object = None
        """For the handler, from `screen` to `handle`."""
        self.watcher: Watcher | None = None
        self.keep_alive = self.old_protocol = self.started = self.finished = self._chunked = False
        self.transport = transport
        self.lease = lease
        """For its body, until it has been answered."""
        self._over = over

    def _head(self, status: int, headers: bytes, framing: bytes) -> bytes:
        self.started = True
        if not self.keep_alive:
            framing += b"connection: close\r\n"
        elif self.old_protocol:
            framing += b"connection: keep-alive\r\n"
        line = _STATUS_LINES.get(status) or _STATUS_LINES[502]
        return b"".join((line, self.reply_headers, headers, framing, b"\r\n"))

    def respond(self, status: int, headers: bytes = b"", body: bytes = b"") -> None:
        if self.finished:
            return
        head = self._head(status, headers, b"" if status in _BODILESS else b"content-length: %d\r\n" % len(body))
        if self.method == b"HEAD" or status in _BODILESS:
            self._send(head)
        elif len(body) < LARGEST_JOINED_BYTES:
            self._send(head + body)
        else:
            self._send(head)
            self._send(body)
        self._finish()

    def begin(self, status: int, headers: bytes, data: bytes = b"") -> None:
        if self.finished:
            return
        self._chunked = not self.old_protocol
        self.keep_alive &= self._chunked
        head = self._head(status, headers, b"transfer-encoding: chunked\r\n" if self._chunked else b"")
        self._send(head + self._frame(data))

    def _frame(self, data: bytes) -> bytes:
        return b"%x\r\n%b\r\n" % (len(data), data) if self._chunked and data else data

    def write(self, data: bytes) -> None:
        if data and not self.finished and not self.transport.is_closing():
            self.transport.write(b"%x\r\n%b\r\n" % (len(data), data) if self._chunked else data)

    def end(self, data: bytes = b"") -> None:
        if not self.finished:
            self._send(self._frame(data) + b"0\r\n\r\n" if self._chunked else data)
            self._finish()

    def abort(self) -> None:
        """Cut the connection, so that the client cannot take a part of an answer for the whole."""
        if not self.finished:
            self.abandon()
            self.transport.abort()

    def abandon(self) -> None:
        """Nothing more will be sent."""
        self.finished, self.watcher = True, None
        self.lease.release()

    def _send(self, data: bytes) -> None:
        if not self.transport.is_closing():
            self.transport.write(data)

    def _finish(self) -> None:
        self.abandon()
        self._over(self)
