"""Sharing one pool with other routers through Redis or Valkey.

Each router writes its own heartbeat and reads the others' in one round trip, many times a second and never
on a request's path. A heartbeat holds levels and ever-growing counters, so losing one loses nothing. A peer
is alive while its heartbeat changes, which needs no agreement between clocks.
"""

import asyncio
import contextlib
import logging
import os
import random
import socket
import time
from collections.abc import Container
from typing import Any, NamedTuple

import msgspec

from router.config.schema import Replicas
from router.errors import ArgusError
from router.pool.overrides import Override, Overrides
from router.routing.affinity import ResponseAffinity
from router.routing.tenants import Tenants, TokenBucket
from router.scheduling.jobs import PeerLoad
from router.scheduling.scheduler import Scheduler
from router.sync.state import UNREADABLE, LearnedFile
from router.tasks import heed_cancellation

_VERSION = 1
_TIMEOUT_S = 1.0
_RETRY_S = 0.5
_SHARE_LEARNING_S = 5.0
_OWNERS_KEPT = 100_000

_log = logging.getLogger(__name__)


class _Heartbeat(msgspec.Struct):
    beat: int
    loads: dict[str, PeerLoad]
    spent: dict[str, float]


class SharedParts(NamedTuple):
    """What replicas keep in step."""

    scheduler: Scheduler
    tenants: Tenants
    affinity: ResponseAffinity
    overrides: Overrides
    learned: dict[str, LearnedFile]


