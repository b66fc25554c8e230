"""Choosing how another backend finishes an answer of which the client has a part.

Each method gives a `Plan`, or None where it does not apply. Whatever a plan makes the backend repeat is checked
against what the client has, so a method that goes wrong costs only time, and the next is tried.
"""

from collections.abc import Awaitable, Callable
from itertools import takewhile
from typing import Any

import msgspec

from router.engines.vllm import Vllm
from router.http.events import encode_event
from router.pool.backend import Backend
from router.protocols import bodies
from router.protocols.chat import DONE
from router.protocols.endpoints import CHAT, COMPLETIONS, MESSAGES, RESPONSES
from router.protocols.replies import Reader
from router.protocols.transcript import Channel, Piece
from router.protocols.translation import Untranslatable, messages_as_chat, responses_as_chat
from router.proxy import checkpoints
from router.proxy.checkpoints import Checkpoint, Tokenizer
from router.proxy.splice import Plan, Splice, parse_ids
from router.routing.context import RequestContext

_GRAMMAR_FIELDS = "structured_outputs guided_json guided_regex guided_choice guided_grammar structural_tag grammar"
# With these, the output depends on where the prompt ends and the answer begins.
_TIED_TO_THE_PROMPT = "use_beam_search echo prompt_logprobs prompt_embeds truncate_prompt_tokens suffix"
_PENALTIES = "presence_penalty", "frequency_penalty"
_LIMITS = "max_tokens", "max_completion_tokens"
_NO_RANK = -1

Method = Callable[[Backend, str], Awaitable[Plan | None]]


class CannotResume(Exception):
    """Its message gives the reason."""


