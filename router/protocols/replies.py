"""Reading a backend's reply as it passes. What a reader cannot parse, it lets through."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

import msgspec

from router.http.events import data_of, encode_event
from router.protocols.errors import ApiError
from router.protocols.transcript import Piece, Transcript

UNREADABLE = msgspec.DecodeError, UnicodeDecodeError, RecursionError

_STRING_BODY = rb'(?:[^"\\]|\\["\\/bfnrt]|\\u[0-9a-fA-F]{4})++'
_is_string_body = re.compile(_STRING_BODY).fullmatch
_TEXT_FIELD = re.compile(
    rb'"(?:content|text|reasoning|reasoning_content|arguments|thinking|partial_json)": ?"(%b)"' % _STRING_BODY
)
_IDS_FIELD = re.compile(rb'"token_ids": ?\[([\d, ]+)\]')
_QUOTE, _BACKSLASH = b'"\\'
_FINISH_REASONS = {
    "end_turn": "stop",
    "stop_sequence": "stop",
    "completed": "stop",
    "tool_use": "tool_calls",
    "max_tokens": "length",
    "incomplete": "length",
}


class EventKind(Enum):
    """What an event of a stream means for the client."""

    TOKEN = auto()
    """Part of the answer."""
    HIDDEN = auto()
    """Only token ids, which the router asked for. The client would not have had this event."""
    FRAMING = auto()
    """A role, the start or end of a block, a finish reason, usage. It waits for the next token or the end, since
    an aborted answer is framed just like a whole one."""
    COMMENT = auto()
    END = auto()
    ERROR = auto()
    ABORTED = auto()
    """The engine gave the request up, as vLLM does when it drains or pauses."""


@dataclass(slots=True)
class Usage:
    """Token counts. None where the backend has not said."""

    prompt_tokens: int | None = None
    """The whole prompt, cached or not."""
    output_tokens: int | None = None
    cached_tokens: int | None = None
    reasoning_tokens: int | None = None


class _Details(msgspec.Struct, gc=False):
    cached_tokens: int | None = None
    reasoning_tokens: int | None = None


class WireUsage(msgspec.Struct, gc=False):
    """Under the names of Chat Completions, of Responses or of Messages."""

    prompt_tokens: int | None = None
    completion_tokens: int | None = None
    prompt_tokens_details: _Details | None = None
    completion_tokens_details: _Details | None = None
    input_tokens: int | None = None
    output_tokens: int | None = None
    input_tokens_details: _Details | None = None
    output_tokens_details: _Details | None = None
    cache_read_input_tokens: int | None = None
    cache_creation_input_tokens: int | None = None


class _Choice(msgspec.Struct, gc=False):
    finish_reason: str | None = None


class WholeReply(msgspec.Struct, gc=False):
    """What the router reads of an unstreamed reply, in any API."""

    id: str | None = None
    type: str | None = None
    usage: WireUsage | None = None
    choices: list[_Choice] | None = None
    stop_reason: Any = None
    status: Any = None


_decode_whole = msgspec.json.Decoder(WholeReply).decode


class Reader:
    """What one backend's reply has said so far. This one knows no API, and so takes every event for a token."""

    needs_end_event = False
    """Whether a stream that closes without its API's last event has been cut short."""

    def __init__(self, hide_ids: bool = False) -> None:
        self.transcript = Transcript()
        """Of the events that were tokens."""
        self.usage = Usage()
        self.response_id: str | None = None
        self.finish_reason: str | None = None
        """In the words of Chat Completions."""
        self.stop_string: str | None = None
        self.finished_sequences = 0
        self.aborted = False
        self.event = b""
        """The last event, as the client would have had it from the backend."""
        self.pieces: Sequence[Piece] = ()
        """What the last event added."""
        self.final_pieces: Sequence[Piece] = ()
        """What came with the finish reason. The transcript lacks it, as the client has yet to get it."""
        self.opening_event = self.token_event = self.finish_event = self.usage_event = b""
        """Samples, from which the stream can be carried on in the same name."""
        self.events = 0
        """Those that carried tokens."""
        self.prompt_ids = b""
        self.output_ids = bytearray()
        """Both are numbers between commas, as they came."""
        self.id_count = 0
        self.unseen_ids = 0
        """The last ids, which have given no text yet."""
        self._hide_ids = hide_ids
        self._head = self._middle = self._tail = self._tail_without_ids = b""
        self._text: bytearray | None = None

    def read_event(self, event: bytes) -> EventKind:
        self.event, self.pieces, self._head = event, (), b""
        return self._read(data) if (data := data_of(event)) else EventKind.COMMENT

    def _read(self, data: bytes) -> EventKind:
        self.read_whole(data)
        return EventKind.ABORTED if self.aborted else self._unknown_token()

    def _token(self, pieces: Sequence[Piece]) -> EventKind:
        self.events += 1
        self.pieces, self.token_event, self.unseen_ids = pieces, self.event, 0
        for piece in pieces:
            self.transcript.add(piece)
        return EventKind.TOKEN

    def _unknown_token(self) -> EventKind:
        self.transcript.obstacle = "the answer has events that the router does not know"
        return self._token(())

    # Most events differ from the one before only in their text and ids. They are cut up, not parsed.

    def _learn_shape(self, event: bytes) -> None:
        """From an event that held one piece and opened no tool call, or that held only ids."""
        texts, ids = list(_TEXT_FIELD.finditer(event)), _IDS_FIELD.search(event)
        if len(texts) != len(self.pieces) or not (texts or ids) or (ids and texts and ids.start() < texts[0].end()):
            return
        self._text = self.transcript.parts[-1].escaped if texts else None
        first, last = texts[0] if texts else ids, ids or texts[0]
        assert first is not None
        self._head, self._tail = event[: first.start(1)], event[last.end(1) :]
        self._middle = event[first.end(1) : last.start(1)] if first is not last else b""
        self._tail_without_ids = self._middle[:-1] + b"null" + self._tail[1:]

    def read_usual(self, event: bytes) -> bytes | None:
        """If the event has the shape of the last one: what the client gets of it. Otherwise None."""
        head, tail = self._head, self._tail
        if not (head and event.startswith(head) and event.endswith(tail)):
            return None
        text = ids = event[len(head) : -len(tail)]
        if self._text is None:
            if not ids.isdigit():
                return None
            self.unseen_ids += 1
            event = b""
        else:
            if self._middle:
                text, _, ids = text.rpartition(self._middle)
            else:
                ids = b""
            if not text or ((_QUOTE in text or _BACKSLASH in text) and not _is_string_body(text)):
                return None
            if self._middle and not (ids.isdigit() or ids.replace(b",", b"").isdigit()):
                return None
            self._text += text
            if ids and self._hide_ids:
                event = head + text + self._tail_without_ids
        self.events += 1
        if ids:
            self.output_ids += b"," + ids
            self.id_count += ids.count(b",") + 1
        return event

    # Endings

    def read_whole(self, body: bytes) -> None:
        try:
            self._note(_decode_whole(body))
        except UNREADABLE:
            return

    def _note(self, whole: WholeReply) -> None:
        self.response_id = whole.id or self.response_id
        self.aborted |= any(choice.finish_reason == "abort" for choice in whole.choices or ())
        reason = whole.choices[0].finish_reason if whole.choices else whole.stop_reason or whole.status
        # A response in the background has not been written yet.
        if reason in ("queued", "in_progress"):
            return
        if isinstance(reason, str):
            self.finish_reason = _FINISH_REASONS.get(reason, reason)
        if whole.usage is not None:
            self._count(whole.usage)

    def _count(self, wire: WireUsage) -> None:
        usage = self.usage
        # Anthropic's input_tokens leaves out what was read from the cache or written to it.
        cached = (wire.cache_read_input_tokens or 0) + (wire.cache_creation_input_tokens or 0)
        if (prompt := wire.prompt_tokens or (wire.input_tokens or 0) + cached) > 0:
            usage.prompt_tokens = prompt
            details = wire.prompt_tokens_details or wire.input_tokens_details
            usage.cached_tokens = details.cached_tokens if details else wire.cache_read_input_tokens
        if (output := wire.output_tokens if wire.completion_tokens is None else wire.completion_tokens) is not None:
            usage.output_tokens = max(output, 0)
        if details := wire.completion_tokens_details or wire.output_tokens_details:
            usage.reasoning_tokens = details.reasoning_tokens

    def closing(self, held: list[bytes], hide_usage: bool) -> bytes:
        """The last events of a stream that ended well, as the client would have had them from the backend."""
        return b"".join(held)

    @staticmethod
    def error_event(error: ApiError) -> bytes:
        return encode_event(error.openai())


class Writer:
    """Carries on a stream in the API and under the id in which it began, with pieces from another backend."""

    def __init__(self, first: Reader) -> None:
        self.seen = first.transcript
        """What the client has been sent."""
        self.earlier_tokens = 0
        """The tokens of the answer that the present backend took for prompt."""

    def name_model(self, model: str) -> None:
        """From now on, events say that this model writes the answer."""
        raise NotImplementedError

    def write(self, pieces: Sequence[Piece], source_event: bytes) -> bytes:
        raise NotImplementedError

    def close(self, pieces: Sequence[Piece], source: Reader, usage: Usage, hide_usage: bool) -> bytes:
        """The last pieces and all that follows them."""
        raise NotImplementedError


def fields_of(event: bytes) -> dict[str, Any]:
    try:
        return msgspec.json.decode(data_of(event), type=dict[str, Any])
    except UNREADABLE:
        return {}


def typed_event(kind: str, **fields: Any) -> bytes:
    """An event of the Messages or Responses API."""
    return encode_event(msgspec.json.encode({"type": kind, **fields}), kind.encode())
