"""One attempt of a request on one backend: passing the reply on, and saying how it ended.

Nothing reaches the client before the first token, or for an unstreamed reply before its end, so until then the
attempt can be dropped without trace.

    SENT ─┬─> AWAITING_TOKEN ──> STREAMING ─┬─> ENDED
          └─> BUFFERING ───────> PASSING ───┘      (from any state)
"""

from enum import Enum, auto
from typing import Protocol

from router.http.budget import Lease
from router.http.client import Call, Headers, TransportError
from router.http.events import EventSplitter, data_of
from router.pool.backend import Backend
from router.protocols.chat import DONE
from router.protocols.errors import BackendError
from router.protocols.replies import EventKind, Reader
from router.protocols.transcript import Channel, Diverged
from router.proxy.failures import Failure, Fault, Reply, fault_of, retry_after_s
from router.proxy.shared import Shared
from router.proxy.splice import Splice
from router.scheduling.jobs import Job

# Framing is redone for the client; the rest would speak for the router, or tell of the backend's network.
_DROPPED = frozenset(
    b"connection keep-alive transfer-encoding content-length trailer upgrade proxy-authenticate server date "
    b"set-cookie alt-svc strict-transport-security x-request-id x-argus-backend x-argus-predicted-tokens "
    b"access-control-allow-origin access-control-allow-credentials access-control-expose-headers".split()
)
UNBUFFERED = b"x-accel-buffering: no\r\n"
_MOST_HELD_BYTES = 8 << 20
# No ordinary stream holds this much, so none is ended because others have used up the budget.
_UNCOUNTED_BYTES = 2 << 20
# What a stream holds in memory is added up each time this much more has come.
_WEIGH_EVERY_BYTES = 256 << 10


class State(Enum):
    """How much of a reply has come, and whether the client has any of it."""

    SENT = auto()
    AWAITING_TOKEN = auto()
    """A stream has opened, and the client has had nothing of it."""
    STREAMING = auto()
    BUFFERING = auto()
    """A reply that is no stream is being collected."""
    PASSING = auto()
    """It is too large to collect, and goes to the client as it comes."""
    ENDED = auto()


_NEXT_STATES = {
    State.SENT: {State.AWAITING_TOKEN, State.BUFFERING, State.ENDED},
    State.AWAITING_TOKEN: {State.STREAMING, State.ENDED},
    State.STREAMING: {State.ENDED},
    State.BUFFERING: {State.PASSING, State.ENDED},
    State.PASSING: {State.ENDED},
    State.ENDED: set(),
}


class Sink(Protocol):
    """Where the reply goes: the part of an `Exchange` that an attempt uses."""

    reply_headers: bytes
    started: bool

    def write(self, data: bytes) -> None: ...


class Owner(Protocol):
    """The request of which this is an attempt. It gets one of the last three calls, and then calls `end`."""

    @property
    def exchange(self) -> Sink: ...

    def first_token(self, attempt: "Attempt") -> None: ...

    def reply_begins(self, attempt: "Attempt", data: bytes) -> None: ...

    def stream_ended(self, attempt: "Attempt") -> None: ...

    def answered(self, attempt: "Attempt", body: bytes) -> None:
        """With a whole reply, or with the rest of one that is being passed on."""

    def failed(self, failure: Failure) -> None: ...


