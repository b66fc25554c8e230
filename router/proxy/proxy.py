"""The requests that are being answered."""

import asyncio

from router.http.exchange import Exchange
from router.protocols.endpoints import REALTIME
from router.proxy.request import ProxiedRequest
from router.proxy.shared import Shared
from router.proxy.tunnel import Tunnel
from router.proxy.watchdog import StallWatchdog
from router.routing.context import RequestContext
from router.scheduling.scheduler import TICK_S


class Proxy:
    """Takes each admitted request to its end."""

    def __init__(self, shared: Shared) -> None:
        self.shared = shared
        self.requests: set[ProxiedRequest] = set()
        self.watchdog = StallWatchdog(shared, self.requests)
        self._tunnels: set[Tunnel] = set()

    def start(self, exchange: Exchange, context: RequestContext) -> None:
        """Raises an `ApiError` if the request may not run."""
        shared = self.shared
        shared.accounting.begin(context)
        shared.retry_budget.earn(shared.pool.limits.retry_share)
        if context.request.endpoint is REALTIME:
            self._tunnels.add(tunnel := Tunnel(shared, exchange, context, self._tunnels.remove))
            tunnel.start()
        else:
            self.requests.add(request := ProxiedRequest(shared, exchange, context, self.requests.remove))
            request.start()

    async def keep_reviewing(self) -> None:
        """Has the scheduler decide again for the answers that are running."""
        while True:
            await asyncio.sleep(TICK_S)
            if moves := self.shared.dispatcher.scheduler.review(self.shared.clock()):
                by_job = {request.context.job: request for request in self.requests}
                for move in moves:
                    by_job[move.job].move(move)

    def interrupt(self) -> None:
        """End all that are open, with an error."""
        for request in list(self.requests):
            request.interrupt()
        for tunnel in list(self._tunnels):
            tunnel.interrupt()
