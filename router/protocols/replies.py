"""Reading replies as they pass. A reader never changes a byte; what it cannot parse, it lets through."""

import re
from enum import IntEnum
from typing import Any

import msgspec

from router.http.events import data_of, encode_event
from router.protocols.errors import ApiError

DONE = b"data: [DONE]\n\n"

_UNREADABLE = msgspec.DecodeError, UnicodeDecodeError, RecursionError
_CUT_SHORT = "length", "max_tokens", "incomplete"
_UNESCAPED_TEXT = re.compile(rb'"(?:content|text)": ?"([^"\\]+)"')
_QUOTE, _BACKSLASH = b'"\\'
_OPENING = (
    "message_start",
    "content_block_start",
    "response.created",
    "response.in_progress",
    "response.output_item.added",
    "response.content_part.added",
)


class Kind(IntEnum):
    TOKEN = 0
    PREAMBLE = 1
    """Nothing of the answer: a role, a comment, an announcement."""
    USAGE = 2
    CLOSING = 3
    ERROR = 4
    ENGINE_DIED = 5


class Usage(msgspec.Struct, gc=False):
    """Under OpenAI's names or under Anthropic's."""

    prompt_tokens: int | None = None
    completion_tokens: int | None = None
    input_tokens: int | None = None
    output_tokens: int | None = None


class _Delta(msgspec.Struct, gc=False):
    content: str | None = None
    reasoning: Any = None
    reasoning_content: Any = None
    tool_calls: Any = None
    function_call: Any = None
    refusal: Any = None
    audio: Any = None


class _Choice(msgspec.Struct, gc=False):
    delta: _Delta | None = None
    text: str | None = None
    finish_reason: str | None = None


class _Chunk(msgspec.Struct, gc=False):
    choices: list[_Choice] | None = None
    usage: Usage | None = None
    error: Any = None
    object: str | None = None


class _Ending(msgspec.Struct, gc=False):
    finish_reason: str | None = None


class _Whole(msgspec.Struct, gc=False):
    id: str | None = None
    usage: Usage | None = None
    choices: list[_Ending] | None = None
    stop_reason: Any = None
    status: Any = None


class _TypedDelta(_Whole, gc=False):
    text: str | None = None


class _Typed(msgspec.Struct, gc=False):
    type: str = ""
    usage: Usage | None = None
    message: _Whole | str | None = None
    response: _Whole | None = None
    delta: _TypedDelta | str | None = None
    error: Any = None


_decode_chunk = msgspec.json.Decoder(_Chunk).decode
_decode_whole = msgspec.json.Decoder(_Whole).decode
_decode_typed = msgspec.json.Decoder(_Typed).decode


class Reader:
    """What one backend's reply has said so far."""

    __slots__ = (
        "_after_text",
        "_before_text",
        "cut_short",
        "done",
        "ended",
        "opening_event",
        "output_tokens",
        "plain",
        "prompt_tokens",
        "response_id",
        "text",
        "token_event",
    )

    def __init__(self) -> None:
        self.prompt_tokens: int | None = None
        self.output_tokens: int | None = None
        self.response_id: str | None = None
        self.text = bytearray()
        self.plain = True
        """`text` is all that it has said."""
        self.ended = 0
        """Sequences that have given a reason for ending."""
        self.cut_short = self.done = False
        self.opening_event = self.token_event = b""
        """Samples, from which the stream can be carried on in the same name."""
        self._before_text = self._after_text = b""

    def read_usual(self, event: bytes) -> bool:
        """Read an event that differs from the one before only in its text, without parsing it. Most do."""
        before, after = self._before_text, self._after_text
        if before and event.startswith(before) and event.endswith(after):
            text = event[len(before) : -len(after)]
            if text and _QUOTE not in text and _BACKSLASH not in text:
                self.text += text
                return True
        return False

    def read_event(self, event: bytes) -> Kind:
        raise NotImplementedError

    def error_event(self, error: ApiError) -> bytes:
        raise NotImplementedError

    def read_whole(self, body: bytes) -> None:
        try:
            self._note(_decode_whole(body))
        except _UNREADABLE:
            return

    def _note(self, whole: _Whole) -> None:
        self.response_id = whole.id or self.response_id
        reason = whole.choices[0].finish_reason if whole.choices else whole.stop_reason or whole.status
        self.cut_short |= reason in _CUT_SHORT
        # A response in the background has not been written yet.
        if whole.usage is not None and reason not in ("queued", "in_progress"):
            self._count(whole.usage)

    def _count(self, usage: Usage) -> None:
        self.prompt_tokens = usage.prompt_tokens or usage.input_tokens or self.prompt_tokens
        output = usage.output_tokens if usage.completion_tokens is None else usage.completion_tokens
        self.output_tokens = self.output_tokens if output is None else max(output, 0)

    def _error(self, event: bytes) -> Kind:
        # When vLLM's engine dies, its web server lives just long enough to say so.
        if b"EngineCore" in event or b"EngineDead" in event:
            return Kind.ENGINE_DIED
        self.done = True
        return Kind.ERROR


