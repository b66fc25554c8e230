"""Who is calling, what they may ask for, and how much."""

import hashlib
import hmac
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from router.config.schema import ApiKey
from router.protocols.errors import ApiError
from router.routing.token_bucket import TokenBucket
from router.routing.usage import UsageLedger

_UNRESTRICTED = ApiKey(key="unused")


class Quota(NamedTuple):
    """One limit of a key, and how much of it is used."""

    unit: str
    """`tokens` or `cost`."""
    period: str
    """`day` or `month`."""
    limit: float
    used: float
    resets_in_s: float


class Tenant:
    """The holder of one API key. Without keys, everyone is the one tenant that has no name."""

    def __init__(self, ledger: UsageLedger) -> None:
        self.name = ""
        self.id = ""
        """What its usage and stored responses are kept under. Keys that are given one name share them."""
        self.settings = _UNRESTRICTED
        self.cache_salt = ""
        self.requests = TokenBucket(None)
        self.tokens = TokenBucket(None)
        self._ledger = ledger

    def configure(self, settings: ApiKey, number: int, digest: bytes) -> None:
        self.settings, self.name = settings, settings.name or f"key-{number}"
        # A key's number changes with the order of the file, so it cannot stand for the key.
        self.id = settings.name or f"key-{digest.hex()[:12]}"
        self.cache_salt = hmac.new(settings.key.encode(), b"cache", "sha256").hexdigest() * settings.private_cache
        self.requests.per_minute, self.tokens.per_minute = settings.requests_per_minute, settings.tokens_per_minute

    @property
    def sees_all(self) -> bool:
        return self.settings.admin or not self.id

    def may_see(self, tenant_id: str) -> bool:
        """Whether it may see that tenant's requests and usage."""
        return self.sees_all or tenant_id == self.id

    def quotas(self) -> Iterator[Quota]:
        for (unit, period), limit in self.settings.quotas.items():
            name, resets_in_s = self._ledger.period(period)
            yield Quota(unit, period, limit, getattr(self._ledger.total(self.id, name), unit), resets_in_s)

    def admit(self) -> None:
        """Counts a request, before its body is read. Raises a 429 if a limit is used up."""
        if not self.name:
            return
        for quota in self.quotas():
            if quota.used >= quota.limit:
                message = (
                    f"The key {self.name!r} has used its quota of {quota.limit:g} in {quota.unit} this {quota.period}."
                )
                raise ApiError(429, "insufficient_quota", message, retry_after_s=quota.resets_in_s)
        self._check(self.requests, "requests")
        self._check(self.tokens, "tokens")
        self.requests.spend(1)

    def prepay(self, prompt_tokens: int) -> None:
        """The answer is charged when it is known."""
        if self.name:
            self._check(self.tokens, "tokens")
            self.tokens.spend(prompt_tokens)

    def _check(self, bucket: TokenBucket, unit: str) -> None:
        if wait_s := bucket.wait_s():
            message = f"The key {self.name!r} is over its limit of {bucket.per_minute} {unit} a minute."
            raise ApiError(429, "rate_limit_exceeded", message, retry_after_s=wait_s)

    def limit_headers(self) -> bytes:
        return self.requests.headers(b"requests") + self.tokens.headers(b"tokens")


class Tenants:
    """The configured keys."""

    def __init__(self, ledger: UsageLedger) -> None:
        self.by_digest: dict[bytes, Tenant] = {}
        self._ledger, self._anyone = ledger, Tenant(ledger)

    def configure(self, keys: Sequence[ApiKey]) -> None:
        """A key that stays keeps what it has used."""
        before, self.by_digest = self.by_digest, {}
        for number, key in enumerate(keys, 1):
            digest = hashlib.sha256(key.key.encode()).digest()
            self.by_digest[digest] = before.get(digest) or Tenant(self._ledger)
            self.by_digest[digest].configure(key, number, digest)

    def identify(self, offered: Sequence[bytes]) -> Tenant:
        if not self.by_digest:
            return self._anyone
        for key in offered:
            # Looking up a digest reveals nothing of a key through its timing.
            if tenant := self.by_digest.get(hashlib.sha256(key).digest()):
                return tenant
        message = "The API key is not valid." if offered else "Send an API key as `Authorization: Bearer KEY`."
        raise ApiError(401, "invalid_api_key", message)
