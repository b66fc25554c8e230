"""The client side: pooled connections to one origin, with the reply delivered as it arrives."""

import asyncio
import ssl
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol, TypeVar, cast
from urllib.parse import urlsplit

import httptools

from router.errors import ArgusError
from router.http.exchange import JSON, LARGEST_JOINED_BYTES

# vLLM closes a connection that has been idle for five seconds.
_IDLE_S = 4.0
_BYTES_PER_TURN = 32 << 10
_MOST_HEAD_BYTES = 1 << 17
_MOST_FETCHED_BYTES = 1 << 24

P = TypeVar("P", bound=asyncio.Protocol)
Body = Sequence[bytes | memoryview]
"""In parts, so that a large one need not be copied to have a little added."""
Headers = list[tuple[bytes, bytes]]


class TransportError(ArgusError):
    """No whole reply came."""


class ConnectError(TransportError):
    """Nothing was sent."""


class TimedOut(TransportError):
    """The server was reached, and did not answer in time."""


class Listener(Protocol):
    """Gets `on_head`, any `on_body`s and `on_end`, unless `on_error` or cancelling ends that early."""

    def on_head(self, status: int, headers: Headers) -> None: ...

    def on_body(self, data: bytes) -> None: ...

    def on_end(self, data: bytes) -> None:
        """With the last of the body."""

    def on_error(self, error: TransportError) -> None: ...


class Call:
    """One request in progress."""

    __slots__ = "body", "connecting", "connection", "head", "listener", "origin", "paused"

    def __init__(self, origin: "Origin", head: bytes, body: Body, listener: Listener) -> None:
        self.origin, self.head, self.body, self.listener = origin, head, body, listener
        self.connection: _Connection | None = None
        self.paused = False
        self.connecting: asyncio.Task[None] | None = None

    def cancel(self) -> None:
        """Closes the connection, which is how HTTP/1.1 tells a server to stop."""
        if self.connecting is not None:
            self.connecting.cancel()
        if self.connection is not None:
            self.connection.detach().transport.abort()

    def pause(self, paused: bool) -> None:
        self.paused = paused
        if self.connection is not None:
            self.connection.pause(paused)