class CompletionReader(Reader):
    """Chat and text completions."""

    __slots__ = ()

    def read_event(self, event: bytes) -> Kind:
        if self.read_usual(event):
            return Kind.TOKEN
        data = data_of(event)
        try:
            chunk = _decode_chunk(data)
        except _UNREADABLE:
            if data.strip() == b"[DONE]":
                self.done = True
                return Kind.CLOSING
            self.plain &= not data
            return Kind.TOKEN if data else Kind.PREAMBLE
        if chunk.usage is not None:
            self._count(chunk.usage)
        if not chunk.choices:
            if chunk.error or chunk.object == "error":
                return self._error(event)
            return Kind.PREAMBLE if chunk.usage is None else Kind.USAGE
        kind = Kind.PREAMBLE
        for choice in chunk.choices:
            delta, text = choice.delta, choice.text
            if (reason := choice.finish_reason) is not None:
                # vLLM aborts what is running when it shuts down.
                if reason == "abort":
                    return Kind.ENGINE_DIED
                self.ended += bool(reason)
                self.cut_short |= reason == "length"
                kind = Kind.CLOSING if reason else kind
            if delta is not None:
                text = delta.content
                if delta != _Delta(text) and any(msgspec.structs.astuple(delta)[1:]):
                    self.plain, kind = False, Kind.TOKEN
            if text:
                self.text += text.encode()
                kind = Kind.TOKEN
        if kind is Kind.TOKEN:
            self.token_event = event
            if text and reason is None and len(chunk.choices) == 1 and chunk.usage is None:
                self._learn_frame(event, text.encode())
        return kind

    def _learn_frame(self, event: bytes, text: bytes) -> None:
        found = list(_UNESCAPED_TEXT.finditer(event))
        if len(found) == 1 and found[0][1] == text:
            self._before_text, self._after_text = event[: found[0].start(1)], event[found[0].end(1) :]

    def error_event(self, error: ApiError) -> bytes:
        return encode_event(error.openai())


class TypedReader(Reader):
    """The Responses API and Anthropic's Messages, whose events name their type."""

    __slots__ = ()

    _LAST = "message_stop", "response.completed", "response.incomplete", "response.failed"

    def read_event(self, event: bytes) -> Kind:
        data = data_of(event)
        try:
            typed = _decode_typed(data)
        except _UNREADABLE:
            said = bool(data) and data != b"[DONE]"
            self.plain &= not said
            return Kind.TOKEN if said else Kind.PREAMBLE
        if typed.type == "error" or typed.error:
            return self._error(event)
        for whole in typed.message, typed.response, typed.delta:
            if isinstance(whole, _Whole):
                self._note(whole)
        if typed.usage is not None:
            self._count(typed.usage)
        if typed.type in self._LAST:
            self.done = True
            return Kind.CLOSING
        if typed.type != "content_block_delta" and not typed.type.endswith(".delta"):
            self.opening_event = event if typed.type == "response.created" else self.opening_event
            self.plain &= typed.type == "ping" or not typed.type or (typed.type in _OPENING and not self.text)
            return Kind.PREAMBLE
        text = typed.delta if typed.type == "response.output_text.delta" else getattr(typed.delta, "text", None)
        if isinstance(text, str):
            self.text += text.encode()
        self.plain &= isinstance(text, str)
        self.token_event = event
        return Kind.TOKEN


class MessagesReader(TypedReader):
    __slots__ = ()

    def error_event(self, error: ApiError) -> bytes:
        return encode_event(error.anthropic(), b"error")


class ResponsesReader(TypedReader):
    __slots__ = ()

    def error_event(self, error: ApiError) -> bytes:
        # The reference puts the fields at the top; the official clients raise only for a nested `error`.
        nested = msgspec.json.decode(error.openai())
        return encode_event(msgspec.json.encode({**nested["error"], "type": "error", **nested}), b"error")
