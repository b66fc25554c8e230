"""The requests that are being answered."""

from router.http.exchange import Exchange
from router.protocols.endpoints import REALTIME
from router.proxy.request import ProxiedRequest
from router.proxy.shared import Shared
from router.proxy.tunnel import Tunnel
from router.proxy.watchdog import StallWatchdog
from router.routing.context import RequestContext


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

    def interrupt(self) -> None:
        """End all that are open, with an error."""
        for request in list(self.requests):
            request.interrupt()
        for tunnel in list(self._tunnels):
            tunnel.interrupt()
