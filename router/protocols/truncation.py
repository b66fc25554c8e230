"""Sizing up a large JSON text and shortening its long strings, so that parsing it is quick and takes little memory.

Parsing is one call that keeps the interpreter to itself. This is many short ones, between which streams can flow.
"""

import re
from collections.abc import Iterable

import msgspec

from router.protocols.errors import ApiError

_HEAD_BYTES = 128 << 10
_TAIL_BYTES = 2 << 10
_SLICE_BYTES = 256 << 10
# Enough to step over a pair of escaped surrogates.
_CUTS_TRIED = 13
_STRING_BODY = re.compile(rb'(?s)(?:[^"\\]++|\\.)*+')
_QUOTE, _BACKSLASH = b'"\\'


def truncate_long_strings(body: bytes, most_values: int) -> tuple[bytes, int]:
    """The text without the middles of its long strings, and how many bytes of prose, not media, that left out."""
    kept, kept_to, prose_bytes, values, at = [], 0, 0, 0, 0
    while at < len(body):
        start = body.find(b'"', at, at + _SLICE_BYTES)
        between = body[at : at + _SLICE_BYTES if start < 0 else start]
        # Every value but the outermost follows one of these. A string counts even where nothing valid precedes it.
        values += between.count(b",") + between.count(b"[") + between.count(b"{") or not between.strip()
        if values > most_values:
            raise ApiError(413, "too_many_values", f"The JSON has more than {most_values} values.")
        if start < 0:
            at += len(between)
            continue
        end = _closing_quote(body, start)
        if end - start > 2 * _HEAD_BYTES and end < len(body):
            head = _whole(body[start + 1 : start + _HEAD_BYTES + cut] for cut in range(_CUTS_TRIED))
            tail = _whole(body[end - _TAIL_BYTES + cut : end] for cut in range(_CUTS_TRIED))
            kept += [body[kept_to : start + 1], head, tail]
            kept_to = end
            is_media = b";base64," in head[:100] or b'"data"' in body[max(start - 10, 0) : start]
            prose_bytes += 0 if is_media else end - start - len(head) - len(tail)
        at = end + 1
    return b"".join([*kept, body[kept_to:]]), prose_bytes


def _closing_quote(body: bytes, start: int) -> int:
    """The end of the text if there is none."""
    if (end := body.find(b'"', start + 1)) < 0:
        return len(body)
    if body[end - 1] != _BACKSLASH:
        return end
    at = start + 1
    while at < len(body) and body[at] != _QUOTE:
        match = _STRING_BODY.match(body, at, at + _SLICE_BYTES)
        at = match.end() if match and match.end() > at else len(body)
    return at


def _whole(pieces: Iterable[bytes]) -> bytes:
    """The first that does not begin or end inside a character or an escape."""
    for piece in pieces:
        try:
            msgspec.json.decode(b'"%b"' % piece)
        except (msgspec.DecodeError, UnicodeDecodeError):
            continue
        return piece
    return b""
