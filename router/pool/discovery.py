"""Backends found by name. When a look-up fails, those found before stay."""

import asyncio
import logging
import socket
from collections.abc import AsyncIterator, Sequence
from functools import partial
from urllib.parse import urlsplit

from router.config.schema import BackendConfig, Discovery, normal_url
from router.errors import ArgusError
from router.pool.pool import Pool
from router.tasks import Supervisor, heed_cancellation

_log = logging.getLogger(__name__)


async def _from_dns(discovery: Discovery, url: str) -> AsyncIterator[list[BackendConfig]]:
    parts = urlsplit(normal_url(url))
    port = parts.port or (443 if parts.scheme == "https" else 80)
    while True:
        try:
            answers = await asyncio.to_thread(socket.getaddrinfo, parts.hostname, port, type=socket.SOCK_STREAM)
        except (OSError, UnicodeError) as error:
            raise ArgusError(f"{parts.hostname} cannot be resolved: {error}") from error
        # A server with an address in each family is still one server.
        family = min(answer[0] for answer in answers)
        addresses = sorted({str(answer[4][0]) for answer in answers if answer[0] == family})
        yield [
            discovery.backend(parts.scheme, host, port, parts.path, server_name=parts.hostname) for host in addresses
        ]
        await asyncio.sleep(discovery.interval_s)


def finder(discovery: Discovery) -> AsyncIterator[list[BackendConfig]]:
    """The whole list, again whenever it may have changed."""
    if discovery.dns is not None:
        return _from_dns(discovery, discovery.dns)
    from router.pool.kubernetes import from_endpoint_slices

    return from_endpoint_slices(discovery)


class Discoveries:
    """Keeps the pool in step with each configured DNS name and Kubernetes Service."""

    def __init__(self, pool: Pool, supervisor: Supervisor) -> None:
        self._pool, self._supervisor = pool, supervisor
        self._running: dict[str, tuple[Discovery, asyncio.Task[None]]] = {}

    def configure(self, discoveries: Sequence[Discovery]) -> None:
        wanted = {f"{one.dns or one.kubernetes} {one.port or ''}".strip(): one for one in discoveries}
        for source, (discovery, task) in list(self._running.items()):
            if wanted.get(source) != discovery:
                task.cancel()
                del self._running[source]
                if source not in wanted:
                    self._pool.set_source(source, ())
        for source in wanted.keys() - self._running.keys():
            task = self._supervisor.run("discovery", partial(self._follow, source, wanted[source]))
            self._running[source] = wanted[source], task

    async def _follow(self, source: str, discovery: Discovery) -> None:
        known, problem = None, ""
        while True:
            try:
                async for backends in finder(discovery):
                    heed_cancellation()
                    problem = ""
                    if backends != known:
                        self._pool.set_source(source, known := backends)
            except ArgusError as error:
                if str(error) != problem:
                    _log.warning("discovery failed, so the known backends stay: %s", problem := str(error))
            heed_cancellation()
            await asyncio.sleep(discovery.interval_s)
