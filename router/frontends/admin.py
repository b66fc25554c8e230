"""The routes that add, drain and remove backends while the router runs."""

import logging
from collections import deque
from typing import Literal
from urllib.parse import unquote

import msgspec

from router.config.document import ConfigError
from router.config.load import check_options
from router.config.schema import BackendConfig
from router.frontends.gateway import Gateway, send_json, visit_of
from router.http.exchange import Exchange
from router.pool.pool import Pool
from router.protocols.errors import ApiError
from router.protocols.requests import parse_object

_ROOT = "/admin/backends"

_log = logging.getLogger(__name__)


class Override(msgspec.Struct, frozen=True):
    """What an administrator has said of one name. It outranks the file and discovery."""

    state: Literal["active", "drained", "removed"]
    added: BackendConfig | None = None


class Admin:
    def __init__(self, pool: Pool, gateway: Gateway) -> None:
        self.overrides: dict[str, Override] = {}
        self.unshared: deque[tuple[str, Override]] = deque(maxlen=1024)
        """Not yet told to the other replicas."""
        self._pool = pool
        gateway.add_route("GET", _ROOT, self._list)
        gateway.add_route("POST", _ROOT, self._add)
        gateway.add_route("POST", _ROOT + "/", self._drain)
        gateway.add_route("DELETE", _ROOT + "/", self._remove)

    def adopt(self, overrides: dict[str, Override]) -> None:
        self.overrides = overrides
        self._pool.set_source("admin", [one.added for one in overrides.values() if one.added])
        self._pool.set_overrides(
            drained=[name for name, one in overrides.items() if one.state == "drained"],
            removed=[name for name, one in overrides.items() if one.state == "removed"],
        )

    def _change(self, exchange: Exchange, name: str, override: Override, status: int = 200) -> None:
        _log.info("the key %s sets backend %s to %s", visit_of(exchange).caller.name, name, override.state)
        self.unshared.append((name, override))
        self.adopt(self.overrides | {name: override})
        send_json(exchange, self._describe(name), status)

    def _describe(self, name: str) -> dict[str, object]:
        if (member := self._pool.members.get(name)) is None:
            return {"name": name, "state": "removed"}
        known = {"url": member.config.root, "source": member.source, "in_flight": member.in_flight}
        return {"name": name, "state": member.state} | known

    def _list(self, exchange: Exchange) -> None:
        _require_admin(exchange)
        send_json(exchange, {"backends": [self._describe(name) for name in self._pool.members]})

    def _add(self, exchange: Exchange) -> None:
        _require_admin(exchange)
        try:
            backend = msgspec.convert(parse_object(exchange.body, self._pool.limits), BackendConfig)
            check_options(backend, "backend", lambda place, message: ConfigError(f"{place}: {message}"))
        except (msgspec.ValidationError, ConfigError) as error:
            raise ApiError(400, "invalid_backend", f"{error}.") from None
        for member in self._pool.members.values():
            if backend.label == member.name or backend.root == member.config.root:
                raise ApiError(409, "backend_exists", f"The backend {member.name!r} has that name or URL.")
        self._change(exchange, backend.label, Override("active", backend), 201)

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
        if name not in self._pool.members and name not in self.overrides:
            raise ApiError(404, "unknown_backend", f"There is no backend {name[:200]!r}.")
        return self.overrides.get(name, Override("active"))


def _subject(exchange: Exchange) -> str:
    return unquote(exchange.path[len(_ROOT) + 1 :])


def _require_admin(exchange: Exchange) -> None:
    if not visit_of(exchange).caller.admin:
        raise ApiError(403, "admin_only", "This needs one of the api_keys that has `admin: true`.")
