"""The routes that say whether the router can serve, and which models."""

from urllib.parse import unquote

from router.frontends.gateway import Gateway, send_json, visit_of
from router.http.exchange import Exchange
from router.pool.pool import Pool
from router.protocols.errors import ApiError
from router.routing.rights import may_use


class ServiceRoutes:
    """`/health`, `/ready` and `/v1/models`."""

    def __init__(self, gateway: Gateway, pool: Pool) -> None:
        self.stopping = False
        self._pool = pool
        gateway.add_route("GET", "/health", lambda exchange: send_json(exchange, {"status": "alive"}))
        gateway.add_route("GET", "/ready", self._ready)
        gateway.add_route("GET", "/v1/models", self._models)
        gateway.add_route("GET", "/v1/models/", self._models)

    def _ready(self, exchange: Exchange) -> None:
        status = "stopping" if self.stopping else "ready" if self._pool.ready else "no backend can serve"
        send_json(exchange, {"status": status}, 200 if status == "ready" else 503)

    def _models(self, exchange: Exchange) -> None:
        name, tenant = unquote(exchange.path[len("/v1/models/") :]), visit_of(exchange).tenant
        cards = {served: card for served, card in self._pool.model_cards().items() if may_use(tenant, served)}
        if not name:
            send_json(exchange, {"object": "list", "data": list(cards.values())})
        elif name in cards:
            send_json(exchange, cards[name])
        else:
            raise ApiError(404, "model_not_found", f"The model {name[:200]!r} does not exist.", "model")
