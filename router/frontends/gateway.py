"""The front door: who may come in, and which part of the router answers."""

import asyncio
import itertools
import logging
import os
from collections import Counter
from collections.abc import Awaitable, Callable, Sequence
from typing import NamedTuple
from urllib.parse import unquote

import msgspec

from router.http.exchange import JSON, Exchange
from router.protocols.endpoints import ENDPOINTS, Endpoint, stored_response_id
from router.protocols.errors import ApiError, shutting_down
from router.proxy.request import Relay, Relays
from router.routing.admission import Admission
from router.routing.batching import AdmissionBatcher
from router.routing.context import RequestContext
from router.routing.tenants import KeyRing, Tenant

_OPEN = b"/health", b"/ready"
_LONGEST_REQUEST_ID = 200
_EXPOSED = b"access-control-expose-headers: x-request-id, x-argus-backend, x-argus-predicted-tokens, retry-after\r\n"
_PREFLIGHT = b"access-control-allow-methods: GET, POST, DELETE\r\naccess-control-max-age: 600\r\n"
_CHALLENGE = b'www-authenticate: Basic realm="Argus: any user name, and an API key as the password"\r\n'

_log = logging.getLogger(__name__)

LocalHandler = Callable[[Exchange], Awaitable[None] | None]


class Visit(NamedTuple):
    caller: Tenant
    request_id: bytes


def send_json(exchange: Exchange, value: object, status: int = 200) -> None:
    exchange.respond(status, JSON + b"cache-control: no-store\r\n", msgspec.json.encode(value))


def visit_of(exchange: Exchange) -> Visit:
    assert isinstance(exchange.caller, Visit)
    return exchange.caller


