"""Subscribing to a backend's KV events, and correcting the prefix index from them."""

import asyncio
import logging
import time

import msgspec

from router.engines.kv_events import EvictionClock
from router.errors import is_worth_logging
from router.scheduling.registry import BackendRegistry

_LARGEST_MESSAGE_BYTES = 32 << 20
_MOST_WAITING_MESSAGES = 100

_log = logging.getLogger(__name__)


async def follow_cache_events(name: str, address: str, backends: BackendRegistry) -> None:
    """Until it is cancelled. ZeroMQ connects again by itself when the backend restarts."""
    import zmq.asyncio

    clock, unreadable = EvictionClock(), 0
    with zmq.asyncio.Context.instance().socket(zmq.SUB) as socket:
        socket.linger, socket.ipv6 = 0, True
        socket.maxmsgsize, socket.rcvhwm = _LARGEST_MESSAGE_BYTES, _MOST_WAITING_MESSAGES
        socket.subscribe(b"")
        socket.connect(address)
        while True:
            *_, payload = await socket.recv_multipart()
            try:
                backends.caches.evicted(name, clock.read(payload, time.monotonic()))
            except msgspec.DecodeError as error:
                if is_worth_logging(unreadable := unreadable + 1):
                    _log.warning("backend %s: its KV events cannot be read: %s", name, error)
            await asyncio.sleep(0)
