"""Finishing a Messages or Responses stream as a chat, whose events are retold in the first API's words.

vLLM turns both into a chat itself, but cannot be asked through `/v1/messages` to go on with an answer.
"""

from abc import abstractmethod
from typing import Any, ClassVar

import msgspec

from router.http.events import encode_event
from router.protocols.continuation import Continuation, fields_of
from router.protocols.endpoints import CHAT
from router.protocols.errors import ApiError
from router.protocols.replies import Reader
from router.protocols.requests import InferenceRequest

_SAMPLING = "temperature", "top_p", "top_k", "seed", "ignore_eos", "cache_salt", "chat_template_kwargs"
_HARMLESS = "model", "stream", "stream_options", "metadata", "user", "store", "service_tier", "truncation"


def _content(content: Any) -> Any:
    """Raises a LookupError or a TypeError for anything but text."""
    if isinstance(content, str):
        return content
    return [{"type": "text", "text": part["text"]} for part in content]


def _event(kind: str, **fields: Any) -> bytes:
    return encode_event(msgspec.json.encode({"type": kind, **fields}), kind.encode())


class StreamTranslator(Continuation):
    system_field: ClassVar[str]
    messages_field: ClassVar[str]
    renamed: ClassVar[dict[str, str]]

    def __init__(self, request: InferenceRequest, reader: Reader) -> None:
        super().__init__(request, reader)
        self.endpoint = CHAT
        self._opening, self._last = fields_of(reader.opening_event), fields_of(reader.token_event)
        self._finish_reason: str | None = None
        self._stop_string: object = None
        self._usage: dict[str, Any] = {}

    @classmethod
    def can_continue(cls, request: InferenceRequest) -> bool:
        return cls._as_chat(request) is not None

    @classmethod
    def _as_chat(cls, request: InferenceRequest) -> dict[str, Any] | None:
        """None if the request has a field that would be lost."""
        fields = {name: value for name, value in msgspec.json.decode(request.body).items() if value not in (None, [])}
        system, messages = fields.pop(cls.system_field, ""), fields.pop(cls.messages_field, None)
        chat = {cls.renamed.get(name, name): fields.pop(name) for name in (*_SAMPLING, *cls.renamed) if name in fields}
        if isinstance(messages, str):
            messages = [{"role": "user", "content": messages}]
        try:
            system = system if isinstance(system, str) else "".join(part["text"] for part in system)
            turns = [{"role": one["role"], "content": _content(one["content"])} for one in messages]
            unfinished = messages[-1].get("status") in ("in_progress", "incomplete")
        except (LookupError, TypeError):
            return None
        if unfinished or any(value for name, value in fields.items() if name not in _HARMLESS):
            return None
        return chat | {"messages": [{"role": "system", "content": system}] * bool(system) + turns}

    def body(self, model: str) -> bytes:
        chat = self._as_chat(self.request) or {}
        chat |= {"stream": True, "stream_options": {"include_usage": True}}
        return msgspec.json.encode(chat | self._changes(chat, model))

    def adopt(self, event: bytes) -> bytes:
        chunk, text = fields_of(event), ""
        if chunk.get("error") or chunk.get("object") == "error":
            message = f"The backend that took over failed: {str(chunk.get('error') or chunk.get('message'))[:500]}"
            return self.request.endpoint.reader().error_event(ApiError(502, "backend_failed", message))
        if isinstance(chunk.get("usage"), dict):
            self._usage = self._whole_usage(chunk["usage"])
        for choice in chunk.get("choices") or ():
            self._finish_reason = choice.get("finish_reason") or self._finish_reason
            self._stop_string = choice.get("stop_reason") or self._stop_string
            text += (choice.get("delta") or {}).get("content") or ""
        return self._delta(text) if text else b""

    def close(self, text: str, prompt_tokens: int, tokens: int) -> bytes:
        counts = self._usage.get("prompt_tokens", prompt_tokens), self._usage.get("completion_tokens", tokens)
        return self._closing(self.text + text, *counts)

    def conclude(self, said_all: bool, usage_sent: bool, prompt_tokens: int) -> bytes:
        self._finish_reason = self._finish_reason if said_all else "length"
        return self.close("", prompt_tokens, self.tokens)

    @abstractmethod
    def _delta(self, text: str) -> bytes: ...

    @abstractmethod
    def _closing(self, text: str, prompt_tokens: int, tokens: int) -> bytes: ...


class MessagesRetelling(StreamTranslator):
    system_field, messages_field = "system", "messages"
    renamed: ClassVar = {"max_tokens": "max_tokens", "stop_sequences": "stop"}

    def _delta(self, text: str) -> bytes:
        return _event("content_block_delta", index=self._last.get("index"), delta={"type": "text_delta", "text": text})

    def _closing(self, text: str, prompt_tokens: int, tokens: int) -> bytes:
        stop = self._stop_string if isinstance(self._stop_string, str) else None
        reason = "max_tokens" if self._finish_reason == "length" else "stop_sequence" if stop else "end_turn"
        usage = {"input_tokens": prompt_tokens, "output_tokens": tokens}
        return (
            _event("content_block_stop", index=self._last.get("index"))
            + _event("message_delta", delta={"stop_reason": reason, "stop_sequence": stop}, usage=usage)
            + _event("message_stop")
        )


class ResponsesRetelling(StreamTranslator):
    system_field, messages_field = "instructions", "input"
    renamed: ClassVar = {"max_output_tokens": "max_tokens", "stop": "stop"}

    def _numbered(self, kind: str, *places: str, **fields: Any) -> bytes:
        self._last["sequence_number"] = number = (self._last.get("sequence_number") or 0) + 1
        place = {name: self._last.get(name) for name in places}
        return _event(f"response.{kind}", sequence_number=number, **place, **fields)

    def _of_part(self, kind: str, **fields: Any) -> bytes:
        return self._numbered(kind, "item_id", "output_index", "content_index", **fields)

    def _delta(self, text: str) -> bytes:
        return self._of_part("output_text.delta", delta=text, logprobs=[])

    def _closing(self, text: str, prompt_tokens: int, tokens: int) -> bytes:
        cut = self._finish_reason == "length"
        status = "incomplete" if cut else "completed"
        part = {"type": "output_text", "text": text, "annotations": []}
        item = {"type": "message", "id": self._last.get("item_id"), "role": "assistant", "content": [part]}
        response = (self._opening.get("response") or {}) | {
            "status": status,
            "incomplete_details": {"reason": "max_output_tokens"} if cut else None,
            "output": [item | {"status": status}],
            "usage": {
                "input_tokens": prompt_tokens,
                "input_tokens_details": {"cached_tokens": 0},
                "output_tokens": tokens,
                "output_tokens_details": {"reasoning_tokens": 0},
                "total_tokens": prompt_tokens + tokens,
            },
        }
        return (
            self._of_part("output_text.done", text=text, logprobs=[])
            + self._of_part("content_part.done", part=part)
            + self._numbered("output_item.done", "output_index", item=response["output"][0])
            + self._numbered(status, response=response)
        )


def continuation_for(request: InferenceRequest) -> type[Continuation]:
    kinds: dict[str, type[Continuation]] = {"/v1/messages": MessagesRetelling, "/v1/responses": ResponsesRetelling}
    return kinds.get(request.endpoint.path, Continuation)
