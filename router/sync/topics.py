"""The things that replicas tell each other, and how each is kept in Redis."""

import contextlib
import logging
import os
import socket
import time
from collections.abc import Container, Iterable, Iterator
from typing import Any, Protocol

import msgspec

from router.pool.overrides import Override, Overrides
from router.routing.affinity import Holder, ResponseAffinity
from router.routing.tenants import Tenants
from router.routing.token_bucket import TokenBucket
from router.routing.usage import Row, RowKey, UsageLedger, Used
from router.scheduling.jobs import PeerLoad
from router.scheduling.scheduler import Scheduler
from router.scheduling.state.sessions import SessionNews

_RESPONSES_KEPT = 100_000
_USAGE_NEWS_KEPT = 10_000
_SESSION_NEWS_KEPT = 200
_MOST_READ_AT_ONCE = 2000

_encode = msgspec.json.encode
_log = logging.getLogger(__name__)


class Topic(Protocol):
    """One part of the exchange."""

    def send(self, transaction: Any, afresh: bool) -> None:
        """Queue its commands. `afresh` after a gap, when Redis may have come back empty."""

    def receive(self, replies: list[Any]) -> None:
        """With the replies to those commands. It is not called if they failed."""


class _Stream:
    """A Redis stream, read from where the last reading ended."""

    def __init__(self, key: str, kept: int) -> None:
        self.key, self.kept, self.last_id = key, kept, b"0"

    def add(self, transaction: Any, fields: dict[Any, Any]) -> None:
        transaction.xadd(self.key, fields, maxlen=self.kept)

    def read(self, transaction: Any) -> None:
        transaction.xread({self.key: self.last_id}, count=_MOST_READ_AT_ONCE)

    def fields(self, reply: Any) -> Iterator[tuple[bytes, bytes]]:
        for _, entries in reply or ():
            for self.last_id, fields in entries:
                yield from fields.items()


class _Heartbeat(msgspec.Struct):
    beat: int
    loads: dict[str, PeerLoad]
    spent: dict[str, float]


class Heartbeats:
    """Each router's load on each backend, and what it has spent of each key's limits."""

    def __init__(self, prefix: str, scheduler: Scheduler, tenants: Tenants, expiry_s: float) -> None:
        self.key, self.id = prefix + "heartbeats", f"{socket.gethostname()}-{os.urandom(6).hex()}".encode()
        self.peers: dict[bytes, tuple[_Heartbeat, float]] = {}
        """The last heartbeat of each live peer, and when it came."""
        self._backends, self._tenants, self._expiry_s = scheduler.backends, tenants, expiry_s
        self._beat = 0
        self._silent: list[bytes] = []

    def _buckets(self) -> dict[str, TokenBucket]:
        return {
            f"{digest.hex()[:16]}:{unit}": bucket
            for digest, tenant in self._tenants.by_digest.items()
            for unit, bucket in (("requests", tenant.requests), ("tokens", tenant.tokens))
            if bucket.per_minute
        }

    def send(self, transaction: Any, afresh: bool) -> None:
        self._beat += 1
        spent = {name: bucket.spent for name, bucket in self._buckets().items()}
        transaction.hset(self.key, mapping={self.id: _encode(_Heartbeat(self._beat, self._backends.own_load(), spent))})
        if self._silent:
            transaction.hdel(self.key, *self._silent)
        transaction.hgetall(self.key)

    def receive(self, replies: list[Any]) -> None:
        buckets = self._buckets()
        for peer, data in replies[-1].items():
            if peer != self.id:
                with contextlib.suppress(msgspec.DecodeError):
                    self._hear(peer, msgspec.json.decode(data, type=_Heartbeat), buckets)
        self._silent = self.expire(present=replies[-1])

    def _hear(self, peer: bytes, heartbeat: _Heartbeat, buckets: dict[str, TokenBucket]) -> None:
        before, now = self.peers.get(peer, (None, 0.0))[0], time.monotonic()
        if before is not None and before.beat == heartbeat.beat:
            return
        self.peers[peer] = heartbeat, now
        self._backends.set_peer_load(peer.decode(), heartbeat.loads, now)
        for name, spent in before.spent.items() if before else ():
            if name in buckets:
                buckets[name].spend(heartbeat.spent.get(name, spent) - spent, own=False)

    def expire(self, present: Container[bytes] | None = None) -> list[bytes]:
        now = time.monotonic()
        gone = [
            peer
            for peer, (_, heard_at) in self.peers.items()
            if now - heard_at > self._expiry_s or (present is not None and peer not in present)
        ]
        for peer in gone:
            del self.peers[peer]
            self._backends.set_peer_load(peer.decode(), None, now)
        return gone