class Gateway:
    def __init__(self, relays: Relays, admission: Admission) -> None:
        self.keys = KeyRing()
        self.cors_origins: Sequence[str] = ()
        self.stopping = False
        """Not ready."""
        self.closed = False
        """Takes no new inference."""
        self.on_start: Callable[[RequestContext, Exchange], None] | None = None
        self.turned_away: Counter[int] = Counter()
        """By status: requests that never reached the scheduler."""
        self._relays, self._pool, self._admission = relays, relays.pool, admission
        self._ids = map((os.urandom(8).hex().encode() + b"%016x").__mod__, itertools.count())
        self._pacer = AdmissionBatcher(relays, self._start_quickly)
        self._tasks: set[asyncio.Task[None]] = set()
        self._local: dict[bytes, dict[bytes, LocalHandler]] = {}
        self.add_route("GET", "/health", lambda exchange: send_json(exchange, {"status": "alive"}))
        self.add_route("GET", "/ready", self._ready)
        self.add_route("GET", "/v1/models", self._models)
        self.add_route("GET", "/v1/models/", self._model)

    def add_route(self, method: str, path: str, handler: LocalHandler) -> None:
        """A path that ends in a slash takes everything below it."""
        self._local.setdefault(path.encode(), {})[method.encode()] = handler

    def screen(self, exchange: Exchange) -> None:
        request_id = exchange.headers.get(b"x-request-id", b"")
        if not 0 < len(request_id) <= _LONGEST_REQUEST_ID:
            request_id = next(self._ids)
        exchange.reply_headers = b"x-request-id: %b\r\n" % request_id
        if b"origin" in exchange.headers:
            self._allow_origin(exchange)
        if not exchange.finished and exchange.path not in _OPEN:
            try:
                exchange.caller = Visit(self.keys.identify(exchange), request_id)
            except ApiError as error:
                challenge = _CHALLENGE if exchange.path.startswith(b"/dashboard") else b"www-authenticate: Bearer\r\n"
                self._turn_away(exchange, error, challenge)

    def _allow_origin(self, exchange: Exchange) -> None:
        """Pages from elsewhere may use the models, but not the operator's routes."""
        origin = exchange.headers[b"origin"]
        listed = "*" in self.cors_origins or origin.decode(errors="replace") in self.cors_origins
        if listed and (exchange.path in ENDPOINTS or exchange.path.startswith(b"/v1/")):
            exchange.reply_headers += b"access-control-allow-origin: %b\r\nvary: origin\r\n%b" % (origin, _EXPOSED)
        if exchange.method == b"OPTIONS":
            asked = exchange.headers.get(b"access-control-request-headers", b"authorization, content-type")
            exchange.respond(200, _PREFLIGHT + b"access-control-allow-headers: %b\r\n" % asked)

    def reject(self, exchange: Exchange, status: int, message: str) -> None:
        self._turn_away(exchange, ApiError(status, "invalid_http", message))

    def _turn_away(self, exchange: Exchange, error: ApiError, headers: bytes = b"") -> None:
        self.turned_away[error.status] += 1
        error.send(exchange, headers)

    def handle(self, exchange: Exchange) -> None:
        endpoint = ENDPOINTS.get(exchange.path)
        if endpoint is None or exchange.method != b"POST":
            try:
                self._handle_other(exchange)
            except Exception as error:
                self._fail(exchange, error)
        elif self._admission.is_quick(exchange):
            self._pacer.add(exchange)
        else:
            self._spawn(exchange, self._start_slowly(exchange, endpoint))

    def _fail(self, exchange: Exchange, error: Exception) -> None:
        if not isinstance(error, ApiError):
            _log.error("a request failed inside the router", exc_info=error)
            error = ApiError(500, "internal_error", "The router failed on this request; its log says why.")
        self._turn_away(exchange, error)

    def _start_quickly(self, exchanges: list[Exchange]) -> None:
        admitted = {}
        for exchange in exchanges:
            try:
                admitted[exchange] = self._admission.admit(exchange, ENDPOINTS[exchange.path], *visit_of(exchange))
            except Exception as error:
                self._fail(exchange, error)
        self._admission.learning.forecast(admitted.values())
        for exchange, (ticket, _) in admitted.items():
            try:
                self._start(exchange, ticket)
            except Exception as error:
                self._fail(exchange, error)

    def _handle_other(self, exchange: Exchange) -> None:
        path, method = exchange.path, exchange.method
        if response_id := stored_response_id(method, path):
            self._start(exchange, self._admission.admit_stored(exchange, response_id, *visit_of(exchange)))
            return
        below = (own for prefix, own in self._local.items() if prefix.endswith(b"/") and path.startswith(prefix))
        handlers = self._local.get(path) or next(below, {})
        if handler := handlers.get(b"GET" if method == b"HEAD" else method):
            if (work := handler(exchange)) is not None:
                self._spawn(exchange, work)
        elif handlers or path in ENDPOINTS:
            allowed = b", ".join(handlers) or b"POST"
            error = ApiError(405, "method_not_allowed", f"This route takes {allowed.decode()}.")
            self._turn_away(exchange, error, b"allow: %b\r\n" % allowed)
        else:
            hint = " Does the base URL end in /v1?" if b"/v1" + path in (*ENDPOINTS, *self._local) else ""
            raise ApiError(404, "unknown_route", f"There is no route {path[:200].decode(errors='replace')}.{hint}")

    async def _start_slowly(self, exchange: Exchange, endpoint: Endpoint) -> None:
        ticket = await self._admission.admit_slowly(exchange, endpoint, *visit_of(exchange))
        if not exchange.finished:
            self._start(exchange, ticket)

    def _start(self, exchange: Exchange, ticket: RequestContext) -> None:
        if self.closed:
            raise shutting_down()
        ticket.caller.admit(ticket.job.prompt_tokens)
        ticket.charged_tokens = ticket.job.prompt_tokens
        if self.on_start is not None:
            self.on_start(ticket, exchange)
        exchange.headers.clear()
        Relay(self._relays, exchange, ticket).start()

    def _spawn(self, exchange: Exchange, work: Awaitable[None]) -> None:
        async def guarded() -> None:
            try:
                await work
            except Exception as error:
                self._fail(exchange, error)

        task = asyncio.create_task(guarded())
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    def _ready(self, exchange: Exchange) -> None:
        status = "stopping" if self.stopping else "ready" if self._pool.ready else "no backend can serve"
        send_json(exchange, {"status": status}, 200 if status == "ready" else 503)

    def _models(self, exchange: Exchange) -> None:
        send_json(exchange, {"object": "list", "data": list(self._pool.model_cards().values())})

    def _model(self, exchange: Exchange) -> None:
        name = unquote(exchange.path.removeprefix(b"/v1/models/"))
        if not name:
            self._models(exchange)
        elif card := self._pool.model_cards().get(name):
            send_json(exchange, card)
        else:
            raise ApiError(404, "model_not_found", f"The model {name[:200]!r} does not exist.", "model")
