"""vLLM, from the builds in older Jetson images to today's."""

import re
from typing import Any

from router.engines.generic import Engine, Metrics, token_ids
from router.engines.models import Model
from router.engines.prometheus import MetricsPage, Sample
from router.http.client import Origin
from router.scheduling.jobs import LoadReport

_FIRST_WITH_TOKEN_IDS = 0, 10, 2
# A build from source without tags calls itself 0.1.dev, whatever its age.
_UNTAGGED = 0, 1


class Vllm(Engine):
    """The only engine that returns and accepts token ids, and so the only one that resumes any answer exactly."""

    name = "vLLM"
    # The first two are the V1 engine's; the others are V0's, which sends them with status 400.
    death_messages = b"EngineCore", b"EngineDead", b"Engine loop is not running", b"Background loop"
    too_long_messages = b"max_model_len", b"maximum model length"

    def __init__(self, origin: Origin) -> None:
        super().__init__(origin)
        self.can_render = False
        """It has the routes of `--enable-scale-out`."""

    @staticmethod
    def recognises(model: Model) -> bool:
        return model.card.get("owned_by") == "vllm"

    async def inspect(self, timeout_s: float) -> None:
        self.version = str((await self.call(b"/version", timeout_s=timeout_s)).get("version") or "")[:40]
        numbers = tuple(map(int, re.findall(r"\d+", self.version)[:3]))
        is_old = bool(numbers) and numbers < _FIRST_WITH_TOKEN_IDS and numbers[:2] != _UNTAGGED
        # No version says whether ids are accepted. That is found out from the first resumption's echo of them.
        self.returns_token_ids = self.accepts_token_ids = not is_old
        # A route that exists refuses a GET, where one that does not is not found.
        self.can_render = (await self.origin.fetch(b"/v1/chat/completions/derender", timeout_s)).status == 405

    @staticmethod
    def read_metrics(page: MetricsPage) -> Metrics | None:
        if (running := page.total(b"vllm:num_requests_running")) is None:
            return None
        usage = page.share(b"vllm:kv_cache_usage_perc")
        caches = page.samples(b"vllm:cache_config_info")
        caching = caches[0].labels.get(b"enable_prefix_caching") if caches else None
        load = LoadReport(
            running=int(running),
            waiting=int(page.total(b"vllm:num_requests_waiting") or 0),
            kv_usage=page.share(b"vllm:gpu_cache_usage_perc") if usage is None else usage,
            kv_capacity_tokens=sum(map(_kv_tokens, caches)) or None,
            generated_tokens_total=page.total(b"vllm:generation_tokens_total"),
            prefix_caching=None if caching is None else caching.lower() == b"true",
        )
        states = page.samples(b"vllm:engine_sleep_state")
        asleep = any(not state.value and state.labels.get(b"sleep_state") == b"awake" for state in states)
        return Metrics(load, load.generated_tokens_total, asleep)

    def continuation_fields(self, model: Model) -> dict[str, Any]:
        return {"continue_final_message": True, "add_generation_prompt": False}

    def private_cache_fields(self, salt: str) -> dict[str, Any]:
        return {"cache_salt": salt}

    def response_id_fields(self, response_id: str) -> dict[str, Any]:
        return {"request_id": response_id}

    def advice(self, metrics: Metrics | None) -> list[str]:
        wanted = {
            "without --disable-log-stats, its load and KV memory would be known": metrics is None,
            "--enable-prefix-caching would spare it repeated prompts": metrics and metrics.load.prefix_caching is False,
            "version 0.10.2 or later would resume answers by token ids": not self.returns_token_ids,
            "--enable-scale-out would let a sampled tool call resume midway": self.returns_token_ids
            and not self.can_render,
        }
        return [text for text, applies in wanted.items() if applies]

    # Tokens and text

    async def tokenize(self, model: str, text: str) -> list[int] | None:
        reply = await self.call(b"/tokenize", {"model": model, "prompt": text, "add_special_tokens": False})
        return token_ids(reply.get("tokens"))

    async def detokenize(self, model: str, ids: list[int]) -> str | None:
        """The raw text, with its special tokens."""
        text = (await self.call(b"/detokenize", {"model": model, "tokens": ids})).get("prompt") if ids else ""
        return text if isinstance(text, str) else None

    async def tokenize_chat(self, chat: dict[str, Any]) -> list[int] | None:
        """The prompt that the chat template makes of a request."""
        template = dict(chat.get("chat_template_kwargs") or {})
        if effort := chat.get("reasoning_effort"):
            template = {"reasoning_effort": effort, "enable_thinking": effort != "none"} | template
        fields = {name: chat[name] for name in ("model", "messages", "tools") if name in chat}
        return token_ids((await self.call(b"/tokenize", fields | {"chat_template_kwargs": template})).get("tokens"))

    async def tokenize_response(self, request: dict[str, Any], timeout_s: float) -> list[int] | None:
        """The prompt of a Responses request, from an answer of one token. Its prefill stays in the cache."""
        once = {"max_output_tokens": 1, "stream": False, "store": False, "enable_response_messages": True}
        match await self.call(b"/v1/responses", request | once, timeout_s):
            case {"input_messages": [{"tokens": ids}]}:
                return token_ids(ids)
        return None

    async def first_token(self, chat: dict[str, Any], prompt_ids: list[int], timeout_s: float) -> int | None:
        fields = {"prompt": prompt_ids, "max_tokens": 1, "temperature": 0, "return_token_ids": True}
        fields |= {name: chat[name] for name in ("model", "cache_salt", "priority") if name in chat}
        match await self.call(b"/v1/completions", fields, timeout_s):
            case {"choices": [{"token_ids": [int(first)]}]}:
                return first
        return None

    @staticmethod
    def resumption_fields(chat: dict[str, Any], ids: list[int], reasoning_is_over: bool) -> dict[str, Any]:
        """What makes a chat start from `ids` in place of its messages."""
        fields: dict[str, Any] = {"kv_transfer_params": {"prompt_token_ids": ids}}
        if reasoning_is_over:
            # No template is rendered, so only the parser reads these. Some would take the rest for reasoning.
            off = {"enable_thinking": False, "thinking": False}
            fields["chat_template_kwargs"] = (chat.get("chat_template_kwargs") or {}) | off
        return fields

    @staticmethod
    def prefill_fields() -> dict[str, Any]:
        """What makes it read a prompt, and keep its KV cache for a decode server to fetch."""
        once = {"max_tokens": 1, "max_completion_tokens": 1, "min_tokens": 0, "stream": False, "stream_options": None}
        return once | {"kv_transfer_params": {"do_remote_decode": True, "do_remote_prefill": False}}

    async def finish_by_rendering(
        self, chat: dict[str, Any], prompt_ids: list[int], output_ids: list[int], timeout_s: float
    ) -> dict[str, Any] | None:
        """Generate the rest of an answer as bare ids, and have all of it parsed into one chunk of a chat stream."""
        request = await self.call(b"/v1/chat/completions/render", chat)
        if not isinstance(sampling := request.get("sampling_params"), dict):
            return None
        if isinstance(sampling.get("max_tokens"), int):
            sampling["max_tokens"] = max(sampling["max_tokens"] - len(output_ids), 1)
        request |= {"token_ids": prompt_ids + output_ids, "stream": False, "stream_options": None}
        match await self.call(b"/inference/v1/generate", request, timeout_s):
            case {"choices": [{"token_ids": list(rest), "finish_reason": "stop" | "length" as reason}]}:
                choice = {"index": 0, "token_ids": output_ids + rest, "finish_reason": reason}
            case _:
                return None
        whole = {"model": chat["model"], "stream": True, "generate_chunk": {"choices": [choice]}}
        parsed = await self.call(
            b"/v1/chat/completions/derender", whole | {"prompt_token_ids": prompt_ids, "chat_request": chat}
        )
        if not isinstance(chunk := parsed.get("chunk"), dict):
            return None
        if reason == "stop" and rest and rest[-1] in (chat.get("stop_token_ids") or ()):
            # A chat stream names that token, and these routes do not.
            chunk["choices"] = [one | {"stop_reason": rest[-1]} for one in chunk.get("choices") or ()]
        return chunk | {"usage": {"prompt_tokens": len(prompt_ids), "completion_tokens": len(output_ids + rest)}}


def _kv_tokens(cache: Sample) -> int:
    labels = cache.labels
    tokens, blocks, block_size = (
        int(value) if (value := labels.get(name, b"")).isdigit() and len(value) < 16 else 0
        for name in (b"kv_cache_size_tokens", b"num_gpu_blocks", b"block_size")
    )
    return tokens or blocks * block_size
