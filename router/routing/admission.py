"""From the bytes of an inference request to a job for the scheduler.

Every request takes the same steps, in this order: it is read, gathered into a batch, given a destination and a
class, forecast, and handed back to its frontend. A step that would hold up the loop is done aside.
"""

import asyncio
import hashlib
from collections.abc import Awaitable, Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Protocol

from router.config.schema import AUTO
from router.pool.pool import Pool
from router.pool.routes import Destination
from router.protocols.bodies import is_quick_to_parse
from router.protocols.endpoints import RESPONSES, Endpoint, Work
from router.protocols.errors import ApiError
from router.protocols.requests import InferenceRequest
from router.routing import rights
from router.routing.affinity import ResponseAffinity, marked_id
from router.routing.batching import AdmissionBatcher
from router.routing.context import RequestContext
from router.routing.forecasts import Forecaster
from router.routing.tenants import Tenant
from router.scheduling.jobs import Job
from router.scheduling.settings import BUILT_IN_CLASSES, ServiceClass
from router.scheduling.state.prefix import prompt_keys

_LEAST_TELLING_TOKENS = 50
_MODEL_REFRESH_S = 0.5
_ALWAYS_FORWARDED = (
    b"user-agent traceparent tracestate anthropic-version anthropic-beta openai-beta x-session-id x-vllm-priority "
    b"x-data-parallel-rank endpoint-load-metrics-format"
).split()
_SESSION_HEADERS = b"x-session-id", b"x-claude-code-session-id", b"session_id", b"x-session-affinity"


def _session_name(request: InferenceRequest, headers: Mapping[bytes, bytes]) -> str:
    for header in _SESSION_HEADERS:
        if header in headers:
            return headers[header][:256].decode(errors="replace")
    return str(request.fields.get("prompt_cache_key") or "")[:256]


class Client(Protocol):
    """A frontend's side of one request. It gets exactly one of `admitted` and `refused`, unless it has left."""

    @property
    def has_left(self) -> bool: ...

    def admitted(self, context: RequestContext) -> None: ...

    def refused(self, error: Exception) -> None: ...


@dataclass(slots=True, eq=False)
class Arrival:
    """A request that has yet to be admitted."""

    endpoint: Endpoint
    body: bytes
    headers: Mapping[bytes, bytes]
    tenant: Tenant
    request_id: bytes
    client: Client
    reserve: Callable[[int], bool]
    """Asks for the memory that its body takes, in all."""
    request: InferenceRequest | None = None
    """Once it has been read. A frontend sets it for a route without a body."""
    has_waited_for_news: bool = False