class Attempt:
    """Listens to one HTTP call. With a `splice`, it carries on an answer that another backend began."""

    def __init__(
        self, owner: Owner, backend: Backend, job: Job, reader: Reader, splice: Splice | None, shared: Shared
    ) -> None:
        self.backend, self.job, self.reader, self.splice = backend, job, reader, splice
        self.state = State.SENT
        self.call: Call | None = None
        self.status = 0
        self.headers = b"%bx-argus-predicted-tokens: %d\r\n" % (backend.reply_header, round(job.predicted_tokens))
        self.held: list[bytes] = []
        """What has come and has not been passed on."""
        self.began_at = self.heard_at = shared.clock()
        """When it last sent a token, or a part of a reply that is no stream."""
        self.wrote_at = 0.0
        self._owner, self._exchange, self._clock = owner, owner.exchange, shared.clock
        self._limits, self._lease = shared.pool.limits, Lease(shared.budget)
        self._unweighed_bytes = 0
        self._splitter = EventSplitter()
        self._held_bytes = 0
        self._retry_after_s: float | None = None
        self._is_steady = False
        """The stream is between two events, well under way, and passed on as it is."""
        backend.in_flight += 1
        backend.awaiting_first_token += 1

    def _enter(self, state: State) -> None:
        assert state in _NEXT_STATES[self.state], f"{self.state} cannot become {state}"
        self.state = state

    def end(self) -> None:
        """Closes the connection if the reply is unfinished, which is how a server is told to stop."""
        self._enter(State.ENDED)
        self._lease.release()
        self.backend.in_flight -= 1
        self.backend.awaiting_first_token -= not self.job.tokens
        if self.call is not None:
            self.call.cancel()
        # The owner has what it needs, and a cycle would keep the request's memory until the next collection.
        self.call = None

    # From the connection

    def on_head(self, status: int, headers: Headers) -> None:
        self.status, lines, is_stream = status, [self.headers], False
        own_headers = self._exchange.reply_headers
        for name, value in headers:
            # A key's own limits take the place of the backend's.
            if name not in _DROPPED and not (name.startswith(b"x-ratelimit-") and name + b":" in own_headers):
                lines.append(b"%b: %b\r\n" % (name, value))
                is_stream |= name == b"content-type" and value.lower().startswith(b"text/event-stream")
        if status == 200 and is_stream:
            lines.append(UNBUFFERED)
        elif status in (429, 503):
            self._retry_after_s = retry_after_s(headers)
        self.headers = b"".join(lines)
        self._enter(State.AWAITING_TOKEN if status == 200 and is_stream else State.BUFFERING)

    def on_body(self, data: bytes) -> None:
        if self._is_steady and (shown := self.reader.read_usual(data)) is not None:
            self._count_tokens()
            if shown:
                self.wrote_at = self.heard_at
                self._exchange.write(shown)
        elif self.state in (State.AWAITING_TOKEN, State.STREAMING):
            self._read_events(data)
        else:
            self._collect(data)
            return
        self._unweighed_bytes += len(data)
        if self._unweighed_bytes > _WEIGH_EVERY_BYTES and self.state is not State.ENDED:
            self._weigh()

    def on_end(self, data: bytes) -> None:
        if self.state is State.PASSING:
            self._owner.answered(self, data)
        elif self.state is State.BUFFERING:
            self._whole_reply(b"".join((*self.held, data)) if self.held else data)
        else:
            self._read_events(data)
            if self.state is not State.ENDED and self._splitter.pending.strip() == DONE.strip():
                self._read_events(b"\n\n")
            if self.state is not State.ENDED:
                self._stream_closed()

    def on_error(self, error: TransportError) -> None:
        self._owner.failed(Failure(Fault.CONNECTION, f"failed: {error}"))

    # A reply that is no stream

    def _collect(self, data: bytes) -> None:
        self.heard_at = self.backend.progress_at = self._clock()
        if self.state is State.PASSING:
            self._exchange.write(data)
        elif (size := self._hold(data)) > _MOST_HELD_BYTES or (
            size > _WEIGH_EVERY_BYTES and not self._lease.resize(size)
        ):
            if self.status >= 300 or self._exchange.started:
                self._owner.failed(Failure(Fault.OVERSIZED, f"answered {self.status} with a body too large to hold"))
                return
            self._enter(State.PASSING)
            self._owner.reply_begins(self, self._release_held())

    def _whole_reply(self, body: bytes) -> None:
        self.backend.progress_at = self._clock()
        if not 200 <= self.status < 300:
            reply, error = Reply(self.status, self.headers, body), BackendError.read(body)
            failure = Failure(fault_of(self.status, body), f"answered {self.status}", reply, error, self._retry_after_s)
            self._owner.failed(failure)
            return
        self.reader.read_whole(body)
        if self.reader.aborted:
            self._aborted()
        elif self._exchange.started:
            self._owner.failed(Failure(Fault.SERVER_ERROR, "did not stream its answer"))
        else:
            self._owner.answered(self, body)

    # A stream

    def _read_events(self, data: bytes) -> None:
        reader, shown = self.reader, list[bytes]()
        kind, divergence = EventKind.COMMENT, None
        try:
            for event in self._splitter.feed(data):
                kind = self._read_event(event, shown)
                if kind in (EventKind.END, EventKind.ERROR, EventKind.ABORTED):
                    break
        except Diverged as error:
            divergence = error
        self._pass_on(b"".join(shown))
        self._is_steady = self.state is State.STREAMING and not (self.splice or self.held or self._splitter.pending)
        if divergence is not None:
            self._owner.failed(Failure(Fault.DIVERGED, f"could not repeat the answer: {divergence}"))
        elif kind is EventKind.END:
            self._stream_closed(has_end_event=True)
        elif kind is EventKind.ABORTED:
            self._aborted()
        elif kind is EventKind.ERROR:
            self._error_event(reader.event)

    def _weigh(self) -> None:
        limits, self._unweighed_bytes = self._limits, 0
        unsent = len(self._splitter.pending) + self._held_bytes
        answer = self.reader.transcript.size_bytes + len(self.reader.output_ids)
        if unsent > limits.max_event_bytes:
            cause = f"sent an event of more than {limits.max_event_bytes} bytes"
        elif answer > limits.max_answer_bytes:
            cause = f"sent an answer of more than {limits.max_answer_bytes} bytes"
        elif unsent + answer > _UNCOUNTED_BYTES and not self._lease.resize(unsent + answer):
            cause = "sent more than the router has room for"
        else:
            return
        self._owner.failed(Failure(Fault.OVERSIZED, cause))

    def _read_event(self, event: bytes, shown: list[bytes]) -> EventKind:
        """Adds to `shown` what the client gets now."""
        reader = self.reader
        if not (self.splice or self.held) and (usual := reader.read_usual(event)) is not None:
            self._count_tokens()
            shown.append(usual)
            return EventKind.TOKEN
        events_before = reader.events
        kind = reader.read_event(event)
        if reader.events > events_before:
            self._count_tokens()
        if kind is EventKind.TOKEN:
            shown.append(self.splice.take(reader) if self.splice else self._release_held() + reader.event)
        elif kind is EventKind.COMMENT and not self.held and self.state is State.STREAMING:
            shown.append(event)
        elif kind in (EventKind.COMMENT, EventKind.FRAMING, EventKind.END) and not self.splice:
            self._hold(reader.event)
        return kind

    def _count_tokens(self) -> None:
        job, reader, backend = self.job, self.reader, self.backend
        before = job.tokens
        if reader.id_count:
            job.tokens = reader.id_count
        elif reader.events > 2:
            job.tokens += backend.tokens_per_event
        else:
            # Where events hold several tokens, the second holds whatever came since the first.
            job.tokens += (backend.tokens_per_event + 1) / 2 if before else 1
        job.last_token_at = self.heard_at = backend.progress_at = self._clock()
        backend.streamed_tokens += job.tokens - before
        if not reader.id_count and reader.pieces and reader.pieces[-1].channel is Channel.TOOL_CALL:
            # A parser holds parts of a call back, so these events say nothing of the engine's pace.
            job.untimed = True
        if not before:
            backend.awaiting_first_token -= 1
            self._owner.first_token(self)

    def _hold(self, data: bytes) -> int:
        self.held.append(data)
        self._held_bytes += len(data)
        return self._held_bytes

    def _release_held(self) -> bytes:
        held, self.held, self._held_bytes = self.held, [], 0
        return b"".join(held)

    def _pass_on(self, data: bytes) -> None:
        if not data:
            return
        self.wrote_at = self._clock()
        if self.state is State.STREAMING:
            self._exchange.write(data)
        else:
            self._enter(State.STREAMING)
            self._owner.reply_begins(self, data)

    def _stream_closed(self, has_end_event: bool = False) -> None:
        # Some servers end with the finish reason, and some with [DONE] alone.
        if has_end_event or not self.reader.needs_end_event or self.reader.finished_sequences >= self.job.sequences:
            self._owner.stream_ended(self)
        else:
            self._owner.failed(Failure(Fault.CONNECTION, "failed: its stream ended early"))

    def _aborted(self) -> None:
        self._owner.failed(Failure(Fault.ENGINE_STOPPED, "aborted the request, as an engine does when it stops"))

    def _error_event(self, event: bytes) -> None:
        error = BackendError.read(data_of(event))
        ending = DONE if event.startswith(b"data:") else b""
        reply = Reply(200, self.headers, b"".join((*self.held, event, ending)))
        self._owner.failed(Failure(fault_of(error.status, data_of(event)), "sent an error", reply, error))
