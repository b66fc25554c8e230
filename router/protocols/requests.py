"""An inference request: what the router must know of it, and the body that a backend gets."""

import zlib
from typing import Any

import msgspec

from predictor.prompt import LIMIT_FIELDS
from router.config.schema import Limits
from router.protocols.endpoints import CHAT, COMPLETIONS, Endpoint
from router.protocols.errors import ApiError
from router.protocols.truncation import abridge

_BYTES_PER_TOKEN = 4.0
_IMAGE_BYTES = 2400
_MOST_SEQUENCES = 4096
_COMPLETION_DEFAULT_TOKENS = 16
_USAGE_OPTION = b',"stream_options":{"include_usage":true}}'
_SHALLOW_BYTES = 4096
_LARGEST_WHOLE_BYTES = 1 << 20

_decode = msgspec.json.Decoder().decode
_decode_fields = msgspec.json.Decoder(dict[str, msgspec.Raw]).decode
_encode = msgspec.json.Encoder().encode


def inflate(body: bytes, encoding: bytes, most_bytes: int) -> bytes:
    encoding = encoding.strip().lower()
    if encoding in (b"", b"identity"):
        return body
    if encoding not in (b"gzip", b"x-gzip", b"deflate"):
        raise ApiError(415, "unsupported_encoding", "The Content-Encoding must be gzip or deflate.")
    # Some clients send deflate without its zlib header.
    bare = encoding == b"deflate" and int.from_bytes(body[:2]) % 31 != 0
    inflated = bytearray()
    while body:
        inflater = zlib.decompressobj(-zlib.MAX_WBITS if bare else zlib.MAX_WBITS | 32)
        try:
            inflated += inflater.decompress(body, most_bytes + 1 - len(inflated))
        except zlib.error as error:
            raise ApiError(400, "invalid_body", f"The body cannot be decompressed: {error}.") from None
        if len(inflated) > most_bytes:
            raise ApiError(413, "body_too_large", f"The body exceeds {most_bytes} bytes once decompressed.")
        if not inflater.eof:
            raise ApiError(400, "invalid_body", "The compressed body is cut short.")
        body = inflater.unused_data
    return bytes(inflated)


def parse_object(body: bytes, limits: Limits) -> dict[str, Any]:
    try:
        fields: dict[str, Any] | None = _decode(body)
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        raise ApiError(400, "invalid_json", f"The body is not valid JSON: {error}.") from None
    except RecursionError:
        fields = None
    else:
        if not isinstance(fields, dict):
            raise ApiError(400, "invalid_json", "The body must be a JSON object.")
    few_brackets = len(body) < _SHALLOW_BYTES and body.count(b"[") + body.count(b"{") <= limits.max_json_depth
    if fields is None or not (few_brackets or _within_depth(fields, limits.max_json_depth)):
        raise ApiError(400, "invalid_json", f"The JSON is nested more than {limits.max_json_depth} levels deep.")
    return fields


def parse_request(body: bytes, limits: Limits) -> tuple[dict[str, Any], int]:
    """The fields, with any huge strings shortened, and the bytes of prose that are missing from them."""
    if len(body) < _LARGEST_WHOLE_BYTES:
        return parse_object(body, limits), 0
    try:
        _decode_fields(body)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError):
        return parse_object(body, limits), 0
    abridged, missing_bytes = abridge(body)
    return parse_object(abridged, limits), missing_bytes


def _within_depth(value: Any, depth: int) -> bool:
    level = [value]
    for _ in range(depth):
        level = [
            child
            for parent in level
            for child in (parent.values() if type(parent) is dict else parent)
            if type(child) in (dict, list)
        ]
        if not level:
            return True
    return False


def _count(value: Any, most: int) -> int | None:
    """What is not a sensible count is left for the backend to refuse in its own words."""
    return min(value, most) if type(value) is int and value >= 0 else None


class InferenceRequest:
    __slots__ = (
        "body",
        "endpoint",
        "hides_usage",
        "max_tokens",
        "model",
        "previous_response",
        "prompt_tokens",
        "prompts",
        "sequences",
        "stream",
        "user",
    )

    def __init__(self, endpoint: Endpoint, body: bytes, fields: dict[str, Any]) -> None:
        self.endpoint, self.body = endpoint, body
        self.model: str | None = fields.get("model")
        if self.model is not None and not isinstance(self.model, str):
            raise ApiError(400, "invalid_type", "`model` must be a string.", "model")
        self.stream = fields.get("stream") is True and endpoint.generates
        self.user = str(fields.get("user") or "")[:128]
        previous = fields.get("previous_response_id")
        self.previous_response = previous if isinstance(previous, str) else None
        self.max_tokens: int | None = 0
        if endpoint.generates:
            self.max_tokens = _COMPLETION_DEFAULT_TOKENS if endpoint is COMPLETIONS else None
            for name in reversed(LIMIT_FIELDS):
                if fields.get(name) is not None or (endpoint is COMPLETIONS and name in fields):
                    self.max_tokens = _count(fields[name], 2**31)
        batch = fields.get("prompt") or (None if endpoint.generates else fields.get("input") or fields.get("documents"))
        self.prompts = len(batch) if type(batch) is list and batch and type(batch[0]) is not int else 1
        self.sequences = _count(fields.get("n"), _MOST_SEQUENCES) or 1
        self.sequences *= self.prompts if endpoint.generates else 1
        self.prompt_tokens = 0.0
        self.hides_usage = False
        if self.stream and endpoint in (CHAT, COMPLETIONS):
            self._ask_for_usage(fields)

    def _ask_for_usage(self, fields: dict[str, Any]) -> None:
        """Metering needs the final counts. A client that did not ask for them does not get them."""
        options = fields.get("stream_options")
        if "stream_options" not in fields:
            self.body = b"".join((memoryview(self.body)[: self.body.rindex(b"}")], _USAGE_OPTION))
        elif options is None or (isinstance(options, dict) and not any(options.values())):
            self.body = self.edited(stream_options={**(options or {}), "include_usage": True})
        else:
            return
        self.hides_usage = True

    def measure_prompt(self, fields: dict[str, Any], missing_bytes: int = 0) -> bytes:
        """Estimates `prompt_tokens`, and gives the prompt as bytes that begin alike when prompts do."""
        parts = [fields[name] for name in self.endpoint.prompt_fields if name in fields]
        prompt = _encode(parts)
        size, at = len(prompt) + missing_bytes, 0
        while (at := prompt.find(b";base64,", at) + 1) > 0:
            end = prompt.find(b'"', at)
            size, at = size - max(end - at - _IMAGE_BYTES, 0), end
        ids = parts[-1] if parts and type(parts[-1]) is list else []
        if ids and (type(ids[0]) is int or (type(ids[0]) is list and ids[0] and type(ids[0][0]) is int)):
            self.prompt_tokens = prompt.count(b",") + 1
        else:
            self.prompt_tokens = size / _BYTES_PER_TOKEN if parts else 0
        return prompt

    def edited(self, **changes: Any) -> bytes:
        """The body with some fields changed. The others keep their bytes and their order."""
        return _encode(_decode_fields(self.body) | changes)

    def body_for(self, model: str) -> bytes:
        return self.body if model == self.model or not self.body else self.edited(model=model)
