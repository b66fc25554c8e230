"""The HTTP front door: who may come in, and which part of the router answers."""

import asyncio
import itertools
import logging
import os
from collections import Counter
from collections.abc import Awaitable, Callable, Sequence
from typing import NamedTuple
from urllib.parse import parse_qs

import msgspec

from router.frontends.keys import offered_keys
from router.http.exchange import JSON, Exchange
from router.protocols.endpoints import ENDPOINTS, REALTIME, STORED_RESPONSE, Endpoint, stored_response_id
from router.protocols.errors import ApiError, internal_error, out_of_memory
from router.protocols.requests import InferenceRequest
from router.routing.admission import Admission, Arrival
from router.routing.context import RequestContext
from router.routing.tenants import Tenant, Tenants

_OPEN = b"/health", b"/ready"
_ALSO_COUNTED = b"/v1/responses/", b"/v1/realtime", b"/argus/explain"
LONGEST_REQUEST_ID = 200
_EXPOSED = (
    b"access-control-expose-headers: x-request-id, x-argus-backend, x-argus-predicted-tokens, retry-after, "
    b"x-ratelimit-limit-requests, x-ratelimit-remaining-requests, x-ratelimit-reset-requests, "
    b"x-ratelimit-limit-tokens, x-ratelimit-remaining-tokens, x-ratelimit-reset-tokens\r\n"
)
_PREFLIGHT = b"access-control-allow-methods: GET, POST, DELETE\r\naccess-control-max-age: 600\r\n"
_CHALLENGE = b'www-authenticate: Basic realm="Argus: any user name, and an API key as the password"\r\n'

_log = logging.getLogger(__name__)

LocalHandler = Callable[[Exchange], Awaitable[None] | None]
Admitted = Callable[[Exchange, RequestContext], None]


class Visit(NamedTuple):
    """Who a request is from."""

    tenant: Tenant
    request_id: bytes


def send_json(exchange: Exchange, value: object, status: int = 200) -> None:
    exchange.respond(status, JSON + b"cache-control: no-store\r\n", msgspec.json.encode(value))


def visit_of(exchange: Exchange) -> Visit:
    assert isinstance(exchange.visit, Visit)
    return exchange.visit


class _Client(NamedTuple):
    """An exchange, as admission sees it."""

    exchange: Exchange
    on_admitted: Admitted
    on_refused: Callable[[Exchange, Exception], None]

    @property
    def has_left(self) -> bool:
        return self.exchange.finished

    def admitted(self, context: RequestContext) -> None:
        self.on_admitted(self.exchange, context)
        # Only now has the request been counted. Its answer cannot begin before the next turn of the loop.
        self.exchange.reply_headers += context.tenant.limit_headers()

    def refused(self, error: Exception) -> None:
        self.on_refused(self.exchange, error)


