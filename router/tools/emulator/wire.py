"""An emulated answer on the wire, in vLLM's format."""

import time
from typing import Any

import msgspec

from router.http.events import EVENT_STREAM, encode_event
from router.http.exchange import JSON, Exchange
from router.tools.emulator.answers import Question, answer_text


class Reply:
    def __init__(self, exchange: Exchange, fields: dict[str, Any], question: Question, model: str, number: int) -> None:
        self.exchange = exchange
        self.stream = fields.get("stream") is True
        self.sent_tokens = 0
        self.finish_reason = "stop"
        self._question = question
        self._chat = "messages" in fields
        self._usage = bool((fields.get("stream_options") or {}).get("include_usage"))
        kind = f"chat.completion{'.chunk' * self.stream}" if self._chat else "text_completion"
        name = f"{'chat' * self._chat}cmpl-{id(self):x}{number:x}"
        self._identity = {"id": name, "object": kind, "created": int(time.time()), "model": model}
        self._before, _, self._after = self._event("\0", None).rpartition(b"\\u0000")

    def _event(self, text: str, reason: str | None, **delta: str) -> bytes:
        content = {"delta": delta | {"content": text}} if self._chat else {"text": text}
        choice = {"index": 0, **content, "logprobs": None, "finish_reason": reason}
        return encode_event(msgspec.json.encode(self._identity | {"choices": [choice]}))

    def _text(self, tokens: int) -> str:
        begun, sent, self.sent_tokens = self._question.answered_tokens, self.sent_tokens, tokens
        return answer_text(self._question.seed, begun + sent, begun + tokens)

    def open(self) -> None:
        if self.stream:
            self.exchange.begin(200, EVENT_STREAM)

    def _role(self) -> bytes:
        return self._event("", None, role="assistant") if self._chat and not self.sent_tokens else b""

    def advance(self, tokens: int) -> None:
        self.exchange.write(b"".join((self._role(), self._before, self._text(tokens).encode(), self._after)))

    def close(self, tokens: int, cached_tokens: int) -> None:
        prompt = self._question.tokens
        usage = {
            "prompt_tokens": prompt,
            "total_tokens": prompt + tokens,
            "completion_tokens": tokens,
            "prompt_tokens_details": {"cached_tokens": cached_tokens},
        }
        if self.stream:
            counts = encode_event(msgspec.json.encode(self._identity | {"choices": [], "usage": usage}))
            last = self._role() + self._event(self._text(tokens), self.finish_reason)
            self.exchange.end(last + counts * self._usage + b"data: [DONE]\n\n")
            return
        text = self._text(tokens)
        content = {"message": {"role": "assistant", "content": text}} if self._chat else {"text": text}
        choice = {"index": 0, **content, "logprobs": None, "finish_reason": self.finish_reason}
        self.exchange.respond(200, JSON, msgspec.json.encode(self._identity | {"choices": [choice], "usage": usage}))
