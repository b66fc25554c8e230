"""An emulated answer on the wire, in vLLM's format."""

import time
from itertools import groupby
from typing import Any

import msgspec

from router.http.events import EVENT_STREAM, encode_event
from router.http.exchange import JSON, Exchange
from router.tools.emulator.answers import Question, Shape, answer_ids, prompt_ids, text_of

_DONE = b"data: [DONE]\n\n"


class Reply:
    """One request's answer, from its first event to its last."""

    def __init__(self, exchange: Exchange, fields: dict[str, Any], question: Question, model: str, number: int) -> None:
        self.exchange = exchange
        self.stream = fields.get("stream") is True
        self.sent_tokens = 0
        self.finish_reason = "stop"
        self.confidence: float | None = None
        """If log-probabilities were asked for."""
        self._is_prefill_half = bool((fields.get("kv_transfer_params") or {}).get("do_remote_decode"))
        self._question, self._shape = question, Shape.of(fields)
        self._chat = "messages" in fields
        self._usage = bool((fields.get("stream_options") or {}).get("include_usage"))
        self._with_ids = bool(fields.get("return_token_ids"))
        self._given_ids = (
            (fields.get("kv_transfer_params") or {}).get("prompt_token_ids") if self._chat else fields["prompt"]
        )
        kind = f"chat.completion{'.chunk' * self.stream}" if self._chat else "text_completion"
        name = f"{'chat' * self._chat}cmpl-{id(self):x}{number:x}"
        self._identity = {"id": name, "object": kind, "created": int(time.time()), "model": model}
        self._opened_call = False
        # Most events are plain text, and are put together from these three parts.
        before, _, rest = self._event({"content": "\0"}, [-1]).rpartition(b"\\u0000")
        self._plain = (before, *rest.partition(b"-1")[::2])

    def _event(self, delta: dict[str, Any], ids: list[int] | None, reason: str | None = None, **fields: Any) -> bytes:
        content = {"delta": delta} if self._chat else {"text": delta.get("content", "")}
        choice = {"index": 0, **content, "logprobs": None, "finish_reason": reason}
        choice["token_ids"] = ids if self._with_ids else None
        return encode_event(msgspec.json.encode(self._identity | {"choices": [choice]} | fields))

    def _next_ids(self, tokens: int) -> tuple[int, list[int]]:
        """Where in the answer they start, and the ids up to `tokens`."""
        begun, sent, self.sent_tokens = self._question.answered_tokens, self.sent_tokens, tokens
        return begun + sent, answer_ids(self._question.seed, begun + sent, begun + tokens)

    def _delta(self, start: int, ids: list[int], is_last: bool) -> dict[str, Any]:
        delta: dict[str, Any] = {}
        for field, run in groupby(enumerate(ids, start), key=lambda token: self._shape.field_at(token[0])):
            places, own = zip(*run, strict=True)
            text = self._shape.dressed(places[0], text_of(own), is_last and places[-1] == start + len(ids) - 1)
            delta[field] = [self._tool_call(text)] if field == "tool_calls" else text
        return delta

    def _tool_call(self, arguments: str) -> dict[str, Any]:
        if self._opened_call:
            return {"index": 0, "function": {"arguments": arguments}}
        self._opened_call, function = True, {"name": "emulated", "arguments": arguments}
        return {"index": 0, "id": f"call-{self._identity['id']}", "type": "function", "function": function}

    def open(self) -> None:
        if self.stream:
            self.exchange.begin(200, EVENT_STREAM)

    def _opening(self) -> bytes:
        if self.sent_tokens or not (self._chat or self._with_ids):
            return b""
        ids = self._given_ids if isinstance(self._given_ids, list) else msgspec.Raw(prompt_ids(self._question))
        return self._event({"role": "assistant", "content": ""}, None, prompt_token_ids=ids if self._with_ids else None)

    def advance(self, tokens: int) -> None:
        opening, (start, ids), (before, middle, after) = self._opening(), self._next_ids(tokens), self._plain
        if self._shape.is_plain:
            numbers = ",".join(map(str, ids)).encode() if self._with_ids else b""
            self.exchange.write(b"".join((opening, before, text_of(ids).encode(), middle, numbers, after)))
        else:
            self.exchange.write(opening + self._event(self._delta(start, ids, False), ids))

    def close(self, tokens: int, cached_tokens: int) -> None:
        prompt = self._question.tokens
        usage = {
            "prompt_tokens": prompt,
            "total_tokens": prompt + tokens,
            "completion_tokens": tokens,
            "prompt_tokens_details": {"cached_tokens": cached_tokens},
        }
        opening, (start, ids) = self._opening(), self._next_ids(tokens)
        delta = self._delta(start, ids, self.finish_reason != "abort")
        if self.stream:
            counts = encode_event(msgspec.json.encode(self._identity | {"choices": [], "usage": usage}))
            self.exchange.end(opening + self._event(delta, ids, self.finish_reason) + counts * self._usage + _DONE)
            return
        message = {"role": "assistant", "content": ""} | delta
        content = {"message": message} if self._chat else {"text": message["content"]}
        choice = {"index": 0, **content, "logprobs": None, "finish_reason": self.finish_reason}
        choice["token_ids"] = ids if self._with_ids else None
        if self.confidence is not None:
            choice["logprobs"] = {"content": [{"token": text_of([one]), "logprob": self.confidence} for one in ids]}
        whole = self._identity | {"choices": [choice], "usage": usage}
        if self._is_prefill_half:
            whole["kv_transfer_params"] = {"do_remote_prefill": True, "remote_request_id": self._identity["id"]}
        self.exchange.respond(200, JSON, msgspec.json.encode(whole))

    def abort(self) -> None:
        """As vLLM does while it drains."""
        self.finish_reason = "abort"
        self.close(self.sent_tokens, 0)
