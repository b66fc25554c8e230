"""The route that says what each key has used."""

from datetime import date
from typing import Any
from urllib.parse import parse_qs

import msgspec

from router.frontends.gateway import Gateway, send_json, visit_of
from router.http.exchange import Exchange
from router.protocols.errors import ApiError
from router.routing.tenants import Tenant, Tenants
from router.routing.usage import UsageLedger


class UsageRoute:
    """`/argus/usage`. A key sees its own, and an admin key everyone's."""

    def __init__(self, gateway: Gateway, tenants: Tenants, ledger: UsageLedger) -> None:
        self._tenants, self._ledger = tenants, ledger
        gateway.add_route("GET", "/argus/usage", self._usage)

    def _usage(self, exchange: Exchange) -> None:
        query, viewer = parse_qs(exchange.query.decode(errors="replace")), visit_of(exchange).tenant
        first, last = (_day(query[name][-1], name) if name in query else None for name in ("from", "to"))
        send_json(exchange, self.report(viewer, first, last))

    def report(self, viewer: Tenant, first_day: str | None = None, last_day: str | None = None) -> dict[str, Any]:
        """By default, of this month."""
        last_day = last_day or self._ledger.today
        first_day = first_day or f"{last_day[:7]}-01"
        tenants = {tenant.id: tenant for tenant in self._tenants.by_digest.values() if viewer.may_see(tenant.id)}
        usage = [
            {"key": tenants[owner].name if owner in tenants else owner, "model": model, **msgspec.structs.asdict(used)}
            for (owner, model), used in self._ledger.by_tenant_and_model(first_day, last_day).items()
            if viewer.may_see(owner)
        ]
        quotas = [{"key": tenant.name, **quota._asdict()} for tenant in tenants.values() for quota in tenant.quotas()]
        return {"from": first_day, "to": last_day, "usage": usage, "quotas": quotas}


def _day(text: str, name: str) -> str:
    try:
        return date.fromisoformat(text).isoformat()
    except ValueError:
        raise ApiError(400, "invalid_date", f"`{name}` must be a date such as 2026-01-31.", name) from None