class Replica:
    """This router's side of the exchange."""

    def __init__(self, settings: Replicas, parts: SharedParts) -> None:
        try:
            from redis import RedisError
            from redis.asyncio import Redis
        except ImportError as error:
            raise ArgusError("`replicas` needs the `redis` extra installed") from error
        self.peers: dict[bytes, tuple[_Heartbeat, float]] = {}
        """The last heartbeat of each live peer, and when it came."""
        self.connected = False
        self._settings, self._parts = settings, parts
        self._errors = RedisError, OSError, TimeoutError
        self._redis = Redis.from_url(settings.redis_url, password=settings.password)
        self._id = f"{socket.gethostname()}-{os.urandom(6).hex()}".encode()
        self._beat = 0
        self._last_owner = b"0"
        self._overrides: dict[bytes, bytes] = {}
        self._share_learning_at = 0.0

    def _key(self, name: str) -> str:
        return f"{self._settings.namespace}:v{_VERSION}:{name}"

    async def run(self) -> None:
        try:
            while True:
                await self._try_exchange()
                heed_cancellation()
                await asyncio.sleep(self._settings.sync_interval_s if self.connected else _RETRY_S)
        finally:
            with contextlib.suppress(*self._errors):
                async with asyncio.timeout(_TIMEOUT_S):
                    await self._redis.hdel(self._key("heartbeats"), self._id)
                    await self._redis.aclose()

    async def _try_exchange(self) -> None:
        try:
            async with asyncio.timeout(_TIMEOUT_S):
                await self._exchange()
                await self._share_learning()
        except self._errors as error:
            if self.connected or self._beat == 1:
                _log.warning("Redis does not answer, so this router works alone until it does: %r", error)
            self.connected = False
            self._expire()
        else:
            if not self.connected:
                _log.info("sharing the pool through Redis")
            self.connected = True

    def _buckets(self) -> dict[str, TokenBucket]:
        tenants = [(digest.hex()[:16], tenant) for digest, (_, tenant) in self._parts.tenants.by_digest.items()]
        both = {f"{key}:{unit}": getattr(tenant, unit) for key, tenant in tenants for unit in ("requests", "tokens")}
        return {name: bucket for name, bucket in both.items() if bucket.per_minute}

    async def _exchange(self) -> None:
        parts, pipeline, buckets = self._parts, self._redis.pipeline(transaction=False), self._buckets()
        self._beat += 1
        own = _Heartbeat(
            self._beat, parts.scheduler.backends.own_load(), {name: one.spent for name, one in buckets.items()}
        )
        pipeline.hset(self._key("heartbeats"), mapping={self._id: msgspec.json.encode(own)})
        owners, changes = list(parts.affinity.unshared), list(parts.overrides.unshared)
        for response_id, backend in owners:
            pipeline.xadd(self._key("owners"), {response_id: backend}, maxlen=_OWNERS_KEPT)
        if not self.connected:
            # Redis may have come back empty.
            for name, override in parts.overrides.by_name.items():
                pipeline.hsetnx(self._key("overrides"), name, msgspec.json.encode(override))
        for name, override in changes:
            pipeline.hset(self._key("overrides"), mapping={name: msgspec.json.encode(override)})
        pipeline.hgetall(self._key("heartbeats"))
        pipeline.hgetall(self._key("overrides"))
        pipeline.xread({self._key("owners"): self._last_owner}, count=500)
        *_, heartbeats, overrides, streams = await pipeline.execute()
        for sent, queue in (owners, parts.affinity.unshared), (changes, parts.overrides.unshared):
            for _ in sent:
                queue.popleft()
        self._hear_owners(streams)
        self._hear_overrides(overrides)
        for peer, data in heartbeats.items():
            if peer != self._id:
                with contextlib.suppress(msgspec.DecodeError):
                    self._hear(peer, msgspec.json.decode(data, type=_Heartbeat), buckets)
        if silent := self._expire(present=heartbeats.keys()):
            await self._redis.hdel(self._key("heartbeats"), *silent)

    def _hear(self, peer: bytes, heartbeat: _Heartbeat, buckets: dict[str, TokenBucket]) -> None:
        before, now = self.peers.get(peer, (None, 0.0))[0], time.monotonic()
        if before is not None and before.beat == heartbeat.beat:
            return
        self.peers[peer] = heartbeat, now
        self._parts.scheduler.backends.set_peer_load(peer.decode(), heartbeat.loads, now)
        for name, spent in before.spent.items() if before else ():
            if name in buckets:
                buckets[name].spend(heartbeat.spent.get(name, spent) - spent, own=False)

    def _expire(self, present: Container[bytes] | None = None) -> list[bytes]:
        now = time.monotonic()
        gone = [
            peer
            for peer, (_, heard_at) in self.peers.items()
            if now - heard_at > self._settings.expiry_s or (present is not None and peer not in present)
        ]
        for peer in gone:
            del self.peers[peer]
            self._parts.scheduler.backends.set_peer_load(peer.decode(), None, now)
        return gone

    def _hear_owners(self, streams: Any) -> None:
        for _, entries in streams or ():
            for self._last_owner, fields in entries:
                for response_id, backend in fields.items():
                    self._parts.affinity.remember(response_id.decode(), backend.decode(), own=False)

    def _hear_overrides(self, overrides: dict[bytes, bytes]) -> None:
        if overrides == self._overrides or self._parts.overrides.unshared:
            return
        self._overrides = overrides
        try:
            self._parts.overrides.replace(
                {n.decode(): msgspec.json.decode(o, type=Override) for n, o in overrides.items()}
            )
        except (msgspec.DecodeError, OSError) as error:
            _log.warning("a change of the pool in Redis cannot be applied here: %s", error)

    async def _share_learning(self) -> None:
        """Take what another knows better, then offer the result, so the stored copy only improves."""
        if time.monotonic() < self._share_learning_at:
            return
        # Replicas that kept in step would write over each other's offer every time, before either had read it.
        self._share_learning_at = time.monotonic() + _SHARE_LEARNING_S * random.uniform(0.3, 1.0)
        for name, file in self._parts.learned.items():
            try:
                if isinstance(data := await self._redis.get(self._key(name)), bytes):
                    file.load(data)
            except UNREADABLE as error:
                _log.warning("%s in Redis is replaced: %s", name, error)
            await self._redis.set(self._key(name), file.dump())
