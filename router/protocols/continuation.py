"""Finishing an interrupted answer on another backend, so that the client sees one answer."""

from typing import Any

import msgspec

from router.http.events import data_of, encode_event
from router.protocols.endpoints import CHAT, COMPLETIONS
from router.protocols.replies import DONE, Reader
from router.protocols.requests import InferenceRequest

# A grammar or a search would start afresh in the middle of the text, and an echo would repeat it.
_UNSAFE = (
    "structured_outputs",
    "guided_json",
    "guided_regex",
    "guided_choice",
    "guided_grammar",
    "structural_tag",
    "use_beam_search",
    "echo",
    "prompt_logprobs",
    "prompt_embeds",
    "return_token_ids",
    "truncate_prompt_tokens",
    "suffix",
)


class Continuation:
    """What the client has been sent, and the name under which it was sent."""

    def __init__(self, request: InferenceRequest, reader: Reader) -> None:
        self.request = request
        self.endpoint = request.endpoint
        """Where the rest is asked for."""
        self.text = ""
        self.tokens = 0
        sent = fields_of(reader.token_event)
        self._identity = {name: value for name, value in sent.items() if name in ("id", "object", "created", "model")}

    @classmethod
    def can_continue(cls, request: InferenceRequest) -> bool:
        if request.endpoint not in (CHAT, COMPLETIONS) or request.sequences > 1:
            return False
        fields = msgspec.json.decode(request.body)
        if any(fields.get(name) for name in _UNSAFE) or fields.get("response_format") not in (None, {"type": "text"}):
            return False
        if request.endpoint is COMPLETIONS:
            return isinstance(fields.get("prompt"), str) and fields.get("logprobs") is None
        messages = fields.get("messages")
        if not isinstance(messages, list) or not messages or fields.get("tool_choice") not in (None, "auto", "none"):
            return False
        last = messages[-1].get("content") if isinstance(messages[-1], dict) else None
        return not fields.get("continue_final_message") or isinstance(last, str)

    def body(self, model: str) -> bytes:
        return self.request.edited(**self._changes(msgspec.json.decode(self.request.body), model))

    def _changes(self, fields: dict[str, Any], model: str) -> dict[str, Any]:
        changes: dict[str, Any] = {"model": model}
        if self.endpoint is COMPLETIONS:
            changes["prompt"] = fields["prompt"] + self.text
        else:
            messages = fields["messages"]
            if fields.get("continue_final_message"):
                messages[-1]["content"] += self.text
            else:
                messages.append({"role": "assistant", "content": self.text})
            changes |= {"messages": messages, "continue_final_message": True, "add_generation_prompt": False}
        if self.request.max_tokens is not None:
            names = [name for name in ("max_tokens", "max_completion_tokens") if fields.get(name) is not None]
            changes |= dict.fromkeys(names or ["max_tokens"], self.request.max_tokens - self.tokens)
        if isinstance(fields.get("min_tokens"), int):
            changes["min_tokens"] = max(fields["min_tokens"] - self.tokens, 0)
        return changes

    def adopt(self, event: bytes) -> bytes:
        """An event of the new backend, as the first would have sent it."""
        if "choices" not in (chunk := fields_of(event)):
            return event
        chunk |= self._identity
        for choice in chunk["choices"] or ():
            if isinstance(choice, dict) and isinstance(choice.get("delta"), dict):
                choice["delta"].pop("role", None)
        if isinstance(chunk.get("usage"), dict):
            chunk["usage"] = self._whole_usage(chunk["usage"])
        return encode_event(msgspec.json.encode(chunk))

    def _whole_usage(self, usage: dict[str, Any]) -> dict[str, Any]:
        """The new backend read the first part of the answer as prompt."""
        prompt_tokens = max((usage.get("prompt_tokens") or 0) - self.tokens, 0)
        return usage | _usage(prompt_tokens, (usage.get("completion_tokens") or 0) + self.tokens)

    def close(self, text: str, prompt_tokens: int, tokens: int) -> bytes:
        """What follows a backend's stream that came to its end, with that stream's text and the router's counts."""
        return b""

    def conclude(self, said_all: bool, usage_sent: bool, prompt_tokens: int) -> bytes:
        """The last events of an answer that was interrupted after its last token, or just at `max_tokens`."""
        chunks: list[dict[str, Any]] = []
        if not said_all:
            empty: dict[str, Any] = {"delta": {}} if self.endpoint is CHAT else {"text": ""}
            chunks.append({"choices": [{"index": 0, **empty, "finish_reason": "length"}]})
        if not usage_sent and not self.request.hides_usage:
            chunks.append({"choices": [], "usage": _usage(prompt_tokens, self.tokens)})
        return b"".join(encode_event(msgspec.json.encode(self._identity | chunk)) for chunk in chunks) + DONE


def _usage(prompt_tokens: int, tokens: int) -> dict[str, int]:
    return {"prompt_tokens": prompt_tokens, "completion_tokens": tokens, "total_tokens": prompt_tokens + tokens}


def fields_of(event: bytes) -> dict[str, Any]:
    try:
        return msgspec.json.decode(data_of(event), type=dict[str, Any])
    except (msgspec.DecodeError, UnicodeDecodeError):
        return {}
