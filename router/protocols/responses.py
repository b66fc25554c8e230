"""Streams of OpenAI's Responses API."""

import uuid
from collections.abc import Sequence
from typing import Any

import msgspec

from router.protocols.errors import ApiError
from router.protocols.replies import UNREADABLE, EventKind, Reader, Usage, WholeReply, Writer, fields_of, typed_event
from router.protocols.transcript import Channel, Part, Piece

# By channel: the name of its deltas, and of the events that open and close its one content part.
_NAMES = {
    Channel.REASONING: ("reasoning_text", "reasoning_part"),
    Channel.TEXT: ("output_text", "content_part"),
    Channel.TOOL_CALL: ("function_call_arguments", ""),
}
_CHANNELS = {f"response.{delta}.delta": channel for channel, (delta, _) in _NAMES.items()}
_FRAMING = {
    "response.in_progress",
    "response.output_item.done",
    *(f"response.{delta}.done" for delta, _ in _NAMES.values()),
    *(f"response.{part}.{end}" for _, part in _NAMES.values() for end in ("added", "done")),
}
_LAST = "response.completed", "response.incomplete", "response.cancelled"
_ID_PREFIXES = {Channel.REASONING: "rs", Channel.TEXT: "msg", Channel.TOOL_CALL: "fc"}


class _Event(msgspec.Struct, gc=False):
    type: str = ""
    response: WholeReply | None = None
    item: dict[str, Any] | None = None
    item_id: str = ""
    delta: Any = None
    logprobs: Any = None
    error: Any = None


_decode_event = msgspec.json.Decoder(_Event).decode


class ResponsesReader(Reader):
    """Reads output items."""

    needs_end_event = True

    def _read(self, data: bytes) -> EventKind:
        try:
            event = _decode_event(data)
        except UNREADABLE:
            return EventKind.COMMENT if data.strip() == b"[DONE]" else self._unknown_token()
        if event.type in _CHANNELS and isinstance(event.delta, str):
            if event.logprobs:
                self.transcript.obstacle = "the response has log-probabilities"
            piece = Piece(_CHANNELS[event.type], event.delta, item_id=event.item_id)
            return self._token([piece]) if event.delta else EventKind.FRAMING
        if event.type in ("error", "response.failed") or event.error:
            return EventKind.ERROR
        if event.response is not None:
            self._note(event.response)
        match event.type, event.item:
            case "response.created", _:
                self.opening_event = self.event
            case "response.output_item.added", {"type": "function_call", "name": str(name), **item}:
                return self._token([Piece(Channel.TOOL_CALL, "", name, str(item.get("call_id")), str(item.get("id")))])
            case "response.output_item.added", {"type": "message" | "reasoning"}:
                pass
            case kind, _ if kind in _LAST:
                self.finish_event = self.event
                return EventKind.ABORTED if self._was_aborted() else EventKind.END
            case kind, _ if kind not in _FRAMING:
                return self._unknown_token()
        return EventKind.FRAMING

    def read_whole(self, body: bytes) -> None:
        super().read_whole(body)
        self.aborted |= self._was_aborted()

    def _was_aborted(self) -> bool:
        """vLLM mostly calls an aborted response completed. But a whole one ends in a token that gives no text."""
        if self.finish_reason != "stop" or self.usage.output_tokens is None:
            return self.finish_reason == "cancelled"
        counts_end_token = b'"output_tokens_per_turn"' in self.finish_event
        return self.usage.output_tokens <= (self.events if counts_end_token else 0)

    @staticmethod
    def error_event(error: ApiError) -> bytes:
        # The reference puts the fields at the top; the official clients raise only for a nested `error`.
        nested = msgspec.json.decode(error.openai())
        return typed_event("error", **{**nested["error"], "type": "error", **nested})


