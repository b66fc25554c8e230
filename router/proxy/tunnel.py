"""A WebSocket, passed through to one backend for as long as it lasts. The router does not read it."""

import asyncio
from collections.abc import Callable
from typing import cast

from router.http.client import ConnectError
from router.http.exchange import Exchange
from router.protocols.errors import shutting_down
from router.proxy.retries import refusal_error
from router.proxy.shared import Shared
from router.routing.context import RequestContext, RequestOutcome
from router.scheduling.jobs import Job, Outcome


class _End(asyncio.Protocol):
    """One socket of a tunnel. What it reads goes to the other, at the pace at which that one can take it."""

    other: asyncio.Transport

    def __init__(self, lost: Callable[[Exception | None], None]) -> None:
        self._lost = lost

    def data_received(self, data: bytes) -> None:
        if not self.other.is_closing():
            self.other.write(data)

    def pause_writing(self) -> None:
        self.other.pause_reading()

    def resume_writing(self) -> None:
        self.other.resume_reading()

    def connection_lost(self, error: Exception | None) -> None:
        self.other.close()
        self._lost(error)


class Tunnel:
    """Holds a seat on its backend while it is open. A backend that cannot be reached is passed over."""

    def __init__(
        self, shared: Shared, exchange: Exchange, context: RequestContext, closed: Callable[["Tunnel"], None]
    ) -> None:
        self._shared, self._exchange, self._context, self._closed = shared, exchange, context, closed
        self._connecting: asyncio.Task[None] | None = None
        handshake = [field for field in exchange.headers.items() if field[0].startswith(b"sec-websocket-")]
        lines = b"".join(b"%b: %b\r\n" % field for field in handshake)
        self._headers = context.headers + b"connection: upgrade\r\nupgrade: websocket\r\n" + lines

    def start(self) -> None:
        self._exchange.watcher = self
        self._shared.dispatcher.submit(self._context.job, self._placed)

    def _placed(self, job: Job) -> None:
        if job.candidate is None:
            refusal_error(job, self._shared).send(self._exchange)
            self._close("refused")
        else:
            self._connecting = asyncio.create_task(self._connect(job, job.candidate.backend))

    async def _connect(self, job: Job, name: str) -> None:
        client, far = self._exchange.transport, _End(lambda _: None)
        far.other = client
        self._context.attempts += 1
        try:
            origin = self._shared.pool.backends[name].origin
            transport, _ = await origin.open(lambda: far)
        except (ConnectError, KeyError):
            self._shared.dispatcher.finish(job, Outcome.FAILED)
            self._context.job = job.again(job.route, job.excluded | {name})
            self._shared.dispatcher.submit(self._context.job, self._placed)
            return
        near = _End(cast(asyncio.Protocol, client.get_protocol()).connection_lost)
        near.other = transport
        client.set_protocol(near)
        self._exchange.started, self._context.status = True, 101
        transport.write(origin.head(b"GET", self._exchange.path + b"?" + self._exchange.query, self._headers))

    def client_left(self) -> None:
        self._close("completed" if self._exchange.started else "cancelled")

    def client_is_slow(self, slow: bool) -> None:
        """The two ends see to that."""

    def interrupt(self) -> None:
        if self._exchange.started:
            self._exchange.abort()
        else:
            shutting_down().send(self._exchange)
        self._close("refused")

    def _close(self, outcome: RequestOutcome) -> None:
        if self._connecting is not None:
            self._connecting.cancel()
        self._shared.dispatcher.finish(self._context.job, Outcome.CANCELLED)
        self._context.outcome, self._context.ended_at = outcome, self._shared.clock()
        self._closed(self)
        self._shared.accounting.end(self._context)