class OverridesTopic:
    """What administrators have said of backends: a hash by name."""

    def __init__(self, prefix: str, overrides: Overrides) -> None:
        self._key, self._overrides = prefix + "overrides", overrides
        self._stored: dict[bytes, bytes] = {}
        self._sent = 0

    def send(self, transaction: Any, afresh: bool) -> None:
        for name, override in self._overrides.by_name.items() if afresh else ():
            transaction.hsetnx(self._key, name, _encode(override))
        for name, override in self._overrides.unshared:
            transaction.hset(self._key, mapping={name: _encode(override)})
        self._sent = len(self._overrides.unshared)
        transaction.hgetall(self._key)

    def receive(self, replies: list[Any]) -> None:
        for _ in range(self._sent):
            self._overrides.unshared.popleft()
        if replies[-1] == self._stored or self._overrides.unshared:
            return
        self._stored = replies[-1]
        try:
            self._overrides.replace({n.decode(): msgspec.json.decode(o, type=Override) for n, o in replies[-1].items()})
        except (msgspec.DecodeError, OSError) as error:
            _log.warning("a change of the pool in Redis cannot be applied here: %s", error)


class ResponsesTopic:
    """Who holds and who owns each stored response. Release 0.1 reads and writes only the first stream."""

    def __init__(self, prefix: str, affinity: ResponseAffinity) -> None:
        self._backends = _Stream(prefix + "owners", _RESPONSES_KEPT)
        self._holders = _Stream(prefix + "holders", _RESPONSES_KEPT)
        self._affinity = affinity
        self._sent = 0

    def send(self, transaction: Any, afresh: bool) -> None:
        for response_id, holder in self._affinity.unshared:
            self._backends.add(transaction, {response_id: holder.backend})
            self._holders.add(transaction, {response_id: _encode(holder)})
        self._sent = len(self._affinity.unshared)
        self._holders.read(transaction)
        self._backends.read(transaction)

    def receive(self, replies: list[Any]) -> None:
        affinity = self._affinity
        for _ in range(self._sent):
            affinity.unshared.popleft()
        for response_id, holder in self._holders.fields(replies[-2]):
            with contextlib.suppress(msgspec.DecodeError):
                affinity.remember(response_id.decode(), msgspec.json.decode(holder, type=Holder), own=False)
        # Both are written in one transaction, so a response that has no tenant by now comes from release 0.1.
        for response_id, backend in self._backends.fields(replies[-1]):
            affinity.remember(response_id.decode(), Holder(backend.decode()), own=False)


class SessionsTopic:
    """Where each session's turns start and end, so that any replica can send the next one after them."""

    def __init__(self, prefix: str, scheduler: Scheduler) -> None:
        self._news, self._id = _Stream(prefix + "sessions", _SESSION_NEWS_KEPT), os.urandom(6)
        self._caches = scheduler.backends.caches
        self._unshared = self._caches.sessions.share()

    def send(self, transaction: Any, afresh: bool) -> None:
        # News that is lost costs one turn its cache, so it is not sent twice.
        if self._unshared:
            self._news.add(transaction, {self._id: _encode(list(self._unshared))})
            self._unshared.clear()
        self._news.read(transaction)

    def receive(self, replies: list[Any]) -> None:
        for sender, data in self._news.fields(replies[-1]):
            with contextlib.suppress(msgspec.DecodeError):
                for news in msgspec.json.decode(data, type=list[SessionNews]) if sender != self._id else ():
                    self._caches.hear(news, time.monotonic())


class UsageTopic:
    """The ledger: a hash of all rows for a router that starts, and a stream of the changes for those that run."""

    def __init__(self, prefix: str, ledger: UsageLedger) -> None:
        self._key, self._news = prefix + "usage", _Stream(prefix + "usage-news", _USAGE_NEWS_KEPT)
        self._ledger = ledger
        self._afresh = False
        self._sent: set[RowKey] = set()
        self._expired: list[bytes] = []

    def send(self, transaction: Any, afresh: bool) -> None:
        ledger, self._afresh = self._ledger, afresh
        self._sent, ledger.unshared = self._sent | ledger.unshared, set()
        if changed := {_encode(key): _encode(ledger.rows[key]) for key in self._sent if key in ledger.rows}:
            transaction.hset(self._key, mapping=changed)
            self._news.add(transaction, changed)
        if self._expired:
            transaction.hdel(self._key, *self._expired)
        if afresh:
            for key, used in ledger.rows.items():
                transaction.hsetnx(self._key, _encode(key), _encode(used))
            transaction.hgetall(self._key)
        self._news.read(transaction)

    def receive(self, replies: list[Any]) -> None:
        self._sent, self._expired = set(), []
        if self._afresh:
            self._ledger.merge(rows := list(_rows(replies[-2].items())))
            self._expired = [_encode(key) for key, _ in rows if key.day < self._ledger.oldest_day]
        self._ledger.merge(_rows(self._news.fields(replies[-1])))


def _rows(fields: Iterable[tuple[bytes, bytes]]) -> Iterator[Row]:
    for key, used in fields:
        with contextlib.suppress(msgspec.DecodeError):
            yield msgspec.json.decode(key, type=RowKey), msgspec.json.decode(used, type=Used)
