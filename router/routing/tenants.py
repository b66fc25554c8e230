"""Who is calling, and how much they may ask."""

import hashlib
import hmac
import time
from collections.abc import Sequence
from math import inf

from router.config.schema import ApiKey
from router.protocols.errors import ApiError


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


class Tenant:
    """The holder of one API key."""

    def __init__(self, name: str = "") -> None:
        self.name = name
        self.service_class: str | None = None
        self.admin = False
        self.requests = TokenBucket(None)
        self.tokens = TokenBucket(None)

    def limit_headers(self) -> bytes:
        return self.requests.headers(b"requests") + self.tokens.headers(b"tokens")

    def admit(self, prompt_tokens: int) -> None:
        """Charges the request and its prompt. The answer is charged when it is known."""
        if not self.name:
            return
        for unit, allowance in ("requests", self.requests), ("tokens", self.tokens):
            if wait_s := allowance.wait_s():
                message = f"The key {self.name!r} is over its limit of {allowance.per_minute} {unit} a minute."
                raise ApiError(429, "rate_limit_exceeded", message, retry_after_s=wait_s)
        self.requests.spend(1)
        self.tokens.spend(prompt_tokens)


class Tenants:
    """The configured keys. With none, everyone is the same nameless tenant."""

    def __init__(self) -> None:
        self.by_digest: dict[bytes, tuple[bytes, Tenant]] = {}
        self._anyone = Tenant()

    def configure(self, keys: Sequence[ApiKey]) -> None:
        """A key that stays keeps what it has used."""
        by_digest = {}
        for number, key in enumerate(keys, 1):
            digest = hashlib.sha256(key.key.encode()).digest()
            tenant = self.by_digest.get(digest, (b"", Tenant()))[1]
            tenant.name, tenant.service_class, tenant.admin = (
                key.name or f"key-{number}",
                key.service_class,
                key.admin,
            )
            tenant.requests.per_minute, tenant.tokens.per_minute = (key.requests_per_minute, key.tokens_per_minute)
            by_digest[digest] = key.key.encode(), tenant
        self.by_digest = by_digest

    def identify(self, offered: Sequence[bytes]) -> Tenant:
        if not self.by_digest:
            return self._anyone
        for key in offered:
            # Looking up a digest reveals nothing of a key through its timing.
            found = self.by_digest.get(hashlib.sha256(key).digest())
            if found is not None and hmac.compare_digest(found[0], key):
                return found[1]
        message = "The API key is not valid." if offered else "Send an API key as `Authorization: Bearer KEY`."
        raise ApiError(401, "invalid_api_key", message)
