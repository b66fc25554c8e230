"""The server side.

A connection parses ahead of the answers, but hands requests to the handler one at a time and in order.
After an error in a request nothing more is parsed, since where the next one starts is then unknown.
"""

import asyncio
import ssl
from collections import deque
from io import BytesIO
from math import inf
from typing import Protocol, cast

import httptools

from router.http.budget import ByteBudget, Lease
from router.http.exchange import Exchange
from router.http.limits import ServerLimits
from router.http.listener import Listener

_MOST_PIPELINED = 8
_MOST_HEADERS = 200
_SWEEP_S = 0.25
_LINGER_S = 5.0
_SLOWEST_BYTES_PER_S = 8192
_SINGLE_HEADERS = b"host", b"authorization", b"x-api-key"


class Handler(Protocol):
    """What answers a server's requests."""

    def screen(self, exchange: Exchange) -> None:
        """Sees a request before its body. It may answer, and then the body is not read."""

    def handle(self, exchange: Exchange) -> None: ...

    def reject(self, exchange: Exchange, status: int, message: str) -> None:
        """Answers a request that the server found at fault."""


class _Refused(Exception):
    def __init__(self, status: int, message: str) -> None:
        self.status, self.message = status, message


def _no_room() -> _Refused:
    return _Refused(503, "The router holds as many request bodies as it may.")


