"""The API keys that an HTTP request offers."""

import binascii
from collections.abc import Mapping


def offered_keys(headers: Mapping[bytes, bytes], method: bytes) -> list[bytes]:
    scheme, _, credentials = headers.get(b"authorization", b"").partition(b" ")
    keys = [headers.get(b"x-api-key", b"")]
    if scheme.lower() == b"bearer":
        keys.append(credentials.strip())
    # A browser resends a password by itself, for any site that asks, so a password can only read.
    elif scheme.lower() == b"basic" and method == b"GET":
        try:
            keys.append(binascii.a2b_base64(credentials).partition(b":")[2])
        except binascii.Error:
            keys.append(credentials)
    return [key for key in keys if key]