class ResponsesWriter(Writer):
    """Writes output items, and a final response that holds all of them."""

    def __init__(self, first: Reader) -> None:
        super().__init__(first)
        self._response: dict[str, Any] = fields_of(first.opening_event).get("response") or {}
        # The sample is the last event that the client has, since this reader parses them all.
        last = fields_of(first.token_event)
        self._sequence_number: int = last.get("sequence_number") or 0
        self._output_index: int = last.get("output_index") or 0

    def _event(self, kind: str, **fields: Any) -> bytes:
        self._sequence_number += 1
        return typed_event(f"response.{kind}", sequence_number=self._sequence_number, **fields)

    def _event_in_item(self, kind: str, **fields: Any) -> bytes:
        part = self.seen.parts[-1]
        if part.channel is not Channel.TOOL_CALL:
            fields["content_index"] = 0
        if kind.startswith("output_text"):
            fields["logprobs"] = []
        return self._event(kind, item_id=part.first.item_id, output_index=self._output_index, **fields)

    def write(self, pieces: Sequence[Piece], source_event: bytes) -> bytes:
        events = []
        for piece in pieces:
            if self.seen.opens_part(piece):
                events += [self._end_item("completed"), self._start_item(piece)]
            if piece.text:
                self.seen.add(Piece(piece.channel, piece.text))
                events.append(self._event_in_item(f"{_NAMES[piece.channel][0]}.delta", delta=piece.text))
        return b"".join(events)

    def _start_item(self, piece: Piece) -> bytes:
        self.seen.add(piece._replace(text="", item_id=f"{_ID_PREFIXES[piece.channel]}_{uuid.uuid4().hex[:16]}"))
        self._output_index += 1
        item, part_name = _item(self.seen.parts[-1], "in_progress"), _NAMES[piece.channel][1]
        if not part_name:
            return self._event("output_item.added", output_index=self._output_index, item=item)
        added = self._event("output_item.added", output_index=self._output_index, item=item | {"content": []})
        return added + self._event_in_item(f"{part_name}.added", part=item["content"][0])

    def _end_item(self, status: str) -> bytes:
        part = self.seen.parts[-1]
        item, (delta_name, part_name) = _item(part, status), _NAMES[part.channel]
        if part_name:
            events = self._event_in_item(f"{delta_name}.done", text=part.text)
            events += self._event_in_item(f"{part_name}.done", part=item["content"][0])
        else:
            events = self._event_in_item(f"{delta_name}.done", arguments=part.text, name=part.first.tool)
        return events + self._event("output_item.done", output_index=self._output_index, item=item)

    def close(self, pieces: Sequence[Piece], source: Reader, usage: Usage, hide_usage: bool) -> bytes:
        events = self.write(pieces, b"") + self._end_item("completed")
        was_cut = source.finish_reason == "length"
        prompt, output = usage.prompt_tokens or 0, usage.output_tokens or 0
        response = self._response | {
            "status": "incomplete" if was_cut else "completed",
            "incomplete_details": {"reason": "max_output_tokens"} if was_cut else None,
            "output": [_item(part, "completed") for part in self.seen.parts],
            "usage": {
                "input_tokens": prompt,
                "input_tokens_details": {"cached_tokens": usage.cached_tokens or 0},
                "output_tokens": output,
                "output_tokens_details": {"reasoning_tokens": usage.reasoning_tokens or 0},
                "total_tokens": prompt + output,
            },
        }
        # As vLLM and llama.cpp do, also for a response that is incomplete. The official client waits for this event.
        return events + self._event("completed", response=response)


def _item(part: Part, status: str) -> dict[str, Any]:
    item = {"id": part.first.item_id, "status": status}
    if part.channel is Channel.TOOL_CALL:
        call = {"call_id": part.first.call_id, "name": part.first.tool, "arguments": part.text}
        return {"type": "function_call", **item, **call}
    if part.channel is Channel.REASONING:
        return {"type": "reasoning", **item, "summary": [], "content": [{"type": "reasoning_text", "text": part.text}]}
    content = {"type": "output_text", "text": part.text, "annotations": []}
    return {"type": "message", **item, "role": "assistant", "content": [content]}
