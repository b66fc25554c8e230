"""From the bytes of an inference request to a ticket with a job for the scheduler."""

import asyncio
import hashlib
from collections.abc import Mapping
from typing import Any

from msgspec import Struct

from router.config.schema import AUTO
from router.http.exchange import Exchange
from router.protocols.endpoints import STORED_RESPONSE, Endpoint
from router.protocols.errors import ApiError
from router.protocols.requests import InferenceRequest, inflate, parse_request
from router.proxy.request import Relays
from router.routing.context import RequestContext
from router.routing.forecasts import Forecaster
from router.routing.tenants import Tenant
from router.scheduling.jobs import Job, ModelRoute
from router.scheduling.settings import BUILT_IN_CLASSES, ServiceClass
from router.scheduling.state.prefix import prefix_keys

_LARGEST_INLINE_BYTES = 256 << 10
_LEAST_TELLING_TOKENS = 50
_FORWARDED = (b"anthropic-version", b"anthropic-beta", b"openai-beta", b"traceparent", b"tracestate", b"user-agent")


class _Read(Struct):
    request: InferenceRequest
    fields: dict[str, Any]
    prefix: tuple[int, ...]


class Admission:
    def __init__(self, relays: Relays, learning: Forecaster) -> None:
        self.classes: Mapping[str, ServiceClass] = BUILT_IN_CLASSES
        self._relays, self._pool, self.learning = relays, relays.pool, learning
        self._token_scale = 1.0
        """Real prompt tokens per estimated one."""

    def is_quick(self, exchange: Exchange) -> bool:
        """Whether `admit` may run on the loop. If not, use `admit_slowly`."""
        small = len(exchange.body) <= _LARGEST_INLINE_BYTES and b"content-encoding" not in exchange.headers
        return small and not self.learning.is_slow

    def admit(
        self, exchange: Exchange, endpoint: Endpoint, caller: Tenant, request_id: bytes
    ) -> tuple[RequestContext, dict[str, Any]]:
        """With the request's fields, from which the ticket has yet to get its forecast."""
        read = self._read(exchange, endpoint)
        return self._ticket(exchange, read, caller, request_id), read.fields

    async def admit_slowly(
        self, exchange: Exchange, endpoint: Endpoint, caller: Tenant, request_id: bytes
    ) -> RequestContext:
        read = await asyncio.to_thread(self._read, exchange, endpoint)
        ticket = self._ticket(exchange, read, caller, request_id)
        await self.learning.forecast_in_time(ticket, read.fields)
        return ticket

    def admit_stored(self, exchange: Exchange, response_id: str, caller: Tenant, request_id: bytes) -> RequestContext:
        request = InferenceRequest(STORED_RESPONSE, b"", {"previous_response_id": response_id})
        return self._ticket(exchange, _Read(request, {}, ()), caller, request_id)

    def _read(self, exchange: Exchange, endpoint: Endpoint) -> _Read:
        limits = self._pool.limits
        body, exchange.body = exchange.body, b""
        if encoding := exchange.headers.get(b"content-encoding"):
            body = inflate(body, encoding, limits.max_body_bytes)
        body = body.removeprefix(b"\xef\xbb\xbf")
        fields, missing_bytes = parse_request(body, limits)
        request = InferenceRequest(endpoint, body, fields)
        prompt = request.measure_prompt(fields, missing_bytes)
        cached = self._pool.scheduler.policy.needs_forecasts and endpoint.generates
        return _Read(request, fields, prefix_keys(prompt) if cached else ())

    def _ticket(self, exchange: Exchange, read: _Read, caller: Tenant, request_id: bytes) -> RequestContext:
        request, headers = read.request, exchange.headers
        route = self._route(request)
        class_name = self._class_name(headers.get(b"x-argus-class"), route.name, caller)
        ticket = RequestContext(request, caller, class_name, request_id)
        # A digest, since what is learned per client is stored.
        user = hashlib.sha256(request.user.encode()).hexdigest()[:16] if request.user else ""
        ticket.client = caller.name + user
        ticket.headers = b"content-type: application/json\r\nx-request-id: %b\r\n" % request_id
        for name in _FORWARDED:
            if name in headers:
                ticket.headers += b"%b: %b\r\n" % (name, headers[name])
        ticket.job = Job(
            route,
            round(request.prompt_tokens * self._token_scale),
            self.classes[class_name],
            max_tokens=request.max_tokens,
            sequences=request.sequences,
            prompts=request.prompts,
            streaming=request.stream,
            uses_engine=request.endpoint.uses_engine,
            request_bytes=len(request.body),
            prefix=read.prefix,
            tenant=caller.name,
        )
        return ticket

    def _route(self, request: InferenceRequest) -> ModelRoute:
        name, path, pool = request.model or AUTO, request.endpoint.path, self._pool
        owner = request.previous_response and self._relays.owners.known.get(request.previous_response)
        if route := (owner and pool.route(name, path, owner)) or pool.route(name, path):
            return route
        unheard = [f"{m.name}: {m.problem}" for m in pool.members.values() if not m.models]
        if len(unheard) == len(pool.members) or name in pool.aliases:
            cause = "; ".join(unheard[:5]) or "the pool has none that matches"
            raise ApiError(503, "no_backend", f"No backend for {name[:200]!r} is available ({cause}).", None, 1)
        message = f"The model {name[:200]!r} does not exist. Served: {', '.join(list(pool.model_cards())[:20])}."
        if unheard:
            message += f" {len(unheard)} of the backends have not listed their models yet."
        raise ApiError(404, "model_not_found", message, "model")

    def _class_name(self, header: bytes | None, model: str, caller: Tenant) -> str:
        alias = self._pool.aliases.get(model)
        name = header.decode(errors="replace") if header else (alias and alias.service_class) or caller.service_class
        if name and name not in self.classes:
            message = f"x-argus-class: unknown class {name[:100]!r}. Use one of {', '.join(self.classes)}."
            raise ApiError(400, "unknown_class", message)
        return name or "balanced"

    def observe(self, ticket: RequestContext) -> None:
        estimated = ticket.request.prompt_tokens
        if ticket.prompt_tokens and estimated >= _LEAST_TELLING_TOKENS:
            self._token_scale += 0.05 * (min(max(ticket.prompt_tokens / estimated, 0.3), 3.0) - self._token_scale)
