"""The routes that add, drain and remove backends while the router runs."""

import logging
from urllib.parse import unquote

import msgspec

from router.config.document import ConfigError
from router.config.load import check_options
from router.config.schema import BackendConfig
from router.frontends.gateway import Gateway, send_json, visit_of
from router.http.exchange import Exchange
from router.pool.overrides import Override, Overrides
from router.pool.pool import Pool
from router.protocols.bodies import parse_request
from router.protocols.errors import ApiError

_ROOT = "/admin/backends"

_log = logging.getLogger(__name__)


class AdminRoutes:
    """`/admin/backends`."""

    def __init__(self, gateway: Gateway, pool: Pool, overrides: Overrides) -> None:
        self._pool, self._overrides = pool, overrides
        gateway.add_route("GET", _ROOT, self._list)
        gateway.add_route("POST", _ROOT, self._add)
        gateway.add_route("POST", _ROOT + "/", self._drain)
        gateway.add_route("DELETE", _ROOT + "/", self._remove)

    def _change(self, exchange: Exchange, name: str, override: Override, status: int = 200) -> None:
        _log.info("the key %s sets backend %s to %s", visit_of(exchange).tenant.name, name, override.state)
        self._overrides.change(name, override)
        send_json(exchange, self._describe(name), status)

    def _describe(self, name: str) -> dict[str, object]:
        if (backend := self._pool.backends.get(name)) is None:
            return {"name": name, "state": "removed"}
        known = {"url": backend.config.root, "source": backend.source, "in_flight": backend.in_flight}
        return {"name": name, "state": backend.state} | known

    def _list(self, exchange: Exchange) -> None:
        _require_admin(exchange)
        send_json(exchange, {"backends": [self._describe(name) for name in self._pool.backends]})

    def _add(self, exchange: Exchange) -> None:
        _require_admin(exchange)
        try:
            added = msgspec.convert(parse_request(exchange.body, self._pool.limits)[0], BackendConfig)
            check_options(added, "backend", lambda place, message: ConfigError(f"{place}: {message}"))
        except (msgspec.ValidationError, ConfigError) as error:
            raise ApiError(400, "invalid_backend", f"{error}.") from None
        for backend in self._pool.backends.values():
            if added.label == backend.name or added.root == backend.config.root:
                raise ApiError(409, "backend_exists", f"The backend {backend.name!r} has that name or URL.")
        self._change(exchange, added.label, Override("active", added), 201)

    def _drain(self, exchange: Exchange) -> None:
        _require_admin(exchange)
        name, _, action = _subject(exchange).rpartition("/")
        if action not in ("drain", "resume"):
            raise ApiError(404, "unknown_route", f"Use {_ROOT}/NAME/drain or {_ROOT}/NAME/resume.")
        added = self._known(name).added
        self._change(exchange, name, Override("drained" if action == "drain" else "active", added))

    def _remove(self, exchange: Exchange) -> None:
        _require_admin(exchange)
        self._known(name := _subject(exchange))
        self._change(exchange, name, Override("removed"))

    def _known(self, name: str) -> Override:
        if name not in self._pool.backends and name not in self._overrides.by_name:
            raise ApiError(404, "unknown_backend", f"There is no backend {name[:200]!r}.")
        return self._overrides.by_name.get(name, Override("active"))


def _subject(exchange: Exchange) -> str:
    return unquote(exchange.path[len(_ROOT) + 1 :])


def _require_admin(exchange: Exchange) -> None:
    if not visit_of(exchange).tenant.settings.admin:
        raise ApiError(403, "admin_only", "This needs one of the api_keys that has `admin: true`.")
