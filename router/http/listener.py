"""Accepting connections.

uvloop's own server takes one connection to a turn of the loop, so while many streams make the turns long, new
clients overflow the kernel's queue. It also resets all that wait when the process runs out of files.
"""

import asyncio
import errno
import logging
import os
import socket
import ssl
from collections.abc import Callable

from router.errors import is_worth_logging

_BACKLOG = 8192
_MOST_PER_TURN = 24
_REST_S = 0.1
_EXHAUSTED = errno.EMFILE, errno.ENFILE, errno.ENOBUFS, errno.ENOMEM

_log = logging.getLogger(__name__)


def _bind(host: str, port: int, shared: bool) -> list[socket.socket]:
    """Every address of the host that this machine has, all on one port."""
    found = socket.getaddrinfo(host or None, port, type=socket.SOCK_STREAM, flags=socket.AI_PASSIVE)
    sockets: list[socket.socket] = []
    for family, (name, _, *scope) in dict.fromkeys((one[0], one[4]) for one in found):
        try:
            sockets.append(
                socket.create_server((name, port, *scope), family=family, backlog=_BACKLOG, reuse_port=shared)
            )
        except OSError as error:
            if error.errno in (errno.EADDRNOTAVAIL, errno.EAFNOSUPPORT):
                continue
            for bound in sockets:
                bound.close()
            raise OSError(error.errno, os.strerror(error.errno or 0).lower()) from None
        port = sockets[0].getsockname()[1]
    if not sockets:
        raise OSError(errno.EADDRNOTAVAIL, "this machine has no such address")
    return sockets


class Listener:
    """The listening sockets of one port."""

    def __init__(
        self, protocol: Callable[[], asyncio.Protocol], host: str, port: int, tls: ssl.SSLContext | None, shared: bool
    ) -> None:
        self._loop = asyncio.get_running_loop()
        self._protocol, self._tls = protocol, tls
        self._sockets = _bind(host, port, shared)
        self._opening: set[asyncio.Task[None]] = set()
        self._rests = 0
        self.port: int = self._sockets[0].getsockname()[1]
        for listening in self._sockets:
            listening.setblocking(False)
            self._watch(listening)

    def _watch(self, listening: socket.socket) -> None:
        if listening in self._sockets:
            self._loop.add_reader(listening.fileno(), self._accept, listening)

    def _accept(self, listening: socket.socket) -> None:
        for _ in range(_MOST_PER_TURN):
            try:
                accepted, _ = listening.accept()
            except OSError as error:
                if error.errno in _EXHAUSTED:
                    self._rest(listening, error)
                return
            self._opening.add(task := self._loop.create_task(self._open(accepted)))
            task.add_done_callback(self._opening.discard)

    def _rest(self, listening: socket.socket, error: OSError) -> None:
        self._loop.remove_reader(listening.fileno())
        self._loop.call_later(_REST_S, self._watch, listening)
        self._rests += 1
        if is_worth_logging(self._rests):
            _log.warning("new clients must wait: %s", error.strerror)

    async def _open(self, accepted: socket.socket) -> None:
        try:
            await self._loop.connect_accepted_socket(self._protocol, accepted, ssl=self._tls)
        except OSError:
            # The client left, or failed its handshake.
            accepted.close()

    def close(self) -> None:
        while self._sockets:
            self._loop.remove_reader((listening := self._sockets.pop()).fileno())
            listening.close()
        for task in self._opening:
            task.cancel()
