"""A request's body: parsing it within limits, and changing a few of its fields."""

import json
from typing import Any

import msgspec
import numpy as np

from router.config.schema import Limits
from router.protocols.errors import ApiError
from router.protocols.truncation import truncate_long_strings

_SHALLOW_BYTES = 4096
_LARGEST_WHOLE_BYTES = 1 << 20
_LARGEST_QUICK_BYTES = 512 << 10
_MOST_QUICK_VALUES = 20_000
_UNREADABLE = msgspec.DecodeError, UnicodeDecodeError

_decode = msgspec.json.Decoder().decode
_decode_fields = msgspec.json.Decoder(dict[str, msgspec.Raw]).decode
_encode = msgspec.json.Encoder().encode


def as_utf8(body: bytes) -> bytes:
    """vLLM also takes UTF-16, UTF-32 and a byte-order mark."""
    if body.startswith(b'{"') or (encoding := json.detect_encoding(body)) == "utf-8":
        return body
    try:
        return body.decode(encoding).encode()
    except UnicodeDecodeError:
        return body


def loads(body: bytes) -> Any:
    """Python's own parser, which vLLM uses, also takes NaN, 1e999 and half a surrogate pair. It is slower."""
    try:
        return _decode(body)
    except _UNREADABLE:
        return json.loads(body)


def dumps(value: object) -> bytes:
    """The inverse of `loads`."""
    return json.dumps(value).encode()


def with_fields(body: bytes, changes: dict[str, Any]) -> bytes:
    """The other fields keep their bytes and their order."""
    try:
        return _encode(_decode_fields(body) | changes)
    except (*_UNREADABLE, UnicodeEncodeError):
        return dumps(json.loads(body) | changes)


def is_quick_to_parse(body: bytes) -> bool:
    """Whether it takes no more than a few milliseconds."""
    if len(body) < 2 * _MOST_QUICK_VALUES:
        return True
    if len(body) > _LARGEST_QUICK_BYTES:
        return False
    # Ten times as fast as `bytes.count`.
    return int(np.count_nonzero(np.frombuffer(body, np.uint8) == ord(","))) <= _MOST_QUICK_VALUES


def parse_object(body: bytes, limits: Limits) -> dict[str, Any]:
    try:
        fields: dict[str, Any] | None = loads(body)
    except ValueError as error:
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
    if len(body) <= min(_LARGEST_WHOLE_BYTES, limits.max_json_values):
        return parse_object(body, limits), 0
    # What is wrong inside the middle of a long string is left for the backend to find.
    shortened, missing_bytes = truncate_long_strings(body, limits.max_json_values)
    return parse_object(shortened, limits), missing_bytes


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
