"""What the HTTP server accepts. These are part of the configuration's `limits`."""

from typing import Annotated

from msgspec import Meta, Struct

Count = Annotated[int, Meta(ge=1)]
Seconds = Annotated[float, Meta(gt=0, le=1e6)]


class ServerLimits(Struct, frozen=True, forbid_unknown_fields=True, kw_only=True):
    """Sizes and timeouts for what clients send and read."""

    max_body_bytes: Count = 64 << 20
    max_buffered_bytes: Count = 256 << 20
    max_header_bytes: Count = 64 << 10
    read_timeout_s: Seconds = 20.0
    send_timeout_s: Seconds = 300.0
    idle_timeout_s: Seconds = 75.0
