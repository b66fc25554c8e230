"""Sharing one pool with other routers through Redis or Valkey.

Each router writes its own news and reads the others' in one transaction, many times a second and off the path of
requests. A heartbeat holds levels and ever-growing counters, so losing one loses nothing. A peer is alive while its
heartbeat changes, which needs no agreement between clocks.
"""

import asyncio
import contextlib
import logging
import random
import time
from typing import Any, NamedTuple

from router.config.schema import Replicas
from router.pool.overrides import Overrides
from router.routing.affinity import ResponseAffinity
from router.routing.tenants import Tenants
from router.routing.usage import UsageLedger
from router.scheduling.scheduler import Scheduler
from router.sync.state import UNREADABLE, StateFile
from router.sync.topics import Heartbeats, OverridesTopic, ResponsesTopic, SessionsTopic, Topic, UsageTopic
from router.tasks import heed_cancellation

_VERSION = 1
_TIMEOUT_S = 1.0
_RETRY_S = 0.5
_SHARE_LEARNING_S = 5.0

_log = logging.getLogger(__name__)


class SharedParts(NamedTuple):
    """What replicas keep in step."""

    scheduler: Scheduler
    tenants: Tenants
    ledger: UsageLedger
    affinity: ResponseAffinity
    overrides: Overrides
    learned: dict[str, StateFile]


class Replica:
    """This router's side of the exchange."""

    def __init__(self, settings: Replicas, parts: SharedParts) -> None:
        from redis import RedisError, WatchError
        from redis.asyncio import Redis

        self._redis: Any = Redis.from_url(settings.redis_url, password=settings.password)
        self.connected = False
        self._settings, self._learned = settings, parts.learned
        self._errors, self._conflict = (RedisError, OSError, TimeoutError), WatchError
        self._prefix = prefix = f"{settings.namespace}:v{_VERSION}:"
        self._heartbeats = Heartbeats(prefix, parts.scheduler, parts.tenants, settings.expiry_s)
        self.peers = self._heartbeats.peers
        self._topics: list[Topic] = [
            self._heartbeats,
            OverridesTopic(prefix, parts.overrides),
            ResponsesTopic(prefix, parts.affinity),
            SessionsTopic(prefix, parts.scheduler),
            UsageTopic(prefix, parts.ledger),
        ]
        self._has_tried = False
        self._share_learning_at = 0.0
        self._exchanged = asyncio.Event()

    async def run(self) -> None:
        try:
            while True:
                await self._try_exchange()
                heed_cancellation()
                await asyncio.sleep(self._settings.sync_interval_s if self.connected else _RETRY_S)
        finally:
            with contextlib.suppress(*self._errors):
                async with asyncio.timeout(_TIMEOUT_S):
                    # The last requests' usage must not be lost with this process.
                    if self.connected:
                        await self._exchange()
                    await self._redis.hdel(self._heartbeats.key, self._heartbeats.id)
                    await self._redis.aclose()

    async def first_exchange(self) -> None:
        """Until quotas are known, or Redis has failed to answer."""
        await self._exchanged.wait()

    async def catch_up(self) -> None:
        """Until a peer has had a turn to write, and this router one to read after it."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_TIMEOUT_S):
                for _ in range(3 if self.connected else 0):
                    await self._exchanged.wait()

    async def _try_exchange(self) -> None:
        try:
            async with asyncio.timeout(_TIMEOUT_S):
                await self._exchange()
                await self._share_learning()
        except self._errors as error:
            if self.connected or not self._has_tried:
                _log.warning("Redis does not answer, so this router works alone until it does: %r", error)
            self.connected = False
            self._heartbeats.expire()
        else:
            if not self.connected:
                _log.info("sharing the pool through Redis")
            self.connected = True
        self._has_tried, exchanged, self._exchanged = True, self._exchanged, asyncio.Event()
        exchanged.set()

    async def _exchange(self) -> None:
        transaction, ends = self._redis.pipeline(transaction=True), []
        for topic in self._topics:
            topic.send(transaction, afresh=not self.connected)
            ends.append(len(transaction))
        replies = await transaction.execute()
        for topic, start, end in zip(self._topics, [0, *ends], ends, strict=False):
            topic.receive(replies[start:end])

    async def _share_learning(self) -> None:
        """Take what another knows better, then offer the result, so the stored copy only improves."""
        if time.monotonic() < self._share_learning_at:
            return
        self._share_learning_at = time.monotonic() + _SHARE_LEARNING_S * random.uniform(0.3, 1.0)
        for name, file in self._learned.items():
            async with self._redis.pipeline(transaction=True) as transaction:
                await transaction.watch(key := self._prefix + name)
                try:
                    if isinstance(data := await transaction.get(key), bytes):
                        file.load(data)
                except UNREADABLE as error:
                    _log.warning("%s in Redis is replaced: %s", name, error)
                transaction.multi()
                transaction.set(key, file.dump())
                # If another replica wrote meanwhile, its copy stands until the next round.
                with contextlib.suppress(self._conflict):
                    await transaction.execute()