class Admission:
    """Takes an `Arrival`, and gives its client a `RequestContext` or an error."""

    def __init__(
        self, pool: Pool, forecaster: Forecaster, affinity: ResponseAffinity, streams_are_open: Callable[[], bool]
    ) -> None:
        self.classes: Mapping[str, ServiceClass] = BUILT_IN_CLASSES
        self._pool, self._forecaster, self._affinity = pool, forecaster, affinity
        self._batcher: AdmissionBatcher[Arrival] = AdmissionBatcher(self._admit, streams_are_open)
        # One thread, so that only one large body at a time is held in its parsed form too.
        self._reader = ThreadPoolExecutor(1, thread_name_prefix="argus-reader")
        self._forwarded = frozenset(_ALWAYS_FORWARDED)
        self._tasks: set[asyncio.Task[None]] = set()
        self._token_scale = 1.0
        """Real prompt tokens per estimated one."""

    def forward_headers(self, names: Sequence[str]) -> None:
        self._forwarded = frozenset((*_ALWAYS_FORWARDED, *(name.lower().encode() for name in names)))

    def submit(self, arrival: Arrival) -> None:
        if b"content-encoding" in arrival.headers or not is_quick_to_parse(arrival.body):
            self._come_back_after(
                arrival, asyncio.get_running_loop().run_in_executor(self._reader, self._read, arrival)
            )
        else:
            self._batcher.add(arrival, len(arrival.body))

    def _come_back_after(self, arrival: Arrival, step: Awaitable[object]) -> None:
        self._aside(arrival, step, lambda: self._batcher.add(arrival, 0))

    def _aside(self, arrival: Arrival, step: Awaitable[object], next_step: Callable[[], None]) -> None:
        async def run() -> None:
            try:
                await step
                next_step()
            except Exception as error:
                arrival.client.refused(error)

        self._tasks.add(task := asyncio.create_task(run()))
        task.add_done_callback(self._tasks.discard)

    def _read(self, arrival: Arrival) -> InferenceRequest:
        if arrival.request is None:
            body, arrival.body = arrival.body, b""
            limits = self._pool.limits
            arrival.request = InferenceRequest.read(arrival.endpoint, body, arrival.headers, limits, arrival.reserve)
        return arrival.request

    def _admit(self, arrivals: list[Arrival]) -> None:
        contexts = {}
        for arrival in arrivals:
            try:
                if not arrival.client.has_left and (context := self._context(arrival)):
                    contexts[arrival] = context
            except Exception as error:
                arrival.client.refused(error)
        if self._forecaster.is_slow:
            for arrival, context in contexts.items():
                self._forecast_aside(arrival, context)
            return
        self._forecaster.forecast(contexts.values())
        for arrival, context in contexts.items():
            self._hand_over(arrival, context)

    def _forecast_aside(self, arrival: Arrival, context: RequestContext) -> None:
        self._aside(arrival, self._forecaster.forecast_in_time(context), lambda: self._hand_over(arrival, context))

    def _hand_over(self, arrival: Arrival, context: RequestContext) -> None:
        context.request.forget_fields()
        try:
            if not arrival.client.has_left:
                arrival.client.admitted(context)
        except Exception as error:
            arrival.client.refused(error)

    def _context(self, arrival: Arrival) -> RequestContext | None:
        """None if the request has to come back later."""
        request, headers, tenant = self._read(arrival), arrival.headers, arrival.tenant
        rights.check_model(tenant, request)
        rights.check_priority(tenant, request, headers)
        destination, is_own = self._destination(request, tenant), self._owns_response(tenant, request.previous_response)
        # An adapter that was loaded, or a response that another replica stored, a moment ago must work at once.
        if not arrival.has_waited_for_news and (news := self._news_of(destination, is_own)):
            arrival.has_waited_for_news = True
            self._come_back_after(arrival, news)
            return None
        if destination is None:
            raise self._unknown_model(request.model or AUTO, tenant)
        if not is_own:
            raise ApiError(404, "response_not_found", "There is no response with that id.", "response_id")
        class_name = self._class_name(headers.get(b"x-argus-class"), destination, tenant)
        job = Job(
            route=self._pool.route(destination),
            prompt_tokens=round(request.prompt_tokens * self._token_scale),
            service_class=self.classes[class_name],
            max_tokens=request.max_tokens,
            sequences=request.sequences,
            prompts=request.prompts,
            streaming=request.stream and request.endpoint.generates,
            uses_engine=request.endpoint.work is not Work.NONE,
            request_bytes=len(request.body),
            tenant=tenant.name,
        )
        if self._pool.scheduler.policy.needs_forecasts and request.endpoint.generates:
            self._describe_prompt(job, request, destination, tenant)
            job.session_name = _session_name(request, headers)
        lines = [b"content-type: %b\r\nx-request-id: %b\r\n" % (request.content_type, arrival.request_id)]
        lines += [b"%b: %b\r\n" % (name, headers[name]) for name in self._forwarded.intersection(headers)]
        # A digest, since what is learned per user is stored.
        user = hashlib.sha256(request.user.encode(errors="replace")).hexdigest()[:16] if request.user else ""
        context = RequestContext(
            request, tenant, destination, job, class_name, arrival.request_id, b"".join(lines), tenant.name + user
        )
        if tenant.cache_salt and request.endpoint.work is not Work.NONE:
            salt = f"{tenant.cache_salt}{request.fields.get('cache_salt') or ''}"
            context.cache_salt = hashlib.sha256(salt.encode(errors="replace")).hexdigest()
        if tenant.id and request.endpoint is RESPONSES:
            context.response_id = self._response_id(tenant, request.fields.get("request_id"))
        return context

    def _news_of(self, destination: Destination | None, is_own: bool | None) -> Awaitable[None] | None:
        if destination is None:
            return self._pool.refresh_models(_MODEL_REFRESH_S)
        return self._affinity.catch_up() if is_own is None and self._affinity.catch_up else None

    def _owns_response(self, tenant: Tenant, response_id: str | None) -> bool | None:
        if response_id is None or not tenant.id or tenant.settings.admin:
            return True
        return self._affinity.belongs_to(response_id, tenant.id)

    def _response_id(self, tenant: Tenant, chosen: object) -> str:
        """vLLM lets a client choose the id, and would then store over another's response."""
        if chosen is None:
            return marked_id(tenant.id)
        if self._owns_response(tenant, str(chosen)) is False:
            raise ApiError(409, "response_exists", "Choose another `request_id`.", "request_id")
        return ""

    def _destination(self, request: InferenceRequest, tenant: Tenant) -> Destination | None:
        """The only place that decides where a prompt may go."""
        destination = self._pool.destination(request.model or AUTO, request.endpoint.path)
        if destination is None:
            return None
        destination = rights.narrowed(tenant, destination)
        if holder := self._affinity.known.get(request.previous_response or ""):
            pinned = destination._replace(only_backend=holder.backend)
            return pinned if self._pool.route(pinned).candidates else destination
        return destination

    def _describe_prompt(self, job: Job, request: InferenceRequest, destination: Destination, tenant: Tenant) -> None:
        # An adapter has a cache of its own, where an alias shares its model's.
        models = destination.alias.models if destination.alias else (destination.name,)
        adapter = next(filter(self._pool.adapters.__contains__, models), "")
        salt = (adapter + tenant.cache_salt).encode() + request.prompt.salt
        if not request.previous_response:
            job.prefix, job.history = prompt_keys(request.prompt.segments, salt)
        job.continues, job.stores_history = request.previous_response or "", request.endpoint is RESPONSES

    def _unknown_model(self, name: str, tenant: Tenant) -> ApiError:
        backends = self._pool.backends.values()
        unheard = [f"{backend.name}: {backend.problem}" for backend in backends if not backend.models]
        if len(unheard) == len(backends):
            cause = "; ".join(unheard[:5]) or "the pool has none that matches"
            return ApiError(503, "no_backend", f"No backend for {name[:200]!r} is available ({cause}).", None, 1)
        served = [served for served in self._pool.model_cards() if rights.may_use(tenant, served)]
        message = f"The model {name[:200]!r} does not exist. Served: {', '.join(served[:20])}."
        if unheard:
            message += f" {len(unheard)} of the backends have not listed their models yet."
        return ApiError(404, "model_not_found", message, "model")

    def _class_name(self, header: bytes | None, destination: Destination, tenant: Tenant) -> str:
        alias = self._pool.aliases.get(destination.name)
        asked = header.decode(errors="replace") if header else None
        if asked and asked not in self.classes:
            message = f"x-argus-class: unknown class {asked[:100]!r}. Use one of {', '.join(self.classes)}."
            raise ApiError(400, "unknown_class", message)
        default = (alias and alias.service_class) or tenant.settings.service_class or "balanced"
        return rights.allowed_class(tenant, asked, default)

    def observe(self, context: RequestContext) -> None:
        """Learn from a finished request how many tokens the pool's models make of a text."""
        estimated = context.request.prompt_tokens
        if context.prompt_tokens and estimated >= _LEAST_TELLING_TOKENS and not context.request.has_media:
            self._token_scale += 0.05 * (min(max(context.prompt_tokens / estimated, 0.3), 3.0) - self._token_scale)
