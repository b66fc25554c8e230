"""One try of a request on one backend: passing the reply on, and saying how it ended.

Nothing reaches the client before the first token, or for an unstreamed reply before its end, so until then
the try can be dropped without trace.
"""

import time
from typing import TYPE_CHECKING

from router.http.client import Call, Headers, TransportError
from router.http.events import EventSplitter
from router.pool.backend import Backend
from router.protocols.replies import Kind

if TYPE_CHECKING:
    from router.proxy.request import Relay

# Framing is redone for the client; the rest would speak for the router, or tell of the backend's network.
_DROPPED = frozenset(
    b"connection keep-alive transfer-encoding content-length trailer upgrade proxy-authenticate server date "
    b"set-cookie alt-svc strict-transport-security x-request-id x-argus-backend x-argus-predicted-tokens "
    b"access-control-allow-origin access-control-allow-credentials access-control-expose-headers".split()
)
_STREAM_HEADERS = b"x-accel-buffering: no\r\n"
_MOST_HELD_BYTES = 8 << 20
_LARGEST_EVENT_BYTES = 128 << 20


class Attempt:
    __slots__ = (
        "_events",
        "_held",
        "_passing",
        "_relay",
        "_steady",
        "call",
        "errored",
        "events",
        "headers",
        "heard_at",
        "job",
        "member",
        "reader",
        "status",
        "usage_seen",
    )

    call: Call

    def __init__(self, relay: "Relay", member: Backend) -> None:
        self._relay, self.member, self.job = relay, member, relay.ticket.job
        self.reader = (relay.continuation or relay.ticket.request).endpoint.reader()
        self.status = self.events = 0
        self.headers = b""
        self.heard_at = relay.relays.now
        self.errored = self.usage_seen = self._passing = False
        self._steady = False
        """The stream is between two events, well under way, and passed on as it is."""
        self._events: EventSplitter | None = None
        self._held = bytearray()

    @property
    def is_event_stream(self) -> bool:
        return self._events is not None

    def on_head(self, status: int, headers: Headers) -> None:
        self.status = status
        lines = [self.member.header, b"x-argus-predicted-tokens: %d\r\n" % round(self.job.predicted_tokens)]
        for name, value in headers:
            if name not in _DROPPED:
                lines.append(b"%b: %b\r\n" % (name, value))
                if name == b"content-type" and status == 200 and value.lower().startswith(b"text/event-stream"):
                    self._events = EventSplitter()
                    lines.append(_STREAM_HEADERS)
        self.headers = b"".join(lines)

    def on_body(self, data: bytes) -> None:
        relay = self._relay
        self.heard_at = self.member.heard_at = relay.relays.now
        if self._steady and self.reader.read_usual(data):
            self.events += 1
            self.job.tokens += self.member.tokens_per_event
            self.job.last_token_at = time.monotonic()
            relay.exchange.write(data)
        elif self._events is not None:
            data, died = self._read_events(self._events, data)
            self._pass_on(data)
            self._steady = self.events >= 2 and relay.continuation is None and not self._events.pending
            if died or len(self._events.pending) > _LARGEST_EVENT_BYTES:
                self.call.cancel()
                relay.broke("its engine stopped" if died else "an event never ends")
        elif self._passing:
            relay.exchange.write(data)
        else:
            self._held += data
            if len(self._held) > _MOST_HELD_BYTES:
                self._begin()

    def _read_events(self, splitter: EventSplitter, data: bytes) -> tuple[bytes, bool]:
        """What to pass on, and whether the backend has said that it is dying."""
        kept: list[bytes] = []
        job, continuation = self.job, self._relay.continuation
        for event in splitter.feed(data):
            kind = self.reader.read_event(event)
            if kind is Kind.TOKEN:
                self.events += 1
                if self.events == 1:
                    self._first_token()
                else:
                    # Where events hold several tokens, the second holds whatever came since the first.
                    usual = self.member.tokens_per_event
                    job.tokens += (usual + 1) / 2 if self.events == 2 else usual
                    job.last_token_at = time.monotonic()
            elif kind is Kind.ENGINE_DIED:
                return b"".join(kept), True
            elif kind is Kind.USAGE:
                self.usage_seen = True
                if self._relay.ticket.request.hides_usage:
                    continue
            elif kind is Kind.ERROR:
                self.errored = True
            elif kind is Kind.PREAMBLE and continuation is not None:
                continue
            kept.append(event if continuation is None else continuation.adopt(event))
        return b"".join(kept), False

    def _first_token(self) -> None:
        ticket = self._relay.ticket
        self.job.tokens = 1
        ticket.first_token_at = ticket.first_token_at or time.monotonic()
        self._relay.relays.dispatcher.first_token(self.job)

    def _pass_on(self, data: bytes) -> None:
        if self._passing or self._relay.exchange.started:
            self._relay.exchange.write(data)
            return
        self._held += data
        if self.job.tokens or self.reader.done or len(self._held) > _MOST_HELD_BYTES:
            self._begin()

    def _begin(self) -> None:
        self._passing, held = True, bytes(self._held)
        self._held.clear()
        self._relay.began(self, held)

    def on_end(self, data: bytes) -> None:
        self.member.heard_at = self._relay.relays.now
        if self._events is None:
            if self._passing:
                self._relay.completed(data)
            else:
                self._relay.answered(bytes(self._held + data) if self._held else data)
            return
        data, died = self._read_events(self._events, data)
        rest = bytes(self._events.pending)
        if not died and (self.reader.done or rest.strip() == b"data: [DONE]"):
            continuation = self._relay.continuation
            data, self.reader.done = data + (continuation.adopt(rest) if continuation else rest), True
        if self.reader.done and self._passing:
            self._relay.completed(data)
            return
        self._pass_on(data)
        if self.reader.done or (not died and self.reader.ended >= self.job.sequences):
            if not self._relay.exchange.started:
                self._begin()
            self._relay.completed(b"")
        else:
            self._relay.broke("its stream ended early")

    def on_error(self, error: TransportError) -> None:
        if self.reader.done:
            self._relay.completed(b"")
        else:
            self._relay.broke(str(error))
