"""An inference request: what the router must know of it, and the body that a backend gets."""

from collections.abc import Callable, Mapping
from typing import Any

import msgspec

from predictor.prompt import LIMIT_FIELDS
from router.config.schema import Limits
from router.http.client import Body
from router.protocols import bodies
from router.protocols.compression import inflate
from router.protocols.endpoints import CHAT, COMPLETIONS, STORED_RESPONSE, Endpoint, Work
from router.protocols.errors import ApiError
from router.protocols.multipart import Form, read_form
from router.protocols.prompts import outline

_MOST_SEQUENCES = 4096
_COMPLETION_DEFAULT_TOKENS = 16
_LONGEST_NAME = 1024
_BYTES_PER_TOKEN = 4
# About a second of speech, which takes about 25 tokens.
_AUDIO_BYTES_PER_TOKEN = 32_000 / 25
_JSON = b"application/json"
# With any of these, an engine may generate for a long time and send nothing.
_WITHHOLDING_FIELDS = "tools", "functions"
# These need the whole prompt computed where the answer is, or say that the client arranges a transfer itself.
_UNSPLIT = "kv_transfer_params", "prompt_logprobs", "echo", "use_beam_search"
# What the router often adds. Where the client has sent none of them, they are appended to its bytes.
_ADDED_FIELDS = frozenset(
    [
        "stream_options",
        "return_token_ids",
        "cache_salt",
        "cache_prompt",
        "priority",
        "request_id",
        "logprobs",
        "kv_transfer_params",
    ]
)


def _count(value: Any, most: int) -> int | None:
    """What is not a sensible count is left for the backend to refuse in its own words."""
    return min(value, most) if type(value) is int and value >= 0 else None


class InferenceRequest:
    """A client's request. The parsed `fields` and the `prompt` are kept only until it has been admitted."""

    def __init__(self, endpoint: Endpoint, body: bytes, fields: dict[str, Any], missing_bytes: int = 0) -> None:
        self.endpoint, self.body, self.fields = endpoint, body, fields
        self.content_type = _JSON
        self.model: str | None = fields.get("model")
        if self.model is not None and not isinstance(self.model, str):
            raise ApiError(400, "invalid_type", "`model` must be a string.", "model")
        self.stream = fields.get("stream") is True and endpoint.work in (Work.GENERATION, Work.OTHER_GENERATION)
        self.user = str(fields.get("user") or "")[:128]
        previous = fields.get("previous_response_id")
        self.previous_response = previous if isinstance(previous, str) else None
        self.max_tokens = self._max_tokens(fields)
        batch = fields.get("prompt") or (None if endpoint.generates else fields.get("input") or fields.get("documents"))
        self.prompts = len(batch) if type(batch) is list and batch and type(batch[0]) is not int else 1
        self.sequences = _count(fields.get("n"), _MOST_SEQUENCES) or 1
        self.sequences *= self.prompts if endpoint.generates else 1
        self.prompt = outline(fields, endpoint.prompt_fields)
        self.prompt_tokens = self.prompt.tokens + missing_bytes / _BYTES_PER_TOKEN
        """An estimate."""
        self.has_media = self.prompt.has_media
        self.may_withhold = any(map(fields.get, _WITHHOLDING_FIELDS)) or fields.get("include_reasoning") is False
        self._form: Form | None = None
        self._changes: dict[str, Any] = {}
        self._names = _ADDED_FIELDS.intersection(fields)
        self.asks_for_logprobs = bool(fields.get("logprobs"))
        self.may_split = endpoint in (CHAT, COMPLETIONS) and self.sequences == 1 and not any(map(fields.get, _UNSPLIT))
        self.hides_usage = self.can_carry_ids = False
        if self.stream and endpoint in (CHAT, COMPLETIONS):
            self._ask_for_usage(fields.get("stream_options"))
            self.can_carry_ids = self.sequences == 1 and not fields.get("return_token_ids")

    @classmethod
    def read(
        cls,
        endpoint: Endpoint,
        body: bytes,
        headers: Mapping[bytes, bytes],
        limits: Limits,
        reserve: Callable[[int], bool] = lambda size: True,
    ) -> "InferenceRequest":
        """From the bytes of an HTTP request. It may run in a thread. `reserve` is asked for memory to decompress in."""
        if encoding := headers.get(b"content-encoding"):
            body = inflate(body, encoding, limits.max_body_bytes, reserve)
        if not endpoint.takes_form:
            body = bodies.as_utf8(body)
            return cls(endpoint, body, *bodies.parse_request(body, limits))
        form = read_form(content_type := headers.get(b"content-type", b""), body)
        model, stream = (body[form.places.get(name, slice(0))][:_LONGEST_NAME] for name in (b"model", b"stream"))
        fields = {"model": model.decode(errors="replace") or None, "stream": stream.lower() in (b"true", b"1")}
        request = cls(endpoint, body, fields)
        request._form, request.content_type, request.has_media = form, content_type, True
        request.prompt_tokens = min(len(body) / _AUDIO_BYTES_PER_TOKEN, 1500)
        return request

    @classmethod
    def about_response(cls, response_id: str) -> "InferenceRequest":
        """For the routes that read, cancel or delete a stored response. They have no body."""
        return cls(STORED_RESPONSE, b"", {"previous_response_id": response_id})

    def _max_tokens(self, fields: dict[str, Any]) -> int | None:
        if not self.endpoint.generates:
            return None if self.endpoint.work is Work.OTHER_GENERATION else 0
        for name in LIMIT_FIELDS:
            if fields.get(name) is not None:
                return _count(fields[name], 2**31)
        return _COMPLETION_DEFAULT_TOKENS if self.endpoint is COMPLETIONS and "max_tokens" not in fields else None

    def _ask_for_usage(self, options: object) -> None:
        """Metering needs the final counts. A client that did not ask for them does not get them."""
        if options is None or (isinstance(options, dict) and not any(options.values())):
            self._changes["stream_options"] = {**(options or {}), "include_usage": True}
            self.hides_usage = True

    def set_field(self, name: str, value: object) -> None:
        """For every backend that gets this request."""
        self._changes[name] = value

    def forget_fields(self) -> None:
        self.fields = {}
        self.prompt.segments.clear()

    def all_fields(self) -> dict[str, Any]:
        """Parsed afresh, whole, and with the router's changes."""
        fields: dict[str, Any] = bodies.loads(self.body)
        return fields | self._changes

    def body_for(self, model: str, extras: Mapping[str, Any]) -> Body:
        """With `extras`, the fields that only this backend's engine gets."""
        renamed, changes = model != self.model, {**self._changes, **extras}
        if not self.body or not (renamed or changes):
            return (self.body,)
        if self._form is not None:
            return (self._form.with_field(self.body, b"model", model.encode()) if renamed else self.body,)
        if renamed or not (self._names.isdisjoint(changes) and _ADDED_FIELDS.issuperset(changes)):
            return (bodies.with_fields(self.body, changes | {"model": model}),)
        return memoryview(self.body)[: self.body.rindex(b"}")], b"," + msgspec.json.encode(changes)[1:]
