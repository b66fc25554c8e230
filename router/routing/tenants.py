"""Who is calling, and how much they may ask."""

import binascii
import hashlib
import hmac
import time
from collections.abc import Sequence
from math import inf

from router.config.schema import ApiKey
from router.http.exchange import Exchange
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

    def spend(self, amount: float, own: bool = True) -> None:
        self.spent += amount * own
        now = time.monotonic()
        refill = inf if self.per_minute is None else (now - self._at) * self.per_minute / 60
        self._used, self._at = max(max(self._used - refill, 0.0) + amount, 0.0), now


class Tenant:
    def __init__(self, name: str = "") -> None:
        self.name = name
        self.service_class: str | None = None
        self.admin = False
        self.requests = TokenBucket(None)
        self.tokens = TokenBucket(None)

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


class KeyRing:
    def __init__(self) -> None:
        self.callers: dict[bytes, tuple[bytes, Tenant]] = {}
        """By the key's digest."""
        self._anyone = Tenant()

    def configure(self, keys: Sequence[ApiKey]) -> None:
        """A key that stays keeps what it has used."""
        callers = {}
        for number, key in enumerate(keys, 1):
            digest = hashlib.sha256(key.key.encode()).digest()
            caller = self.callers.get(digest, (b"", Tenant()))[1]
            caller.name, caller.service_class, caller.admin = (
                key.name or f"key-{number}",
                key.service_class,
                key.admin,
            )
            caller.requests.per_minute, caller.tokens.per_minute = (key.requests_per_minute, key.tokens_per_minute)
            callers[digest] = key.key.encode(), caller
        self.callers = callers

    def identify(self, exchange: Exchange) -> Tenant:
        if not self.callers:
            return self._anyone
        offered = _offered_keys(exchange)
        for key in offered:
            # Looking up a digest reveals nothing of a key through its timing.
            found = self.callers.get(hashlib.sha256(key).digest())
            if found is not None and hmac.compare_digest(found[0], key):
                return found[1]
        message = "The API key is not valid." if offered else "Send an API key as `Authorization: Bearer KEY`."
        raise ApiError(401, "invalid_api_key", message)


def _offered_keys(exchange: Exchange) -> list[bytes]:
    scheme, _, credentials = exchange.headers.get(b"authorization", b"").partition(b" ")
    keys = [exchange.headers.get(b"x-api-key", b"")]
    if scheme.lower() == b"bearer":
        keys.append(credentials.strip())
    # A browser resends a password by itself, for any site that asks, so a password can only read.
    elif scheme.lower() == b"basic" and exchange.method == b"GET":
        try:
            keys.append(binascii.a2b_base64(credentials).partition(b":")[2])
        except binascii.Error:
            keys.append(credentials)
    return [key for key in keys if key]
