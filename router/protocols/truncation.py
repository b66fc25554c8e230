"""Shortening the long strings of a JSON text, so that reading a huge request does not hold up the loop.

Decoding is one call that keeps the interpreter to itself. Searching for quotes is many short ones.
"""

from collections.abc import Iterable

import msgspec

_HEAD_BYTES = 128 << 10
_TAIL_BYTES = 2 << 10
_BACKSLASH = ord("\\")
# Enough to step over a pair of escaped surrogates.
_CUTS_TRIED = 13


def truncate_long_strings(body: bytes) -> tuple[bytes, int]:
    """The text without the middles of its long strings, and how many bytes of prose, not media, that left out."""
    kept, kept_to, prose_bytes, end = [], 0, 0, -1
    while (start := body.find(b'"', end + 1)) >= 0 and (end := _closing_quote(body, start)) >= 0:
        if end - start > 2 * _HEAD_BYTES:
            head = _whole(body[start + 1 : start + _HEAD_BYTES + cut] for cut in range(_CUTS_TRIED))
            tail = _whole(body[end - _TAIL_BYTES + cut : end] for cut in range(_CUTS_TRIED))
            kept += [body[kept_to : start + 1], head, tail]
            kept_to = end
            is_media = b";base64," in head[:100] or b'"data"' in body[max(start - 10, 0) : start]
            prose_bytes += 0 if is_media else end - start - len(head) - len(tail)
    return b"".join([*kept, body[kept_to:]]), prose_bytes


def _closing_quote(body: bytes, at: int) -> int:
    while (at := body.find(b'"', at + 1)) >= 0:
        before = at - 1
        while body[before] == _BACKSLASH:
            before -= 1
        if (at - before) % 2:
            break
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