class Connection(asyncio.Protocol):
    """One client's socket."""

    def __init__(self, server: "Server") -> None:
        self._server = server
        self._parser: httptools.HttpRequestParser | None = httptools.HttpRequestParser(self)
        self._incoming: Exchange | None = None
        self._in_body = self._screened = self._advancing = self._paused = self._slow = False
        self._target = b""
        # It grows in place and gives its bytes without a copy. Joining a large body would stall the streams.
        self._body = BytesIO()
        self._size = self._unparsed_bytes = 0
        self._ready: deque[tuple[Exchange, bool, _Refused | None]] | None = None
        self._current: Exchange | None = None
        self.deadline = self.write_deadline = inf

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._server.connections.add(self)
        self.deadline = self._server.now + self._server.limits.read_timeout_s

    def connection_lost(self, error: Exception | None) -> None:
        self._server.connections.discard(self)
        current, self._current = self._current, None
        self._drop_unserved()
        if current is not None and not current.finished:
            watcher = current.watcher
            current.abandon()
            if watcher is not None:
                watcher.client_left()

    def _new_exchange(self) -> Exchange:
        return Exchange(self._transport, self._over, Lease(self._server.budget))

    def _drop_unserved(self) -> None:
        for exchange in (self._incoming, *(one for one, _, _ in self._ready or ())):
            if exchange is not None:
                exchange.lease.release()
        self._parser = self._incoming = self._ready = None
        self._body = BytesIO()

    def pause_writing(self) -> None:
        self._set_slow(True)
        self.write_deadline = self._server.now + self._server.limits.send_timeout_s

    def resume_writing(self) -> None:
        self.write_deadline = inf
        self._set_slow(False)
        self._advance()

    def _set_slow(self, slow: bool) -> None:
        self._slow = slow
        if self._current is not None and self._current.watcher is not None:
            self._current.watcher.client_is_slow(slow)

    def data_received(self, data: bytes) -> None:
        while data and self._parser is not None:
            data = self._parse(self._parser, data)
        self._advance()

    def _parse(self, parser: httptools.HttpRequestParser, data: bytes) -> bytes:
        """Gives what must be parsed again."""
        self._unparsed_bytes += len(data)
        try:
            parser.feed_data(data)
        except httptools.HttpParserUpgrade as upgrade:
            return self._without_upgrade() + data[upgrade.args[0] :]
        except httptools.HttpParserError as error:
            refused = error.__context__
            if not isinstance(refused, _Refused):
                refused = _Refused(400, f"The request is not valid HTTP/1.1: {error}.")
            self._refuse(refused)
        else:
            # The parser keeps an unfinished header or trailer to itself, however long.
            if self._unparsed_bytes > self._server.limits.max_header_bytes:
                self._refuse(self._headers_too_large())
        return b""

    def _without_upgrade(self) -> bytes:
        """Some clients offer h2c with every request. llhttp stops at the offer, so the head is read again."""
        exchange = self._incoming
        assert exchange is not None
        fields = [b"%b: %b\r\n" % field for field in exchange.headers.items() if field[0] != b"upgrade"]
        line = b"%b %b HTTP/1.%d\r\n" % (exchange.method, self._target, not exchange.old_protocol)
        self._parser, self._unparsed_bytes = httptools.HttpRequestParser(self), 0
        return b"".join((line, *fields, b"\r\n"))

    def _headers_too_large(self) -> _Refused:
        limit = self._server.limits.max_header_bytes
        return _Refused(431, f"The headers exceed the limit of {limit} bytes or {_MOST_HEADERS} fields.")

    def _body_too_large(self) -> _Refused:
        return _Refused(413, f"The body exceeds the limit of {self._server.limits.max_body_bytes} bytes.")

    # llhttp's callbacks

    def on_message_begin(self) -> None:
        self._incoming = self._new_exchange()
        self._in_body = self._screened = False
        self._target, self._size = b"", 0
        self.deadline = self._server.now + self._server.limits.read_timeout_s

    def on_url(self, part: bytes) -> None:
        self._target += part

    def on_header(self, name: bytes, value: bytes) -> None:
        if self._in_body or self._incoming is None:
            return
        headers, name = self._incoming.headers, name.lower()
        self._size += len(name) + len(value) + 4
        if name in headers:
            if name in _SINGLE_HEADERS:
                raise _Refused(400, f"The header {name.decode()} is repeated.")
            value = headers[name] + b", " + value
        headers[name] = value.rstrip(b" \t")

    def on_headers_complete(self) -> None:
        exchange, parser = self._incoming, self._parser
        assert exchange is not None and parser is not None
        version = parser.get_http_version()
        exchange.method, exchange.old_protocol = parser.get_method(), version == "1.0"
        exchange.path, _, exchange.query = self._target.partition(b"?")
        if exchange.path.startswith((b"http://", b"https://")):
            exchange.path = b"/" + b"".join(exchange.path.split(b"/", 3)[3:])
        self._check_head(exchange, version)
        if parser.should_upgrade():
            return
        exchange.keep_alive = parser.should_keep_alive() and not self._server.draining
        self._in_body, self._size, self._unparsed_bytes = True, 0, 0

    def _check_head(self, exchange: Exchange, version: str) -> None:
        headers, limits = exchange.headers, self._server.limits
        if self._size + len(self._target) > limits.max_header_bytes or len(headers) > _MOST_HEADERS:
            raise self._headers_too_large()
        if version not in ("1.0", "1.1") or exchange.method == b"CONNECT":
            raise _Refused(400, "Only HTTP/1.0 and HTTP/1.1 requests are served, and no tunnels.")
        if b"host" not in headers and not exchange.old_protocol:
            raise _Refused(400, "An HTTP/1.1 request needs a Host header.")
        coding = headers.get(b"transfer-encoding")
        if coding is not None and (coding.lower() != b"chunked" or exchange.old_protocol):
            raise _Refused(400, "The only Transfer-Encoding served is chunked, in HTTP/1.1.")
        if (length := int(headers.get(b"content-length", b"0")[-20:] or 0)) > limits.max_body_bytes:
            raise self._body_too_large()
        # Nothing is reserved yet, since a length costs nothing to announce.
        if length and not self._server.budget.has_room(length, length):
            raise _no_room()

    def on_body(self, part: bytes) -> None:
        self._size += len(part)
        if self._size > self._server.limits.max_body_bytes:
            raise self._body_too_large()
        if self._incoming is not None and not self._incoming.lease.resize(self._size):
            raise _no_room()
        self._body.write(part)
        self._unparsed_bytes = 0
        # A body earns time by arriving, but cannot save up more than one timeout.
        latest = self._server.now + self._server.limits.read_timeout_s
        self.deadline = min(self.deadline + len(part) / _SLOWEST_BYTES_PER_S, latest)

    def on_message_complete(self) -> None:
        if self._in_body and self._incoming is not None:
            self._incoming.body = self._body.getvalue()
            self._queue(None)

    # Handing requests over

    def _queue(self, refused: _Refused | None) -> None:
        exchange = self._incoming or self._new_exchange()
        self._ready = self._ready or deque()
        self._ready.append((exchange, self._screened, refused))
        self._incoming, self._in_body, self._unparsed_bytes, self.deadline = None, False, 0, inf
        self._body = BytesIO()

    def _refuse(self, refused: _Refused) -> None:
        self._parser = None
        self._queue(refused)

    def _advance(self) -> None:
        if self._advancing:
            return
        self._advancing = True
        while self._current is None and self._ready and not self._slow:
            self._current, screened, refused = self._ready.popleft()
            self._serve(self._current, screened, refused)
        if not self._ready:
            self._ready = None
            if self._current is None and self._in_body and not self._screened and self._incoming:
                self._screen_early(self._incoming)
        self._advancing = False
        crowded = self._ready is not None and len(self._ready) >= _MOST_PIPELINED
        if crowded != self._paused and not self._transport.is_closing():
            self._paused = crowded
            if crowded:
                self._transport.pause_reading()
            else:
                self._transport.resume_reading()

    def _serve(self, exchange: Exchange, screened: bool, refused: _Refused | None) -> None:
        handler = self._server.handler
        if refused is not None:
            exchange.keep_alive = False
            handler.reject(exchange, refused.status, refused.message)
        elif not screened:
            handler.screen(exchange)
        if not exchange.finished:
            handler.handle(exchange)

    def _screen_early(self, exchange: Exchange) -> None:
        """While a body is on its way, so that one without a key is never stored."""
        self._screened = True
        keep_alive, exchange.keep_alive = exchange.keep_alive, False
        self._server.handler.screen(exchange)
        if not exchange.finished:
            exchange.keep_alive = keep_alive
            if exchange.headers.get(b"expect", b"").lower() == b"100-continue" and not exchange.old_protocol:
                self._transport.write(b"HTTP/1.1 100 Continue\r\n\r\n")

    def _over(self, exchange: Exchange) -> None:
        self._current = None
        if not exchange.keep_alive:
            self._close()
            return
        if self._incoming is None and not self._ready:
            self.deadline = self._server.now + self._server.limits.idle_timeout_s
        self._advance()

    def _close(self) -> None:
        still_sending = self._parser is None or self._incoming is not None
        self._drop_unserved()
        if not still_sending or self._transport.is_closing():
            self._transport.close()
            self.write_deadline = self._server.now + self._server.limits.send_timeout_s
            return
        # Closing on unread bytes sends a reset, which can overtake the answer.
        self.deadline = self._server.now + _LINGER_S
        if self._transport.can_write_eof():
            self._transport.write_eof()

    @property
    def busy(self) -> bool:
        return self._current is not None or self._incoming is not None or bool(self._ready)

    @property
    def unsent(self) -> bool:
        return self._transport.get_write_buffer_size() > 0

    def expire(self) -> None:
        self.deadline = inf
        if self._incoming is not None:
            self._refuse(_Refused(408, "The request arrived too slowly."))
            self._advance()
        elif not self.busy:
            self._transport.close()

    def abort(self) -> None:
        self._transport.abort()


