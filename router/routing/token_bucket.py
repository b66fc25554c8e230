"""A limit on how much may be used in a minute."""

import time
from math import inf


class TokenBucket:
    """A bucket that holds a minute's worth and refills evenly. It may be overdrawn."""

    def __init__(self, per_minute: int | None) -> None:
        self.per_minute = per_minute
        self.spent = 0.0
        """By this router since it started, which is what replicas tell each other."""
        self._used = 0.0
        self._at = time.monotonic()

    def wait_s(self) -> float:
        """Until there is at least one in the bucket."""
        if self.per_minute is None:
            return 0.0
        self.spend(0.0)
        return max(self._used + 1 - self.per_minute, 0.0) * 60 / self.per_minute

    def headers(self, unit: bytes) -> bytes:
        """OpenAI's `x-ratelimit-*`, if there is a limit."""
        if self.per_minute is None:
            return b""
        self.spend(0.0)
        values = {
            b"limit": b"%d" % self.per_minute,
            b"remaining": b"%d" % max(self.per_minute - self._used, 0),
            b"reset": b"%.3fs" % (self._used * 60 / self.per_minute),
        }
        return b"".join(b"x-ratelimit-%b-%b: %b\r\n" % (name, unit, value) for name, value in values.items())

    def spend(self, amount: float, own: bool = True) -> None:
        self.spent += amount * own
        now = time.monotonic()
        refill = inf if self.per_minute is None else (now - self._at) * self.per_minute / 60
        self._used, self._at = max(max(self._used - refill, 0.0) + amount, 0.0), now
