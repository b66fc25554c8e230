"""Takes note of each finished request, and serves the operator's routes. It never keeps a prompt."""

import logging
import time
from collections import defaultdict, deque
from functools import partial
from importlib.resources import files
from typing import TYPE_CHECKING, Any

from router.errors import ArgusError
from router.frontends.gateway import send_json, visit_of
from router.http.exchange import Exchange
from router.observe.tally import Tally
from router.protocols.endpoints import CHAT, ENDPOINTS
from router.protocols.errors import ApiError
from router.routing.context import RequestContext
from router.scheduling.jobs import Terms

if TYPE_CHECKING:
    from router.app.wiring import App

_RECENT = 200
_ASSETS = {
    "/dashboard": ("index.html", b"text/html"),
    "/dashboard/app.js": ("app.js", b"text/javascript"),
    "/dashboard/style.css": ("style.css", b"text/css"),
}
_PAGE_HEADERS = (
    b"content-security-policy: default-src 'self'; img-src data:; frame-ancestors 'none'\r\n"
    b"x-content-type-options: nosniff\r\ncache-control: no-cache\r\n"
)

_log = logging.getLogger("router.requests")


def summary_of(ticket: RequestContext) -> dict[str, Any]:
    job, first = ticket.job, ticket.first_token_at
    return {
        "request_id": ticket.request_id.decode("latin-1"),
        "route": ticket.request.endpoint.path,
        "key": ticket.caller.name or None,
        "class": ticket.class_name,
        "backend": job.offer and job.offer.backend,
        "model": job.offer and job.offer.model,
        "outcome": ticket.outcome,
        "status": ticket.status or None,
        "attempts": ticket.attempts,
        "prompt_tokens": ticket.prompt_tokens,
        "output_tokens": ticket.output_tokens,
        "predicted_tokens": round(job.predicted_tokens * job.sequences),
        "ttft_s": first and round(first - ticket.arrived_at, 4),
        "latency_s": round(ticket.ended_at - ticket.arrived_at, 4),
        "predicted_latency_s": round(job.predicted_latency_s, 4),
    }


def _ranked(terms: list[Terms]) -> list[dict[str, Any]]:
    return [one._asdict() for one in sorted(terms, key=lambda one: (bool(one.barred), one.total))]


class Observer:
    def __init__(self, app: "App") -> None:
        self._app, self._settings = app, app.config.observe
        self._tallies: defaultdict[str, Tally] = defaultdict(Tally)
        self._recent: deque[RequestContext] = deque(maxlen=_RECENT)
        self._finished = 0
        self._traces = None
        if self._settings.otlp_endpoint:
            try:
                from router.observe.traces import Traces
            except ImportError as error:
                raise ArgusError("observe.otlp_endpoint needs the `otel` extra installed") from error
            self._traces = Traces(self._settings.otlp_endpoint, self._settings.trace_share)
            app.gateway.on_start = self._traces.start
        app.gateway.add_route("GET", "/metrics", self._metrics)
        app.gateway.add_route("GET", "/argus/status", self._status)
        app.gateway.add_route("GET", "/argus/decisions/", self._decision)
        app.gateway.add_route("POST", "/argus/explain", self._explain)
        for path, asset in _ASSETS.items():
            app.gateway.add_route("GET", path, partial(self._asset, *asset))

    def finished(self, ticket: RequestContext) -> None:
        member = self._app.pool.members.get(ticket.job.offer.backend) if ticket.job.offer else None
        self._tallies[member.name if member else ""].add(ticket, member.config.price if member else 0.0)
        ticket.request.body, ticket.estimate = b"", None
        self._recent.append(ticket)
        self._finished += 1
        if len(self._tallies) > len(self._app.pool.members) + 1:
            self._forget_departed()
        if self._traces is not None:
            self._traces.finish(ticket, summary_of(ticket))
        if self._settings.request_log:
            _log.info("request", extra={"fields": summary_of(ticket)})

    def _forget_departed(self) -> None:
        for name in self._tallies.keys() - self._app.pool.members.keys() - {""}:
            del self._tallies[name]

    def close(self) -> None:
        if self._traces is not None:
            self._traces.close()

    async def _metrics(self, exchange: Exchange) -> None:
        from router.observe.metrics import render

        self._forget_departed()
        page = await render(self._app, dict(self._tallies))
        exchange.respond(200, b"content-type: text/plain; version=0.0.4; charset=utf-8\r\n", page)

    def _asset(self, name: str, media_type: bytes, exchange: Exchange) -> None:
        headers = b"content-type: %b; charset=utf-8\r\n%b" % (media_type, _PAGE_HEADERS)
        exchange.respond(200, headers, (files("router.observe") / "dashboard" / name).read_bytes())

    def _status(self, exchange: Exchange) -> None:
        app, backends = self._app, []
        for view in app.scheduler.views():
            member, tally = app.pool.members[view.name], self._tallies[view.name]
            known = {
                "state": "slow link" if member.state == "up" and not view.available else member.state,
                "problem": member.problem,
                "tier": member.config.tier,
                "source": member.source,
                "models": [model.id for model in member.models],
                "output_tokens": tally.output_tokens,
                "cost": tally.cost,
            }
            backends.append(view._asdict() | known)
        first = self._finished - len(self._recent)
        recent = [{"number": first + index} | summary_of(ticket) for index, ticket in enumerate(self._recent)]
        status = {
            "policy": app.scheduler.policy.name,
            "queued": app.scheduler.queued,
            "open": len(app.relays.open),
            "finished": self._finished,
            "replicas": 1 + (len(app.replica.peers) if app.replica else 0),
            "counters": app.scheduler.counters | app.relays.counters,
        }
        send_json(exchange, status | {"backends": backends, "recent": recent})

    def _decision(self, exchange: Exchange) -> None:
        number = exchange.path.rpartition(b"/")[2]
        index = int(number) - self._finished if number.isdigit() and len(number) < 20 else 0
        if not -len(self._recent) <= index < 0:
            raise ApiError(404, "unknown_decision", f"Only the last {_RECENT} decisions are kept.")
        ticket = self._recent[index]
        send_json(exchange, summary_of(ticket) | {"candidates": _ranked(self._app.scheduler.terms(ticket.job))})

    async def _explain(self, exchange: Exchange) -> None:
        endpoint = ENDPOINTS.get(exchange.query.removeprefix(b"route=").replace(b"%2F", b"/") or CHAT.path.encode())
        if endpoint is None:
            raise ApiError(400, "unknown_route", "The query must be route=PATH, with the path of an inference route.")
        ticket = await self._app.admission.admit_slowly(exchange, endpoint, *visit_of(exchange))
        candidates = _ranked(self._app.scheduler.explain(ticket.job, time.monotonic()))
        explanation = {
            "backend": None if not candidates or candidates[0]["barred"] else candidates[0]["backend"],
            "policy": self._app.scheduler.policy.name,
            "class": ticket.class_name,
            "prompt_tokens": ticket.job.prompt_tokens,
            "forecasts": ticket.job.forecasts,
            "candidates": candidates,
        }
        send_json(exchange, explanation)
