"""Streams of OpenAI's Chat Completions and Completions APIs."""

import re
from collections.abc import Sequence
from typing import Any

import msgspec

from router.http.events import data_of, encode_event
from router.protocols.replies import UNREADABLE, EventKind, Reader, Usage, WireUsage, Writer, fields_of
from router.protocols.transcript import Channel, Piece

DONE = b"data: [DONE]\n\n"

_IDS = re.compile(rb'"(prompt_token_ids|token_ids)": ?\[([^\]]*+)\]')
_IDENTITY = "id", "object", "created", "model"
# A server puts these in its last chunk: the one with the usage if that was asked for, or else the one before.
_IN_THE_LAST_CHUNK = "system_fingerprint", "timings"
_REASONING_FIELDS = "reasoning", "reasoning_content"


class _Function(msgspec.Struct, gc=False):
    name: str | None = None
    arguments: str | None = None


class _ToolCall(msgspec.Struct, gc=False):
    index: int = 0
    id: str | None = None
    function: _Function | None = None


class _Delta(msgspec.Struct, gc=False):
    role: str | None = None
    content: str | None = None
    reasoning: str | None = None
    reasoning_content: str | None = None
    tool_calls: list[_ToolCall] | None = None
    function_call: Any = None
    refusal: Any = None
    audio: Any = None


class _Choice(msgspec.Struct, gc=False):
    index: int = 0
    delta: _Delta | None = None
    text: str | None = None
    logprobs: Any = None
    finish_reason: str | None = None
    stop_reason: Any = None


class _Chunk(msgspec.Struct, gc=False):
    choices: list[_Choice] | None = None
    usage: WireUsage | None = None
    error: Any = None
    object: str | None = None


_decode_chunk = msgspec.json.Decoder(_Chunk).decode
_EMPTY = _Delta()


class ChatReader(Reader):
    """Reads chunks, and takes out of them the token ids that the router asked for."""

    needs_end_event = True
    _call_index: int | None = None
    _call_id: str | None = None

    def read_event(self, event: bytes) -> EventKind:
        original, ids_before = event, self.id_count
        if b'token_ids"' in event:
            without_ids = _IDS.sub(self._take_ids, event)
            event = without_ids if self._hide_ids else event
        self._new_ids = self.id_count - ids_before
        self._repeats = False
        kind = super().read_event(event)
        # An empty list of ids has no place in a shape, so it would not be hidden.
        if self._repeats and (self._new_ids or event == original):
            self._learn_shape(original)
        return kind

    def _take_ids(self, found: re.Match[bytes]) -> bytes:
        if found[1] == b"prompt_token_ids":
            self.prompt_ids = found[2]
        elif found[2].strip():
            self.output_ids += b"," + found[2]
            self.id_count += found[2].count(b",") + 1
        # vLLM writes null when it is not asked for ids.
        return b'"%b":null' % found[1]

    def _read(self, data: bytes) -> EventKind:
        try:
            chunk = _decode_chunk(data)
        except UNREADABLE:
            return EventKind.END if data.strip() == b"[DONE]" else self._unknown_token()
        if chunk.error or chunk.object == "error":
            return EventKind.ERROR
        if chunk.usage is not None:
            self._count(chunk.usage)
        if not chunk.choices:
            if chunk.usage is not None:
                self.usage_event = self.event
            return EventKind.FRAMING
        if any(choice.finish_reason == "abort" for choice in chunk.choices):
            self.unseen_ids += self._new_ids
            return EventKind.ABORTED
        if len(chunk.choices) > 1 or chunk.choices[0].index:
            self.transcript.obstacle = "the answer has several choices"
        self.finished_sequences += sum(bool(choice.finish_reason) for choice in chunk.choices)
        return self._read_choice(chunk.choices[0], varies=chunk.usage is not None or len(chunk.choices) > 1)

    def _read_choice(self, choice: _Choice, varies: bool) -> EventKind:
        delta = choice.delta or _EMPTY
        if delta.function_call or delta.refusal or delta.audio:
            return self._unknown_token()
        pieces = self._pieces(delta, choice.text)
        if choice.finish_reason:
            self.finish_reason, self.finish_event, self.final_pieces = choice.finish_reason, self.event, pieces
            self.stop_string = choice.stop_reason if isinstance(choice.stop_reason, str) else None
        elif pieces or choice.logprobs or (varies and self.transcript.obstacle):
            self._repeats = len(pieces) == 1 and not (pieces[0].tool or varies or choice.logprobs)
            return self._token(pieces)
        self.events += bool(pieces or self._new_ids)
        self.unseen_ids += self._new_ids
        if self._new_ids and self._hide_ids and choice.delta == _EMPTY and not choice.finish_reason:
            self._repeats = not varies
            return EventKind.HIDDEN
        return EventKind.FRAMING

    def _pieces(self, delta: _Delta, completion_text: str | None) -> list[Piece]:
        pieces = []
        if reasoning := delta.reasoning or delta.reasoning_content:
            pieces.append(Piece(Channel.REASONING, reasoning))
        if text := delta.content or completion_text:
            pieces.append(Piece(Channel.TEXT, text))
        for call in delta.tool_calls or ():
            function = call.function or _Function()
            if call.index != self._call_index or call.id not in (None, "", self._call_id):
                self._call_index, self._call_id = call.index, call.id
                pieces.append(Piece(Channel.TOOL_CALL, function.arguments or "", function.name or "", call.id or ""))
                if not function.name:
                    self.transcript.obstacle = "the answer's tool calls are interleaved"
            elif function.arguments:
                pieces.append(Piece(Channel.TOOL_CALL, function.arguments))
        return pieces

    def closing(self, held: list[bytes], hide_usage: bool) -> bytes:
        if hide_usage and self.usage_event in held:
            held.remove(self.usage_event)
            if self.finish_event in held and any(name.encode() in self.usage_event for name in _IN_THE_LAST_CHUNK):
                last = fields_of(self.finish_event) | _last_chunk_fields(fields_of(self.usage_event))
                held[held.index(self.finish_event)] = encode_event(msgspec.json.encode(last))
        return b"".join(held)


