"""Streams of Anthropic's Messages API."""

import uuid
from collections.abc import Sequence
from typing import Any

import msgspec

from router.http.events import encode_event
from router.protocols.errors import ApiError
from router.protocols.replies import (
    UNREADABLE,
    EventKind,
    Reader,
    Usage,
    WholeReply,
    WireUsage,
    Writer,
    fields_of,
    typed_event,
)
from router.protocols.transcript import Channel, Piece

# By channel: the type of its deltas, and the field that holds their text.
_DELTAS = {
    Channel.REASONING: ("thinking_delta", "thinking"),
    Channel.TEXT: ("text_delta", "text"),
    Channel.TOOL_CALL: ("input_json_delta", "partial_json"),
}


class _Event(msgspec.Struct, gc=False):
    type: str = ""
    message: WholeReply | None = None
    content_block: dict[str, Any] | None = None
    delta: dict[str, Any] | None = None
    usage: WireUsage | None = None
    error: Any = None


_decode_event = msgspec.json.Decoder(_Event).decode


class MessagesReader(Reader):
    """Reads content blocks. An answer that stops with no reason was aborted."""

    needs_end_event = True

    def _read(self, data: bytes) -> EventKind:
        try:
            event = _decode_event(data)
        except UNREADABLE:
            return EventKind.COMMENT if data.strip() == b"[DONE]" else self._unknown_token()
        if event.type == "error" or event.error:
            return EventKind.ERROR
        match event.type, event.content_block or event.delta or {}:
            case "content_block_delta", delta:
                return self._read_delta(delta)
            case "content_block_start", {"type": "tool_use", "name": str(name), "id": str(call_id)}:
                return self._token([Piece(Channel.TOOL_CALL, "", name, call_id)])
            case "message_start", _ if event.message is not None:
                self._note(event.message)
                # What it says of the output here is a placeholder.
                self.usage.output_tokens = None
            case "message_delta", delta:
                self._note(WholeReply(usage=event.usage, stop_reason=delta.get("stop_reason")))
                self.stop_string, self.finished_sequences = delta.get("stop_sequence"), int(bool(self.finish_reason))
            case "message_stop", _:
                return EventKind.END if self.finish_reason else EventKind.ABORTED
            case "ping", _:
                return EventKind.COMMENT
            case ("content_block_start", {"type": "text" | "thinking"}) | ("content_block_stop", _):
                pass
            case _:
                return self._unknown_token()
        return EventKind.FRAMING

    def _read_delta(self, delta: dict[str, Any]) -> EventKind:
        for channel, (kind, field) in _DELTAS.items():
            if delta.get("type") == kind and isinstance(text := delta.get(field), str):
                if not text:
                    return EventKind.FRAMING
                self._token([Piece(channel, text)])
                self._learn_shape(self.event)
                return EventKind.TOKEN
        return EventKind.FRAMING if delta.get("type") == "signature_delta" else self._unknown_token()

    def read_whole(self, body: bytes) -> None:
        super().read_whole(body)
        self.aborted |= self.finish_reason is None and self.usage.output_tokens is not None

    @staticmethod
    def error_event(error: ApiError) -> bytes:
        return encode_event(error.anthropic(), b"error")


class MessagesWriter(Writer):
    """Writes content blocks, numbered on from those that the client has."""

    def __init__(self, first: Reader) -> None:
        super().__init__(first)
        self._index: int = fields_of(first.token_event).get("index") or 0
        """Of the open block. One is always open, as the end of a block is sent only with the start of the next."""
        self._opening_usage = first.usage

    def write(self, pieces: Sequence[Piece], source_event: bytes) -> bytes:
        events = []
        for piece in pieces:
            if self.seen.opens_part(piece):
                events += [self._end_block(), self._start_block(piece)]
            self.seen.add(piece)
            kind, field = _DELTAS[piece.channel]
            if piece.text:
                events.append(self._delta({"type": kind, field: piece.text}))
        return b"".join(events)

    def _delta(self, delta: dict[str, str]) -> bytes:
        return typed_event("content_block_delta", index=self._index, delta=delta)

    def _start_block(self, piece: Piece) -> bytes:
        self._index += 1
        field = _DELTAS[piece.channel][1]
        call = {"type": "tool_use", "id": piece.call_id, "name": piece.tool, "input": {}}
        block = call if piece.channel is Channel.TOOL_CALL else {"type": field, field: ""}
        return typed_event("content_block_start", index=self._index, content_block=block)

    def _end_block(self) -> bytes:
        stop = typed_event("content_block_stop", index=self._index)
        if self.seen.parts[-1].channel is not Channel.REASONING:
            return stop
        # Clients expect a signature. vLLM's is random too, and it checks none.
        return self._delta({"type": "signature_delta", "signature": uuid.uuid4().hex}) + stop

    def close(self, pieces: Sequence[Piece], source: Reader, usage: Usage, hide_usage: bool) -> bytes:
        events = self.write(pieces, b"") + self._end_block()
        if source.finish_reason == "length":
            reason = "max_tokens"
        elif source.stop_string:
            reason = "stop_sequence"
        else:
            reason = "tool_use" if self.seen.has(Channel.TOOL_CALL) else "end_turn"
        counts = {"input_tokens": usage.prompt_tokens or 0, "output_tokens": usage.output_tokens or 0}
        # A client adds these up, and keeps any that the first event gave and this one does not.
        if usage.cached_tokens is not None or self._opening_usage.cached_tokens is not None:
            counts["input_tokens"] -= usage.cached_tokens or 0
            counts |= {"cache_read_input_tokens": usage.cached_tokens or 0, "cache_creation_input_tokens": 0}
        delta = {"stop_reason": reason, "stop_sequence": source.stop_string}
        return events + typed_event("message_delta", delta=delta, usage=counts) + typed_event("message_stop")
