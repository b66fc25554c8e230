"""What a backend says of itself in `/v1/models` and `/metrics`."""

import re
from math import isfinite
from typing import Any, NamedTuple

import msgspec

from router.errors import ArgusError
from router.scheduling.jobs import LoadReport

# Each under its names in vLLM today, in older vLLM, in SGLang and in llama.cpp.
_RUNNING = b"vllm:num_requests_running", b"sglang:num_running_reqs", b"llamacpp:requests_processing"
_WAITING = b"vllm:num_requests_waiting", b"sglang:num_queue_reqs", b"llamacpp:requests_deferred"
_KV_USAGE = b"vllm:kv_cache_usage_perc", b"vllm:gpu_cache_usage_perc", b"sglang:token_usage"
_GENERATED = (b"vllm:generation_tokens_total",)
_CACHE_INFO = b"vllm:cache_config_info"
_SAMPLE = re.compile(rb'(\{(?:[^"}\n]|"(?:[^"\\\n]|\\.)*+")*+\})?[ \t]+(\S+)')
_LABEL = re.compile(rb'(\w+)="([^"]*)"')


class Model(NamedTuple):
    id: str
    context_tokens: int | None
    is_adapter: bool
    card: dict[str, Any]


def read_models(body: bytes) -> list[Model]:
    try:
        cards = msgspec.json.decode(body)["data"] or []
        contexts = {card["id"]: _context_tokens(card) for card in cards}
        if not all(isinstance(name, str) for name in contexts):
            raise TypeError("an id is not a string")
        return [
            Model(card["id"], contexts[card["id"]] or contexts.get(card.get("parent")), bool(card.get("parent")), card)
            for card in cards
        ]
    except (msgspec.DecodeError, KeyError, TypeError, AttributeError, ValueError, RecursionError) as error:
        raise ArgusError("/v1/models did not give a list of models; is this an OpenAI-compatible server?") from error


def _context_tokens(card: dict[str, Any]) -> int | None:
    value = card.get("max_model_len") or card.get("context_length")
    return value if type(value) is int and value > 0 else None


def _samples(text: bytes, names: tuple[bytes, ...]) -> list[tuple[bytes, float]]:
    """Labels and values under the first name that has any. Searching is far cheaper than parsing it all."""
    samples = []
    for name in names:
        at, needle = 0, b"\n" + name
        while (at := text.find(needle, at)) >= 0:
            at += len(needle)
            if sample := _SAMPLE.match(text, at):
                try:
                    value = float(sample[2])
                except ValueError:
                    continue
                if isfinite(value) and 0 <= value < 1e18:
                    samples.append((sample[1] or b"", value))
        if samples:
            break
    return samples


def read_load(body: bytes) -> LoadReport | None:
    """Summed over the engines of a data-parallel server. None if these are not an LLM server's metrics."""
    text = b"\n" + body
    running, waiting, usage, generated = (
        [value for _, value in _samples(text, names)] for names in (_RUNNING, _WAITING, _KV_USAGE, _GENERATED)
    )
    if not running:
        return None
    caches = [dict(_LABEL.findall(labels)) for labels, _ in _samples(text, (_CACHE_INFO,))]
    caching = caches[0].get(b"enable_prefix_caching") if caches else None
    return LoadReport(
        running=int(sum(running)),
        waiting=int(sum(waiting)),
        kv_usage=min(sum(usage) / len(usage), 1.0) if usage else None,
        kv_capacity_tokens=sum(map(_kv_tokens, caches)) or None,
        generated_tokens_total=sum(generated) if generated else None,
        prefix_caching=None if caching is None else caching.lower() == b"true",
    )


def _kv_tokens(labels: dict[bytes, bytes]) -> int:
    tokens, blocks, block_size = (
        int(value) if (value := labels.get(name, b"")).isdigit() and len(value) < 16 else 0
        for name in (b"kv_cache_size_tokens", b"num_gpu_blocks", b"block_size")
    )
    return tokens or blocks * block_size