class Server:
    """Listens on a port, and gives each request to the handler."""

    def __init__(self, handler: Handler, limits: ServerLimits, budget: ByteBudget | None = None) -> None:
        self.handler = handler
        self.limits = limits
        self.budget = budget or ByteBudget(limits)
        self.connections: set[Connection] = set()
        self.draining = False
        """Each connection closes after its next answer."""
        self.now = 0.0
        """A coarse clock, which is all that deadlines need."""

    async def listen(self, host: str, port: int, tls: ssl.SSLContext | None = None, shared: bool = False) -> int:
        """Gives the port. With `shared`, other processes may listen on it too."""
        self._loop = asyncio.get_running_loop()
        self._listener = Listener(lambda: Connection(self), host, port, tls, shared)
        self._sweep()
        return self._listener.port

    def _sweep(self) -> None:
        self._sweeper = self._loop.call_later(_SWEEP_S, self._sweep)
        self.now = now = self._loop.time()
        for connection in [c for c in self.connections if c.deadline < now or c.write_deadline < now]:
            if connection.write_deadline < now:
                connection.abort()
            else:
                connection.expire()

    @property
    def busy(self) -> bool:
        return any(connection.busy or connection.unsent for connection in self.connections)

    def close(self) -> None:
        self._sweeper.cancel()
        self._listener.close()
        self.drop_connections()

    def drop_connections(self) -> None:
        for connection in list(self.connections):
            connection.abort()