class Resumption:
    """What the client has of one answer, and which ways of getting the rest have failed."""

    def __init__(self, context: RequestContext, first: Reader, model: str, timeout_s: float) -> None:
        """Raises `CannotResume` if no backend ever could."""
        self._context, self._request, self._timeout_s = context, (request := context.request), timeout_s
        self._fields = request.all_fields()
        if context.cache_salt:
            self._fields["cache_salt"] = context.cache_salt
        if request.endpoint.writer is None:
            raise CannotResume("answers of this route cannot be resumed")
        if request.sequences > 1 or first.transcript.obstacle or not first.transcript.parts:
            raise CannotResume(first.transcript.obstacle or "the answer has several choices")
        if self._fields.get("return_token_ids"):
            raise CannotResume("the client asked for token ids, which a second backend would repeat")
        self._model = model
        self.writer = request.endpoint.writer(first)
        self.tokens = first.id_count or first.events
        """How long the answer is so far, or at least."""
        self._prompt_tokens = first.usage.prompt_tokens
        self._prompt_ids, self._ids = parse_ids(first.prompt_ids), parse_ids(first.output_ids)
        self._ids_match_events = first.id_count == first.events and not self._fields.get("stop")
        self._unseen_ids = first.unseen_ids
        self.has_grown = False
        """Whether a second backend has added to the answer."""
        self._tried: set[int] = set()
        self._last_rank = 0
        self._chat, self._obstacle = self._as_chat()

    def _as_chat(self) -> tuple[dict[str, Any], str]:
        """The request as it is sent to go on from the middle, and why it cannot be, if so."""
        translate = {MESSAGES: messages_as_chat, RESPONSES: responses_as_chat}.get(self._request.endpoint)
        try:
            chat = translate(self._fields) if translate else dict(self._fields)
        except Untranslatable as error:
            return {}, str(error)
        if tied := next(filter(chat.get, _TIED_TO_THE_PROMPT.split()), None):
            return {}, f"the request has `{tied}`"
        if chat.get("include_reasoning") is False:
            return {}, "its reasoning is hidden"
        return chat | {"stream_options": (chat.get("stream_options") or {}) | {"include_usage": True}}, ""

    def absorb(self, splice: Splice, reader: Reader) -> None:
        """Take note of a resumed attempt that failed in its turn."""
        if not splice.has_added:
            return
        if splice.plan.new_model:
            self._model, self._prompt_ids, self._prompt_tokens = splice.plan.new_model, None, None
        earlier, ids = splice.plan.earlier_ids, parse_ids(reader.output_ids)
        self._ids = earlier + ids if ids and earlier is not None else None
        if earlier == [] and ids:
            self._prompt_ids = parse_ids(reader.prompt_ids)
        self.tokens = splice.plan.earlier_tokens + (reader.id_count or reader.events)
        self._ids_match_events &= reader.id_count == reader.events
        self._unseen_ids = reader.unseen_ids
        self.has_grown = True
        self._tried.clear()

    async def plan(self, backend: Backend, model: str) -> Plan:
        """By the best method that has not been tried yet."""
        if model != self._model:
            return await self._by_another_model(backend, model)
        for rank, method in enumerate(self._methods()):
            if rank not in self._tried and (plan := await self._plan_by(method, backend, model)):
                self._last_rank = rank
                return plan
        raise CannotResume(self._reason(backend))

    def diverged(self) -> None:
        """The last plan's method is not to be used again, until the answer has grown."""
        self._tried |= {self._last_rank} - {_NO_RANK}

    async def _plan_by(self, method: Method, backend: Backend, model: str) -> Plan | None:
        try:
            return await method(backend, model)
        except checkpoints.Unavailable:
            return None

    def _methods(self) -> list[Method]:
        if not self._is_reproducible:
            # A sampled answer that happens to repeat the overlap is as good as one that never stopped.
            return [self._by_rendering, self._by_ids, self._by_ids, self._by_tokenized_text, self._by_text]
        exact: list[Method] = [self._by_ids, self._by_replay]
        if self._fields.get("seed") is not None or any(map(self._fields.get, _PENALTIES)):
            # A seed's random numbers and a penalty's counts would start afresh.
            exact.reverse()
        return [*exact, self._by_rendering, self._by_tokenized_text, self._by_text]

    def _reason(self, backend: Backend) -> str:
        seen = self.writer.seen
        if self._tried and self._is_reproducible:
            return "generating it again gave another answer"
        if seen.has(Channel.TOOL_CALL):
            return "the client has part of a tool call, and sampling it again would give another"
        if self._has_grammar and seen.has(Channel.TEXT):
            return "its grammar cannot start midway, and sampling it again would give another answer"
        if self._tried:
            return "no backend read the answer so far as it was generated"
        what = "reasoning" if seen.has(Channel.REASONING) else "an answer"
        return self._obstacle or f"{backend.name} is {backend.engine.name}, which cannot go on with {what}"

    # What the request and the answer allow

    def is_safe_to_leave(self, for_another_model: bool) -> bool:
        """Whether a backend that works may be left: the rest can be had without repeating a token, as if unbroken."""
        allowed = {Channel.TEXT} if for_another_model else {Channel.TEXT, Channel.REASONING}
        is_free = bool(self._chat) and not (self._has_grammar or self._request.has_media)
        has_memory = self._fields.get("seed") is not None or any(map(self._fields.get, _PENALTIES))
        return is_free and not has_memory and all(part.channel in allowed for part in self.writer.seen.parts)

    @property
    def _is_reproducible(self) -> bool:
        return (
            self._fields.get("temperature") == 0
            or self._fields.get("top_k") == 1
            or self._fields.get("seed") is not None
        )

    @property
    def _has_grammar(self) -> bool:
        chat = self._chat
        is_free = chat.get("response_format") in (None, {"type": "text"})
        is_free &= chat.get("tool_choice") in (None, "auto", "none")
        return not is_free or any(map(chat.get, _GRAMMAR_FIELDS.split()))

    def _split(self) -> tuple[list[Piece], list[Piece]]:
        """The parts that an engine can go on from, and those that it must make again.

        A tool parser and a grammar must see their part from its start. Neither is at work during reasoning.
        """
        parts = [part.whole() for part in self.writer.seen.parts]
        allowed = {Channel.REASONING} if self._has_grammar else {Channel.REASONING, Channel.TEXT}
        kept = list(takewhile(lambda part: part.channel in allowed, parts))
        return kept, parts[len(kept) :]

    def _vllm(self, backend: Backend) -> Vllm | None:
        """The backend's engine, if it can start this request from ids. With media it would ignore them."""
        engine = backend.engine
        is_able = engine.returns_token_ids if self._request.endpoint is COMPLETIONS else engine.accepts_token_ids
        return engine if isinstance(engine, Vllm) and is_able and self._chat and not self._request.has_media else None

    # The methods

    async def _by_replay(self, backend: Backend, model: str) -> Plan:
        """Send the request again. Other hardware may round differently, and so diverge."""
        body = b"".join(self._context.body_for(backend.engine, model))
        return Plan(self._request.endpoint, body, [part.whole() for part in self.writer.seen.parts], earlier_ids=[])

    async def _by_ids(self, backend: Backend, model: str) -> Plan | None:
        """Go on from the ids that came with the stream."""
        if (checkpoint := await self._checkpoint(backend, model)) is None:
            return None
        return self._from_checkpoint(model, checkpoint)

    async def _checkpoint(self, backend: Backend, model: str) -> Checkpoint | None:
        if not ((engine := self._vllm(backend)) and self._ids and self._prompt_ids):
            return None
        kept, again = self._split()
        try:
            return await checkpoints.from_ids(Tokenizer(engine, model), self._ids, kept)
        except checkpoints.Unavailable:
            # A gateway may hide /detokenize. An event that had one id and some text ended on a whole character.
            if again or not self._ids_match_events:
                return None
            return Checkpoint(self._ids[: len(self._ids) - self._unseen_ids], [])

    async def _by_tokenized_text(self, backend: Backend, model: str) -> Plan | None:
        """Turn into ids the text for which there are none: all of it on Messages and Responses."""
        if (engine := self._vllm(backend)) is None:
            return None
        tokenizer = Tokenizer(engine, model)
        if checkpoint := await self._checkpoint(backend, model):
            if len(checkpoint.overlap) != 1 or not checkpoint.ids:
                return None
            ids = checkpoint.ids + await tokenizer.encode(checkpoint.overlap[0].text)
            return self._from_checkpoint(model, checkpoint._replace(ids=ids, overlap=[]))
        self._prompt_ids = self._prompt_ids or await self._find_prompt_ids(engine, model)
        if not self._prompt_ids:
            return None
        first_token = await engine.first_token(self._chat | {"model": model}, self._prompt_ids, self._timeout_s)
        checkpoint = await checkpoints.from_text(tokenizer, self._split()[0], first_token)
        return None if checkpoint is None else self._from_checkpoint(model, checkpoint)

    async def _find_prompt_ids(self, engine: Vllm, model: str) -> list[int] | None:
        if self._request.endpoint is RESPONSES:
            return await engine.tokenize_response(self._fields | {"model": model}, self._timeout_s)
        ids = await engine.tokenize_chat(self._chat | {"model": model}) if "messages" in self._chat else None
        # The first backend said how long the prompt is, which checks the translation.
        return ids if ids and self._prompt_tokens in (None, len(ids)) else None

    def _from_checkpoint(self, model: str, checkpoint: Checkpoint) -> Plan:
        ids, (kept, again) = (self._prompt_ids or []) + checkpoint.ids, self._split()
        if self._request.endpoint is COMPLETIONS:
            changes: dict[str, Any] = {"prompt": ids}
        else:
            still_to_come = [part.channel for part in checkpoint.overlap]
            in_text = bool(kept) and kept[-1].channel is Channel.TEXT and Channel.REASONING not in still_to_come
            is_past_reasoning = in_text and checkpoint.overlap[-1:] != kept[-1:]
            changes = Vllm.resumption_fields(self._chat, ids, is_past_reasoning)
        plan = self._continuation(model, changes | {"return_token_ids": True}, len(checkpoint.ids))
        plan.overlap, plan.expected_prompt = checkpoint.overlap + again, ids
        plan.earlier_ids, plan.earlier_reasoning_tokens = checkpoint.ids, checkpoint.reasoning_tokens
        return plan

    async def _by_rendering(self, backend: Backend, model: str) -> Plan | None:
        """Finish a tool call from its middle, which only vLLM's routes for rendering can parse."""
        engine, seen = self._vllm(backend), self.writer.seen
        if not (engine and engine.can_render and self._ids and self._prompt_ids) or self._has_grammar:
            return None
        if not seen.has(Channel.TOOL_CALL) and await self._checkpoint(backend, model) != Checkpoint(
            [], self._split()[0]
        ):
            return None
        chunk = await engine.finish_by_rendering(
            self._chat | {"model": model}, self._prompt_ids, self._ids, self._timeout_s
        )
        if chunk is None:
            return None
        events = _stream_of(chunk, chunk.pop("usage"))
        return Plan(CHAT, b"", [part.whole() for part in seen.parts], ready_events=events)

    async def _by_another_model(self, backend: Backend, model: str) -> Plan:
        """Its ids and its template are its own, so only the text carries over."""
        if (plan := await self._by_text(backend, model)) is None:
            raise CannotResume(f"{backend.name} cannot go on with another model's answer")
        self._last_rank, plan.new_model = _NO_RANK, model
        return plan

    async def _by_text(self, backend: Backend, model: str) -> Plan | None:
        """Give the text so far as the start of the answer. The chat template decides how exact that is."""
        seen, chat, engine = self.writer.seen, self._chat, backend.engine
        if not chat or self._has_grammar or any(part.channel is not Channel.TEXT for part in seen.parts):
            return None
        if self._request.endpoint is COMPLETIONS:
            if not isinstance(chat.get("prompt"), str) or chat.get("logprobs") is not None:
                return None
            changes: dict[str, Any] = {"prompt": chat["prompt"] + seen.text}
        elif model in backend.models and (fields := engine.continuation_fields(backend.models[model])) is not None:
            if (messages := _with_answer(chat, seen.text)) is None:
                return None
            changes = fields | {"messages": messages}
        else:
            return None
        changes |= engine.private_cache_fields(self._context.cache_salt) if self._context.cache_salt else {}
        ids = await engine.tokenize(model, seen.text)
        if not (ids and self._prompt_ids and engine.returns_token_ids and model == self._model):
            return self._continuation(model, changes, len(ids) if ids else self.tokens)
        # The echo shows whether the template kept the text as it was.
        plan = self._continuation(model, changes | {"return_token_ids": True}, len(ids))
        plan.earlier_ids, plan.expected_prompt = ids, self._prompt_ids + ids
        return plan

    def _continuation(self, model: str, changes: dict[str, Any], earlier_tokens: int) -> Plan:
        fields: dict[str, Any] = self._chat | changes | {"model": model}
        if self._request.max_tokens is not None:
            if earlier_tokens >= self._request.max_tokens:
                return self._ending_at_the_limit(earlier_tokens)
            names = [name for name in _LIMITS if fields.get(name) is not None] or ["max_tokens"]
            fields |= dict.fromkeys(names, self._request.max_tokens - earlier_tokens)
        if isinstance(fields.get("min_tokens"), int):
            fields["min_tokens"] = max(fields["min_tokens"] - earlier_tokens, 0)
        endpoint = COMPLETIONS if self._request.endpoint is COMPLETIONS else CHAT
        return Plan(endpoint, bodies.dumps(fields), earlier_tokens=earlier_tokens)

    def _ending_at_the_limit(self, tokens: int) -> Plan:
        prompt_tokens = len(self._prompt_ids or ()) or self._prompt_tokens or round(self._request.prompt_tokens)
        usage = {"prompt_tokens": prompt_tokens + tokens, "completion_tokens": 0}
        events = _stream_of({"choices": [{"index": 0, "finish_reason": "length"}]}, usage)
        return Plan(CHAT, b"", earlier_tokens=tokens, ready_events=events)


def _stream_of(chunk: dict[str, Any], usage: dict[str, int]) -> bytes:
    return b"".join(encode_event(msgspec.json.encode(one)) for one in (chunk, {"choices": [], "usage": usage})) + DONE


def _with_answer(chat: dict[str, Any], text: str) -> list[Any] | None:
    match chat.get("messages"), bool(chat.get("continue_final_message")):
        case [*earlier, {"content": str(begun)} as last], True:
            return [*earlier, last | {"content": begun + text}]
        case [_, *_] as messages, False:
            return [*messages, {"role": "assistant", "content": text}]
    return None
