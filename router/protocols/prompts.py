"""A prompt as an engine's prefix cache sees it, and a guess at its length, without a tokenizer.

Engines cache the rendered prompt. So what the chat template never sees is left out here, such as `cache_control`
marks, ids and signatures, and a string reads the same as a list of one text part.
"""

import json
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple
from zlib import crc32

import msgspec

_BYTES_PER_TOKEN = 4.0
_TEMPLATE_TOKENS_PER_MESSAGE = 4
# Vision models give an image 250 to 1,500 tokens, however many bytes it has.
_IMAGE_TOKENS = 600
_VIDEO_TOKENS = 16 * 250
# 16 kHz speech takes about 43,000 characters of base64 a second, and a second takes about 25 tokens.
_AUDIO_CHARACTERS_PER_TOKEN = 1700
_MEDIA_SAMPLE_CHARACTERS = 1 << 14
_BILLING_HEADER = "x-anthropic-billing-header"
# These change how the template renders the whole prompt, or part one cache from another.
_CACHE_KEY_FIELDS = "cache_salt", "chat_template", "chat_template_kwargs", "reasoning_effort", "documents"
_SHOWN_FIELDS = [
    "reasoning",
    "reasoning_content",
    "thinking",
    "text",
    "content",
    "summary",
    "tool_calls",
    "function",
    "name",
    "arguments",
    "input",
    "output",
]
_TOOL_FIELDS = "name", "description", "parameters", "input_schema", "function"


class PromptOutline(NamedTuple):
    """What routing needs to know of a prompt."""

    tokens: float
    has_media: bool
    segments: list[bytes]
    """The tools and the system prompt, then each message. Prompts that begin alike have the same first segments."""
    salt: bytes
    """Prompts with different salts share no cache."""


def is_billing_header(text: str) -> bool:
    """Claude Code sends a system block that is new in each request. vLLM drops it."""
    return text.startswith(_BILLING_HEADER)


def outline(fields: Mapping[str, Any], prompt_fields: Iterable[str]) -> PromptOutline:
    """`prompt_fields` are in the order in which a chat template renders them."""
    walk = _Walk(drops_billing_header="system" in prompt_fields)
    for name in prompt_fields:
        value = fields.get(name)
        if name == "tools" and isinstance(value, list):
            tools = [[tool.get(key) for key in _TOOL_FIELDS] if isinstance(tool, dict) else tool for tool in value]
            walk.segments.append(_encode(tools))
        elif value is not None:
            is_conversation = name in ("messages", "input") and type(value) is list and value and type(value[0]) is dict
            for message in value if is_conversation else [value]:
                walk.add_segment(message)
    tokens = sum(map(len, walk.segments)) / _BYTES_PER_TOKEN + walk.extra_tokens
    salt = [fields[name] for name in _CACHE_KEY_FIELDS if fields.get(name) is not None]
    return PromptOutline(tokens, walk.has_media, walk.segments, _encode(salt) if salt else b"")


def _encode(value: object) -> bytes:
    try:
        return msgspec.json.encode(value)
    except UnicodeEncodeError:
        return json.dumps(value).encode()


class _Walk:
    def __init__(self, drops_billing_header: bool) -> None:
        self.segments: list[bytes] = []
        self.extra_tokens = 0.0
        self.has_media = False
        self._drops_billing_header = drops_billing_header
        self._texts: list[str] = []

    def add_segment(self, message: Any) -> None:
        if type(message) is dict and len(message) == 2 and not self._drops_billing_header:
            role, content = message.get("role"), message.get("content")
            # Most messages are just this, and a long history has hundreds.
            if type(role) is str and type(content) is str:
                self.extra_tokens += _TEMPLATE_TOKENS_PER_MESSAGE
                self.segments.append((role[:1] + content).encode(errors="replace"))
                return
        if type(message) is dict:
            self._texts.append(str(message.get("role", ""))[:1])
            self.extra_tokens += _TEMPLATE_TOKENS_PER_MESSAGE
        self._add(message)
        self.segments.append("".join(self._texts).encode(errors="replace"))
        self._texts.clear()

    def _add(self, value: Any) -> None:
        if type(value) is str:
            if not (self._drops_billing_header and value.startswith(_BILLING_HEADER)):
                self._texts.append(value)
        elif type(value) is list:
            if value and type(value[0]) is int:
                self._add_stand_in(_encode(value).decode(), len(value))
            else:
                for part in value:
                    self._add(part)
        elif type(value) is dict:
            self._add_object(value)

    def _add_object(self, value: dict[str, Any]) -> None:
        kind = value.get("type")
        if len(value) == 2 and "role" in value:
            self._add(value.get("content"))
        elif type(kind) is str and (tokens := _media_tokens(kind, value)) is not None:
            self.has_media = True
            self._add_stand_in(_fingerprint(value), tokens)
        elif kind == "tool_use":
            self._texts += str(value.get("name")), _encode(value.get("input")).decode()
        elif kind == "document" and type(source := value.get("source")) is dict:
            self._add(source.get("data") or source.get("content"))
        else:
            for name in _SHOWN_FIELDS:
                if name in value:
                    self._add(value[name])

    def _add_stand_in(self, text: str, tokens: float) -> None:
        self._texts.append(text)
        self.extra_tokens += tokens - len(text) / _BYTES_PER_TOKEN


def _strings(value: Any) -> list[str]:
    if type(value) is dict:
        return [text for name, inner in value.items() if name != "cache_control" for text in _strings(inner)]
    return [value] if type(value) is str else []


def _media_tokens(kind: str, part: dict[str, Any]) -> float | None:
    """None if the part is no image, video, sound or file."""
    if "audio" in kind:
        return max(sum(map(len, _strings(part))) / _AUDIO_CHARACTERS_PER_TOKEN, _IMAGE_TOKENS / 4)
    if "video" in kind:
        return _VIDEO_TOKENS
    is_scan = kind == "document" and {"base64", "url"} & set(_strings(part.get("source")))
    return _IMAGE_TOKENS if "image" in kind or kind in ("file", "input_file") or is_scan else None


def _fingerprint(part: dict[str, Any]) -> str:
    """Compressed media differ throughout, so their length and their two ends tell them apart."""
    size = _MEDIA_SAMPLE_CHARACTERS
    sample = "".join(f"{len(text)}{text[:size]}{text[-size // 16 :]}" for text in _strings(part))
    return f"{crc32(sample.encode(errors='replace')):08x}"