def _last_chunk_fields(usage_chunk: dict[str, Any]) -> dict[str, Any]:
    return {name: usage_chunk[name] for name in _IN_THE_LAST_CHUNK if usage_chunk.get(name) is not None}


class ChatWriter(Writer):
    """The new backend's own chunks are edited, so that they keep their log-probabilities and any other field."""

    def __init__(self, first: Reader) -> None:
        super().__init__(first)
        sample = fields_of(first.token_event)
        self._identity = {name: sample[name] for name in _IDENTITY if name in sample}
        self._is_chat = b'"delta"' in data_of(first.token_event)
        self._reasoning_fields: list[str] = []
        self._note_reasoning_fields(sample)

    def _note_reasoning_fields(self, chunk: dict[str, Any]) -> None:
        """Engines name the field differently, and a client reads the one with which the answer began."""
        match chunk:
            case {"choices": [{"delta": dict(delta)}]} if not self._reasoning_fields:
                self._reasoning_fields = [name for name in _REASONING_FIELDS if delta.get(name)]

    def name_model(self, model: str) -> None:
        self._identity["model"] = model

    def write(self, pieces: Sequence[Piece], source_event: bytes) -> bytes:
        chunk = self._edited(fields_of(source_event), pieces)
        if isinstance(counts := chunk.get("usage"), dict):
            prompt, output = counts.get("prompt_tokens") or 0, counts.get("completion_tokens") or 0
            chunk["usage"] = _usage(counts, Usage(prompt - self.earlier_tokens, output + self.earlier_tokens))
        return encode_event(msgspec.json.encode(chunk))

    def close(self, pieces: Sequence[Piece], source: Reader, usage: Usage, hide_usage: bool) -> bytes:
        ending = {"choices": [{"index": 0, "finish_reason": source.finish_reason}]}
        last = self._edited(fields_of(source.finish_event) or ending, pieces)
        if isinstance(last.get("usage"), dict):
            last["usage"] = _usage(last["usage"], usage)
        counts = fields_of(source.usage_event) | self._identity
        counts |= {"choices": [], "usage": _usage(counts.get("usage") or {}, usage)}
        chunks = [last | _last_chunk_fields(counts)] if hide_usage else [last, counts]
        return b"".join(encode_event(msgspec.json.encode(chunk)) for chunk in chunks) + DONE

    def _edited(self, chunk: dict[str, Any], pieces: Sequence[Piece]) -> dict[str, Any]:
        self._note_reasoning_fields(chunk)
        choice = chunk["choices"][0]
        delta: dict[str, Any] = {}
        for piece in pieces:
            self.seen.add(piece)
            if piece.channel is Channel.TOOL_CALL:
                delta.setdefault("tool_calls", []).append(self._tool_call(piece))
            for name in self._fields_for(piece.channel):
                delta[name] = delta.get(name, "") + piece.text
        choice |= {"delta": delta} if self._is_chat else {"text": delta.get("content", "")}
        return chunk | self._identity

    def _fields_for(self, channel: Channel) -> Sequence[str]:
        if channel is Channel.REASONING:
            return self._reasoning_fields or _REASONING_FIELDS[:1]
        return ("content",) if channel is Channel.TEXT else ()

    def _tool_call(self, piece: Piece) -> dict[str, Any]:
        index = sum(bool(part.first.tool) for part in self.seen.parts) - 1
        if not piece.tool:
            return {"index": index, "function": {"arguments": piece.text}}
        function = {"name": piece.tool, "arguments": piece.text}
        return {"index": index, "id": piece.call_id, "type": "function", "function": function}


def _usage(wire: dict[str, Any], usage: Usage) -> dict[str, Any]:
    prompt, output = max(usage.prompt_tokens or 0, 0), usage.output_tokens or 0
    wire = wire | {"prompt_tokens": prompt, "completion_tokens": output, "total_tokens": prompt + output}
    if isinstance(details := wire.get("prompt_tokens_details"), dict) and usage.cached_tokens is not None:
        details["cached_tokens"] = usage.cached_tokens
        if details.get("created_cache_tokens"):
            details["created_cache_tokens"] = min(details["created_cache_tokens"], prompt - usage.cached_tokens)
    if usage.reasoning_tokens is not None:
        details = wire.get("completion_tokens_details") or {}
        wire["completion_tokens_details"] = details | {"reasoning_tokens": usage.reasoning_tokens}
    return wire
