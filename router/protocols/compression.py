"""Decompressing a request's body, in time and memory that grow only in proportion to it."""

import zlib
from collections.abc import Callable

from router.protocols.errors import ApiError, out_of_memory

_MOST_MEMBERS = 1000
_INPUT_BYTES = 16 << 10
_OUTPUT_BYTES = 1 << 20


def inflate(body: bytes, encoding: bytes, most_bytes: int, reserve: Callable[[int], bool]) -> bytes:
    """`reserve` is asked for the memory as the body grows."""
    encoding = encoding.strip().lower()
    if encoding in (b"", b"identity"):
        return body
    if encoding not in (b"gzip", b"x-gzip", b"deflate"):
        raise ApiError(415, "unsupported_encoding", "The Content-Encoding must be gzip or deflate.")
    # Some clients send deflate without its zlib header.
    is_bare = encoding == b"deflate" and int.from_bytes(body[:2]) % 31 != 0
    parts, size, at = [], 0, 0
    for _ in range(_MOST_MEMBERS):
        inflater = zlib.decompressobj(-zlib.MAX_WBITS if is_bare else zlib.MAX_WBITS | 32)
        while not inflater.eof:
            if not (data := inflater.unconsumed_tail):
                data = body[at : at + _INPUT_BYTES]
                at += len(data)
            try:
                parts.append(inflater.decompress(data, _OUTPUT_BYTES))
            except zlib.error as error:
                raise ApiError(400, "invalid_body", f"The body cannot be decompressed: {error}.") from None
            if not (data or parts[-1] or inflater.eof):
                raise ApiError(400, "invalid_body", "The compressed body is cut short.")
            if (size := size + len(parts[-1])) > most_bytes:
                raise ApiError(413, "body_too_large", f"The body exceeds {most_bytes} bytes once decompressed.")
            if not reserve(size + len(body)):
                raise out_of_memory()
        if (at := at - len(inflater.unused_data)) == len(body):
            return b"".join(parts)
    raise ApiError(400, "invalid_body", f"The compressed body has more than {_MOST_MEMBERS} members.")