class _Connection(asyncio.Protocol):
    __slots__ = (
        "_announced",
        "_call",
        "_complete",
        "_head_bytes",
        "_headers",
        "_keep_alive",
        "_parser",
        "_parts",
        "_paused",
        "_status",
        "_unread",
        "_until_close",
        "idle_since",
        "on_body",
        "transport",
    )

    def __init__(self) -> None:
        self._call: Call | None = None
        self._headers: Headers = []
        self._parts: list[bytes] = []
        # The parser calls this for every chunk; a built-in method costs no Python frame.
        self.on_body = self._parts.append
        self._parser: httptools.HttpResponseParser | None = httptools.HttpResponseParser(self)
        self._status = self._head_bytes = 0
        self._announced = self._complete = self._keep_alive = self._until_close = self._paused = False
        self._unread = b""
        self.idle_since = 0.0

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)

    def send(self, call: Call) -> None:
        self._call, call.connection = call, self
        self._status = self._head_bytes = 0
        self._announced = self._complete = False
        self.pause(call.paused)
        if sum(map(len, call.body)) < LARGEST_JOINED_BYTES:
            self.transport.write(b"".join((call.head, *call.body)))
        else:
            self.transport.writelines((call.head, *call.body))

    def detach(self) -> "_Connection":
        if self._call is not None:
            self._call.connection = None
            self._call = None
        return self

    def pause(self, paused: bool) -> None:
        if paused != self._paused:
            self._paused = paused
            self._set_reading()

    def _set_reading(self) -> None:
        if self.transport.is_closing():
            return
        if self._paused or self._unread:
            self.transport.pause_reading()
        else:
            self.transport.resume_reading()

    def on_header(self, name: bytes, value: bytes) -> None:
        if not self._status:
            self._headers.append((name.lower(), value))

    def on_headers_complete(self) -> None:
        assert self._parser is not None
        if self._complete:
            raise TransportError("a second reply to one request")
        if (status := self._parser.get_status_code()) < 200:
            self._headers.clear()
            return
        self._status, self._keep_alive = status, self._parser.should_keep_alive()
        self._until_close = not self._keep_alive and not any(
            name in (b"content-length", b"transfer-encoding") for name, _ in self._headers
        )

    def on_message_complete(self) -> None:
        self._complete = bool(self._status)

    def data_received(self, data: bytes) -> None:
        if self._unread:
            self._unread += data
        elif len(data) > _BYTES_PER_TURN:
            self._unread = data
            self._read_a_turn()
        else:
            self._parse(data)

    def _read_a_turn(self) -> None:
        """A server that sends faster than its reply can be read must not keep the event loop to itself."""
        data, self._unread = self._unread[:_BYTES_PER_TURN], self._unread[_BYTES_PER_TURN:]
        if self._unread:
            asyncio.get_running_loop().call_soon(self._read_a_turn)
        self._set_reading()
        if data:
            self._parse(data)

    def _parse(self, data: bytes) -> None:
        call = self._call
        if call is None or self._parser is None:
            self.transport.abort()
            return
        fault = None
        try:
            self._parser.feed_data(data)
        except (httptools.HttpParserError, httptools.HttpParserUpgrade) as error:
            fault, self._keep_alive = f"the reply is not valid HTTP: {error}", False
        if not self._announced:
            self._head_bytes += len(data)
            if self._status:
                self._announced, headers, self._headers = True, self._headers, []
                call.body = ()
                call.listener.on_head(self._status, headers)
                if self._call is not call:
                    return
            elif self._head_bytes > _MOST_HEAD_BYTES:
                fault = "the reply's headers never end"
        body = b"".join(self._parts)
        self._parts.clear()
        if self._complete:
            self._release(call)
            call.listener.on_end(body)
        elif body:
            call.listener.on_body(body)
        if fault and self._call is call:
            call.cancel()
            call.listener.on_error(TransportError(fault))

    def _release(self, call: Call) -> None:
        self.detach()
        # A server may answer before it has read the request, whose rest would then open the next one.
        is_clean = not (self._unread or self.transport.is_closing() or self.transport.get_write_buffer_size())
        if self._keep_alive and is_clean and not call.origin.closed:
            self.pause(False)
            self.idle_since = time.monotonic()
            call.origin.idle.append(self)
        else:
            self.transport.abort()

    def connection_lost(self, error: Exception | None) -> None:
        if self._unread:
            unread, self._unread = self._unread, b""
            self._parse(unread)
        call, self._parser = self._call, None
        if call is None:
            return
        self.detach()
        if self._status and self._until_close and error is None:
            call.listener.on_end(b"")
        elif self.idle_since and not self._head_bytes:
            # The server closed an idle connection just as it was used. That is nobody's fault.
            call.origin.connect(call)
        else:
            call.listener.on_error(TransportError(f"the connection was {'reset' if error else 'closed'}"))


class Reply(NamedTuple):
    """A whole reply, with the time to its end and to its head."""

    status: int
    body: bytes
    seconds: float
    head_seconds: float


class _Collector:
    def __init__(self) -> None:
        self.future: asyncio.Future[Reply] = asyncio.get_running_loop().create_future()
        self._began = time.monotonic()
        self._body = bytearray()

    def on_head(self, status: int, headers: Headers) -> None:
        self._status, self._head_seconds = status, time.monotonic() - self._began

    def on_body(self, data: bytes) -> None:
        self._body += data
        if len(self._body) > _MOST_FETCHED_BYTES:
            self.on_error(TransportError(f"the reply exceeds {_MOST_FETCHED_BYTES} bytes"))

    def on_end(self, data: bytes) -> None:
        if not self.future.done():
            seconds = time.monotonic() - self._began
            self.future.set_result(Reply(self._status, bytes(self._body + data), seconds, self._head_seconds))

    def on_error(self, error: TransportError) -> None:
        if not self.future.done():
            self.future.set_exception(error)