class Gateway:
    """Checks keys, sends inference to admission and on to `forward`, and serves the routes that were added."""

    def __init__(self, tenants: Tenants, admission: Admission, forward: Admitted) -> None:
        self.cors_origins: Sequence[str] = ()
        self.turned_away: Counter[int] = Counter()
        """By status: requests that never reached the scheduler."""
        self._tenants, self._admission, self._forward = tenants, admission, forward
        self._ids = map((os.urandom(8).hex().encode() + b"%016x").__mod__, itertools.count())
        self._tasks: set[asyncio.Task[None]] = set()
        self._prefixes: set[bytes] = set()
        self._local: dict[bytes, dict[bytes, LocalHandler]] = {}

    def add_route(self, method: str, path: str, handler: LocalHandler, whole_path: bool = False) -> None:
        """A path that ends in a slash takes everything below it, unless it is the `whole_path`."""
        self._local.setdefault(path.encode(), {})[method.encode()] = handler
        if path.endswith("/") and not whole_path:
            self._prefixes.add(path.encode())

    # From the HTTP server

    def screen(self, exchange: Exchange) -> None:
        request_id = exchange.headers.get(b"x-request-id", b"")
        if not 0 < len(request_id) <= LONGEST_REQUEST_ID:
            request_id = next(self._ids)
        exchange.reply_headers = b"x-request-id: %b\r\n" % request_id
        if b"origin" in exchange.headers:
            self._allow_origin(exchange)
        if exchange.finished or exchange.path in _OPEN:
            return
        try:
            exchange.visit = visit = Visit(
                self._tenants.identify(offered_keys(exchange.headers, exchange.method)), request_id
            )
        except ApiError as error:
            is_page = exchange.path == b"/" or exchange.path.startswith(b"/dashboard")
            challenge = _CHALLENGE if is_page else b"www-authenticate: Bearer\r\n"
            self._turn_away(exchange, error, challenge)
            return
        try:
            if exchange.path in ENDPOINTS or exchange.path.startswith(_ALSO_COUNTED):
                visit.tenant.admit()
        except ApiError as error:
            self._turn_away(exchange, error)

    def reject(self, exchange: Exchange, status: int, message: str) -> None:
        self._turn_away(exchange, out_of_memory() if status == 503 else ApiError(status, "invalid_http", message))

    def handle(self, exchange: Exchange) -> None:
        path, method = exchange.path, exchange.method
        try:
            if method == b"POST" and path in ENDPOINTS:
                self.admit(exchange, ENDPOINTS[path], self._forward)
            elif response_id := stored_response_id(method, path):
                self.admit(exchange, STORED_RESPONSE, self._forward, InferenceRequest.about_response(response_id))
            elif path == REALTIME.path.encode():
                self.admit(exchange, REALTIME, self._forward, _realtime_request(exchange))
            else:
                self._handle_locally(exchange)
        except Exception as error:
            self._fail(exchange, error)

    def admit(
        self, exchange: Exchange, endpoint: Endpoint, then: Admitted, request: InferenceRequest | None = None
    ) -> None:
        (tenant, request_id), client = visit_of(exchange), _Client(exchange, then, self._fail)
        body, exchange.body = exchange.body, b""
        self._admission.submit(
            Arrival(endpoint, body, exchange.headers, tenant, request_id, client, exchange.lease.resize, request)
        )

    def _handle_locally(self, exchange: Exchange) -> None:
        path, method = exchange.path, exchange.method
        below = (self._local[prefix] for prefix in self._prefixes if path.startswith(prefix))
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

    def _allow_origin(self, exchange: Exchange) -> None:
        """Pages from elsewhere may use the models, but not the operator's routes."""
        origin = exchange.headers[b"origin"]
        listed = "*" in self.cors_origins or origin.decode(errors="replace") in self.cors_origins
        if listed and (exchange.path in ENDPOINTS or exchange.path.startswith(b"/v1/")):
            exchange.reply_headers += b"access-control-allow-origin: %b\r\nvary: origin\r\n%b" % (origin, _EXPOSED)
        if exchange.method == b"OPTIONS":
            asked = exchange.headers.get(b"access-control-request-headers", b"authorization, content-type")
            exchange.respond(200, _PREFLIGHT + b"access-control-allow-headers: %b\r\n" % asked)

    def _turn_away(self, exchange: Exchange, error: ApiError, headers: bytes = b"") -> None:
        self.turned_away[error.status] += 1
        if isinstance(exchange.visit, Visit):
            headers += exchange.visit.tenant.limit_headers()
        error.send(exchange, headers)

    def _fail(self, exchange: Exchange, error: Exception) -> None:
        if not isinstance(error, ApiError):
            _log.error("a request failed inside the router", exc_info=error)
            error = internal_error()
        self._turn_away(exchange, error)

    def _spawn(self, exchange: Exchange, work: Awaitable[None]) -> None:
        async def guarded() -> None:
            try:
                await work
            except Exception as error:
                self._fail(exchange, error)

        task = asyncio.create_task(guarded())
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)


def _realtime_request(exchange: Exchange) -> InferenceRequest:
    if exchange.method != b"GET" or b"sec-websocket-key" not in exchange.headers:
        raise ApiError(426, "upgrade_required", "This route takes a WebSocket.")
    models = parse_qs(exchange.query.decode(errors="replace")).get("model", [None])
    return InferenceRequest(REALTIME, b"", {"model": models[-1]})
