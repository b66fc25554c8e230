"""The routes through which an operator watches the router: metrics, status, decisions and the dashboard."""

import time
from collections.abc import Callable
from functools import partial
from importlib.resources import files
from typing import Any

from router.frontends.gateway import Gateway, send_json, visit_of
from router.frontends.usage import UsageRoute
from router.http.exchange import Exchange
from router.observe.history import KEPT_REQUESTS, History, summary_of
from router.observe.snapshot import Snapshot
from router.protocols.endpoints import CHAT, ENDPOINTS
from router.protocols.errors import ApiError
from router.routing.context import RequestContext
from router.scheduling.jobs import Explanation
from router.scheduling.scheduler import Scheduler

_ASSETS = {
    "/dashboard": ("index.html", b"text/html"),
    "/dashboard/app.js": ("app.js", b"text/javascript"),
    "/dashboard/style.css": ("style.css", b"text/css"),
}
_PAGE_HEADERS = (
    b"content-security-policy: default-src 'self'; img-src data:; frame-ancestors 'none'\r\n"
    b"x-content-type-options: nosniff\r\ncache-control: no-cache\r\n"
)


class OperatorRoutes:
    """`/metrics`, `/argus/...` and `/dashboard`."""

    def __init__(
        self,
        gateway: Gateway,
        scheduler: Scheduler,
        history: History,
        usage: UsageRoute,
        snapshot: Callable[[], Snapshot],
    ) -> None:
        self._gateway, self._scheduler, self._history, self._snapshot = gateway, scheduler, history, snapshot
        self._usage = usage
        gateway.add_route("GET", "/metrics", self._metrics)
        gateway.add_route("GET", "/argus/status", self._status)
        gateway.add_route("GET", "/argus/decisions/", self._decision)
        gateway.add_route("POST", "/argus/explain", self._explain)
        gateway.add_route("GET", "/", partial(_redirect, b"dashboard"), whole_path=True)
        gateway.add_route("GET", "/dashboard/", partial(_redirect, b"../dashboard"), whole_path=True)
        for path, asset in _ASSETS.items():
            gateway.add_route("GET", path, partial(_asset, *asset))

    async def _metrics(self, exchange: Exchange) -> None:
        from router.observe.metrics import render

        page = await render(self._snapshot(), self._usage.report(visit_of(exchange).tenant)["usage"])
        exchange.respond(200, b"content-type: text/plain; version=0.0.4; charset=utf-8\r\n", page)

    def _own_requests(self, exchange: Exchange) -> list[tuple[int, RequestContext]]:
        viewer = visit_of(exchange).tenant
        return [(number, context) for number, context in self._history.recent() if viewer.may_see(context.tenant.id)]

    def _status(self, exchange: Exchange) -> None:
        recent = [{"number": number} | summary_of(context) for number, context in self._own_requests(exchange)]
        own = {"finished": self._history.finished, "recent": recent, "held_turns": self._held_turns(exchange)}
        send_json(exchange, self._snapshot().status() | own)

    def _held_turns(self, exchange: Exchange) -> list[dict[str, Any]]:
        viewer, now = visit_of(exchange).tenant, time.monotonic()
        jobs = [job for job in self._scheduler.held() if viewer.sees_all or job.tenant == viewer.name]
        return [
            {
                "key": job.tenant or None,
                "turn": 1 + (job.session.turns if job.session else 0),
                "prompt_tokens": job.prompt_tokens,
                "held_s": round(now - job.submitted_at, 1),
                "at_most_s": round(job.held_until - job.submitted_at, 1),
            }
            for job in sorted(jobs, key=lambda job: job.submitted_at)[:KEPT_REQUESTS]
        ]

    def _decision(self, exchange: Exchange) -> None:
        asked = exchange.path.rpartition(b"/")[2]
        context = next((one for number, one in self._own_requests(exchange) if b"%d" % number == asked), None)
        if context is None:
            raise ApiError(404, "unknown_decision", f"Only the last {KEPT_REQUESTS} decisions are kept.")
        explanations = context.job.decision.explain(context.job) if context.job.decision else []
        send_json(exchange, summary_of(context) | {"candidates": _ranked(explanations)})

    def _explain(self, exchange: Exchange) -> None:
        endpoint = ENDPOINTS.get(exchange.query.removeprefix(b"route=").replace(b"%2F", b"/") or CHAT.path.encode())
        if endpoint is None:
            raise ApiError(400, "unknown_route", "The query must be route=PATH, with the path of an inference route.")
        self._gateway.admit(exchange, endpoint, self._send_explanation)

    def _send_explanation(self, exchange: Exchange, context: RequestContext) -> None:
        candidates = _ranked(self._scheduler.explain(context.job, time.monotonic()))
        explanation = {
            "backend": None if not candidates or candidates[0]["barred"] else candidates[0]["backend"],
            "policy": self._scheduler.policy.name,
            "class": context.class_name,
            "prompt_tokens": context.job.prompt_tokens,
            "forecasts": context.job.forecasts,
            "candidates": candidates,
        }
        send_json(exchange, explanation)


def _redirect(location: bytes, exchange: Exchange) -> None:
    """Relative, so that it works behind a proxy that adds a prefix."""
    exchange.respond(302, b"location: %b\r\n" % location)


def _asset(name: str, media_type: bytes, exchange: Exchange) -> None:
    headers = b"content-type: %b; charset=utf-8\r\n%b" % (media_type, _PAGE_HEADERS)
    exchange.respond(200, headers, (files("router.observe") / "dashboard" / name).read_bytes())


def _ranked(explanations: list[Explanation]) -> list[dict[str, Any]]:
    """Each term is a field of its own, and `terms` names those fields."""
    rows = [
        one._asdict() | {"total": sum(one.terms.values()), **one.terms, "terms": [*one.terms]} for one in explanations
    ]
    return sorted(rows, key=lambda row: (bool(row["barred"]), row["total"]))