class Origin:
    """One server, and the idle connections to it.

    `headers` go with every request. `server_name` is for an address that stands for a DNS name.
    """

    def __init__(
        self,
        url: str,
        headers: bytes = b"",
        ca_file: str | None = None,
        server_name: str | None = None,
        connect_timeout_s: float = 5.0,
    ) -> None:
        parts = urlsplit(url)
        self.idle: list[_Connection] = []
        self.closed = False
        self._address = parts.hostname or "", parts.port or (443 if parts.scheme == "https" else 80)
        self._tls = ssl.create_default_context(cafile=ca_file) if parts.scheme == "https" else None
        self._server_name = (server_name or parts.hostname) if self._tls else None
        self._prefix = parts.path.rstrip("/").encode()
        host = f"{server_name}:{self._address[1]}" if server_name else parts.netloc
        self._headers = b"host: %b\r\n%b" % (host.encode("idna"), headers)
        self._connect_timeout_s = connect_timeout_s

    def head(self, method: bytes, target: bytes, headers: bytes) -> bytes:
        return b"%b %b%b HTTP/1.1\r\n%b%b\r\n" % (method, self._prefix, target, self._headers, headers)

    def request(self, method: bytes, target: bytes, headers: bytes, body: bytes | Body, listener: Listener) -> Call:
        body = (body,) if isinstance(body, bytes) else body
        size = sum(map(len, body))
        length = b"content-length: %d\r\n" % size if size or method == b"POST" else b""
        call = Call(self, self.head(method, target, headers + length), body, listener)
        while self.idle:
            connection = self.idle.pop()
            if not connection.transport.is_closing() and time.monotonic() - connection.idle_since < _IDLE_S:
                connection.send(call)
                return call
            connection.transport.abort()
        self.connect(call)
        return call

    def connect(self, call: Call) -> None:
        call.connecting = asyncio.create_task(self._connect(call))

    async def open(self, protocol: Callable[[], P]) -> tuple[asyncio.Transport, P]:
        """A new connection, outside the pool."""
        try:
            async with asyncio.timeout(self._connect_timeout_s):
                return await asyncio.get_running_loop().create_connection(
                    protocol, *self._address, ssl=self._tls, server_hostname=self._server_name
                )
        except (OSError, UnicodeError) as error:
            cause = "timed out" if isinstance(error, TimeoutError) else getattr(error, "strerror", None) or error
            raise ConnectError(f"cannot connect: {cause}") from error

    async def _connect(self, call: Call) -> None:
        try:
            _, connection = await self.open(_Connection)
        except ConnectError as error:
            call.connecting = None
            call.listener.on_error(error)
            return
        call.connecting = None
        if connection.transport.is_closing():
            call.listener.on_error(TransportError("the connection was closed"))
        else:
            connection.send(call)

    async def fetch(self, target: bytes, timeout_s: float, json: bytes = b"", headers: bytes = JSON) -> Reply:
        """A whole small reply to a GET, or to a POST of `json` with those `headers`."""
        collector = _Collector()
        call = self.request(b"POST" if json else b"GET", target, headers if json else b"", json, collector)
        try:
            async with asyncio.timeout(timeout_s):
                return await collector.future
        except TimeoutError:
            raise TimedOut(f"no reply in {timeout_s:g} s") from None
        finally:
            call.cancel()

    def close_idle(self, older_than_s: float = _IDLE_S) -> None:
        oldest = time.monotonic() - older_than_s
        stale = sum(connection.idle_since <= oldest for connection in self.idle)
        for connection in self.idle[:stale]:
            connection.transport.abort()
        del self.idle[:stale]

    def close(self) -> None:
        """Calls in progress finish first."""
        self.closed = True
        self.close_idle(0.0)
