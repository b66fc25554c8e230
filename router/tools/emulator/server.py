"""One engine behind vLLM's routes, in real time or faster."""

import asyncio
import json
from typing import Any

from router.config.schema import Limits
from router.http.exchange import JSON, Exchange
from router.http.server import Server
from router.protocols.bodies import parse_object
from router.protocols.errors import ApiError
from router.tools.emulator.answers import (
    AnswerBook,
    Question,
    chat_question,
    ids_of,
    ids_question,
    text_of,
    text_question,
)
from router.tools.emulator.engine import BLOCK_TOKENS, Engine, Generation, block_keys
from router.tools.emulator.profiles import Machine
from router.tools.emulator.wire import Reply

_LIMITS = Limits(idle_timeout_s=5.0)
# Sped up, steps of decoding come faster than timers are worth setting.
_SHORTEST_SLEEP_S = 0.01
_MOST_CATCHING_UP_S = 0.5


class _Abort:
    def __init__(self, engine: Engine[Reply], generation: Generation[Reply]) -> None:
        self._engine, self._generation = engine, generation

    def client_left(self) -> None:
        self._engine.abort(self._generation)

    def client_is_slow(self, slow: bool) -> None:
        """vLLM generates on, and buffers."""


class EmulatedServer:
    """One emulated vLLM server.

    `speedup` divides every duration. `stream_interval` is vLLM's option: tokens per event after the first.
    """

    def __init__(
        self, machine: Machine, book: AnswerBook | None = None, speedup: float = 1.0, stream_interval: int = 1
    ) -> None:
        self.machine = machine
        self.engine: Engine[Reply] = Engine(machine.speeds())
        self.http = Server(self, _LIMITS)
        self._book, self._speedup, self._interval = book or AnswerBook(), speedup, stream_interval
        self._requests = self._steps = 0
        self._draining = False
        self._first_request_at = 0.0
        self._step_ends_at: float | None = None
        self._timer: asyncio.TimerHandle | None = None

    async def start(self, host: str = "127.0.0.1") -> str:
        self._loop = asyncio.get_running_loop()
        return f"http://{host}:{await self.http.listen(host, self.machine.port)}"

    def drain(self) -> None:
        """Abort every request from now on, while `/health` stays 200."""
        self._draining = True
        for generation in [*self.engine.running, *self.engine.waiting]:
            self.engine.abort(generation)
            generation.owner.abort()

    def screen(self, exchange: Exchange) -> None:
        """There are no keys."""

    def reject(self, exchange: Exchange, status: int, message: str) -> None:
        ApiError(status, "emulated", message).send(exchange)

    def handle(self, exchange: Exchange) -> None:
        delay_s = self.machine.delay_s(len(exchange.body)) + self.engine.profile.request_s * bool(exchange.body)
        self._loop.call_later(delay_s / self._speedup, self._arrive, exchange)

    def _arrive(self, exchange: Exchange) -> None:
        try:
            match exchange.method, exchange.path:
                case _ if exchange.finished:
                    pass
                case b"GET", b"/health":
                    exchange.respond(200)
                case b"GET", b"/v1/models":
                    context = self.engine.profile.context_tokens
                    card = {"id": self.machine.model, "object": "model", "owned_by": "vllm", "max_model_len": context}
                    exchange.respond(200, JSON, json.dumps({"object": "list", "data": [card]}).encode())
                case b"GET", b"/metrics":
                    exchange.respond(200, b"content-type: text/plain\r\n", self._metrics().encode())
                case b"POST", b"/v1/chat/completions" | b"/v1/completions":
                    self._generate(exchange, parse_object(exchange.body, _LIMITS))
                case b"POST", b"/tokenize":
                    ids = ids_of(parse_object(exchange.body, _LIMITS)["prompt"])
                    exchange.respond(200, JSON, json.dumps({"tokens": ids}).encode())
                case b"POST", b"/detokenize":
                    text = text_of(parse_object(exchange.body, _LIMITS)["tokens"])
                    exchange.respond(200, JSON, json.dumps({"prompt": text}).encode())
                case _:
                    raise ApiError(404, "unknown_route", "The emulator serves only chat and text completions.")
        except ApiError as error:
            error.send(exchange)
        except (LookupError, TypeError, AttributeError) as error:
            self.reject(exchange, 400, f"The request is malformed: {error!r}")

    def _generate(self, exchange: Exchange, fields: dict[str, Any]) -> None:
        if fields.get("model") not in (None, self.machine.model):
            raise ApiError(404, "model_not_found", f"The model `{fields['model']}` does not exist.")
        if exchange.path == b"/v1/completions":
            prompt, limit = fields["prompt"], fields.get("max_tokens", 16)
            question = text_question(prompt) if isinstance(prompt, str) else ids_question(prompt)
        else:
            question = chat_question(fields["messages"], bool(fields.get("continue_final_message")))
            if ids := (fields.get("kv_transfer_params") or {}).get("prompt_token_ids"):
                question = ids_question(ids, question.text)
            limit = fields.get("max_completion_tokens") or fields.get("max_tokens")
        limit = self._limit(question, limit)
        natural = max(self._book.length(question.seed, self.machine.model) - question.answered_tokens, 0)
        self._requests += 1
        reply = Reply(exchange, fields, question, self.machine.model, self._requests)
        if fields.get("ignore_eos") or natural > limit:
            natural, reply.finish_reason = limit, "length"
        generation = Generation(reply, question.tokens, natural, block_keys(question.text))
        exchange.watcher = _Abort(self.engine, generation)
        if fields.get("logprobs") is True:
            reply.confidence = self._book.confidence(question.seed, self.machine.model)
        reply.open()
        if (fields.get("kv_transfer_params") or {}).get("do_remote_prefill"):
            generation.is_received = True
            self._loop.call_later(self.machine.transfer_s(question.tokens) / self._speedup, self._enqueue, generation)
        else:
            self._enqueue(generation)

    def _enqueue(self, generation: Generation[Reply]) -> None:
        self._first_request_at = self._first_request_at or self._loop.time()
        if self._draining:
            generation.owner.abort()
        elif not generation.owner.exchange.finished:
            self._run_steps()
            self.engine.waiting.append(generation)
            self._run_steps()

    def _limit(self, question: Question, asked: int | None) -> int:
        context = self.engine.profile.context_tokens
        if question.tokens + (asked or 1) > context:
            message = f"This model's maximum context length is {context} tokens. The prompt has {question.tokens}."
            raise ApiError(400, "context_length_exceeded", message)
        return asked or context - question.tokens

    def _run_steps(self) -> None:
        """All that are due. Each starts at the last one's planned end, so a late timer does not slow the engine."""
        now = self._loop.time()
        if self._timer is not None:
            self._timer.cancel()
        if self._step_ends_at is None:
            self._begin_step(now)
        while self._step_ends_at is not None and self._step_ends_at <= now:
            self._end_step()
            self._begin_step(max(self._step_ends_at, now - _MOST_CATCHING_UP_S))
        if self._step_ends_at is not None:
            soonest = now + _SHORTEST_SLEEP_S * (self._speedup > 1 and not self.engine.first_token_near)
            self._timer = self._loop.call_at(max(self._step_ends_at, soonest), self._run_steps)

    def _begin_step(self, at: float) -> None:
        self.engine.slowdown = self.machine.slowdown((at - self._first_request_at) * self._speedup)
        seconds = self.engine.begin_step()
        self._step_ends_at = None if seconds is None else at + seconds / self._speedup

    def _end_step(self) -> None:
        engine = self.engine
        started, ended = engine.end_step()
        for generation in ended:
            generation.owner.close(generation.answer_tokens, generation.cached_tokens)
        self._steps += 1
        for generation in started if self._steps % self._interval else engine.running:
            reply = generation.owner
            if reply.stream and (tokens := engine.tokens_of(generation)) > reply.sent_tokens:
                reply.advance(tokens)

    def _metrics(self) -> str:
        engine, labels = self.engine, f'engine="0",model_name={json.dumps(self.machine.model)}'
        values = {
            "num_requests_running": len(engine.running),
            "num_requests_waiting": len(engine.waiting),
            "kv_cache_usage_perc": engine.kv_tokens / engine.profile.kv_tokens,
            "num_preemptions_total": engine.preemptions,
            "generation_tokens_total": engine.generated_total,
            "prefix_cache_queries_total": engine.prompt_total,
            "prefix_cache_hits_total": engine.cached_total,
        }
        blocks = engine.profile.kv_tokens // BLOCK_TOKENS
        cache = f'block_size="{BLOCK_TOKENS}",enable_prefix_caching="True",num_gpu_blocks="{blocks}"'
        lines = [f"vllm:{name}{{{labels}}} {float(value)}\n" for name, value in values.items()]
        return "".join(lines) + f"vllm:cache_config_info{{{cache}}} 1.0\n"
