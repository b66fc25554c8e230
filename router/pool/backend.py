"""One backend of the pool: how to reach it, what it serves, and whether it may have requests."""

from enum import StrEnum
from urllib.parse import quote

from router import engines
from router.config.schema import BackendConfig, Limits
from router.engines.generic import Engine, Metrics
from router.engines.models import Model, read_models
from router.errors import ArgusError
from router.http.client import Origin, Reply

_FAILURES_TO_REST = 3
_FIRST_REST_S = 1.0
_LONGEST_REST_S = 16.0


class State(StrEnum):
    """Only a backend that is up gets new requests."""

    UP = "up"
    DRAINING = "draining"
    """An administrator has taken it out."""
    DOWN = "down"
    ASLEEP = "asleep"
    FAILING = "failing"
    """It passes its probes but fails or aborts requests, and is resting."""
    RATE_LIMITED = "rate limited"
    """It has asked for a pause with `Retry-After`."""


class Backend:
    """One inference server. Its speed and load are the scheduler's business: see `BackendState`."""

    def __init__(self, config: BackendConfig, source: str, limits: Limits) -> None:
        self.config = config
        self.source = source
        self.name = config.label
        self.reply_header = b"x-argus-backend: %b\r\n" % quote(self.name, safe=":/@[] ()+,=").encode()
        self.origin = Origin(
            config.root, config.header_lines, config.ca_file, config.server_name, limits.connect_timeout_s
        )
        self.engine = Engine(self.origin)
        self.models: dict[str, Model] = {}
        self.lacks: dict[tuple[str, str], float] = {}
        """Paths and models that it answered with 404 while another backend served them, and until when."""
        self.has_health_route = True
        self.metrics: Metrics | None = None
        self.problem: str | None = "not tried yet"
        """Why its probes say that it is down."""
        self.draining = self.asleep = False
        self.rest: State | None = None
        self.rest_ends_at = 0.0
        self.in_flight = 0
        self.awaiting_first_token = 0
        self.streamed_tokens = 0.0
        """All that it has sent this router."""
        self.progress_at = 0.0
        """When it last showed progress on any request, in a reply or in its metrics."""
        self.tokens_per_event = 1.0
        """For timing streams that carry no token ids. Speculative decoding puts several tokens in one event."""
        self._failures = 0
        self._rest_s = _FIRST_REST_S

    @property
    def state(self) -> State:
        if self.draining:
            return State.DRAINING
        if self.problem:
            return State.DOWN
        return State.ASLEEP if self.asleep else self.rest or State.UP

    def context_tokens(self, model: str) -> int | None:
        return self.config.context_tokens or self.models[model].context_tokens

    def observe_events(self, tokens: int, events: int) -> None:
        """Of a stream in which no parser held tokens back."""
        if events > 2:
            # The first event holds one token; the second and the last make up one whole between them.
            ratio = (tokens - 1) / (events - 2) if tokens > 1.2 * events + 2 else 1.0
            self.tokens_per_event += 0.5 * (ratio - self.tokens_per_event)

    def succeeded(self) -> None:
        self._failures, self._rest_s = 0, _FIRST_REST_S

    def failed(self, certain: bool) -> float:
        """Gives how long to rest it, or 0. The count outlasts a rest, so one more failure starts a longer one."""
        self._failures += _FAILURES_TO_REST if certain else 1
        if self._failures < _FAILURES_TO_REST or self.rest:
            return 0.0
        rest_s, self._rest_s = self._rest_s, min(2 * self._rest_s, _LONGEST_REST_S)
        return rest_s

    async def probe(self, timeout_s: float) -> tuple[list[Model], float]:
        """Its models, and the time of a round trip. Raises an `ArgusError` that says why it cannot serve."""
        listing = await self.origin.fetch(b"/v1/models", timeout_s)
        if listing.status == 429 and self.models:
            return list(self.models.values()), listing.seconds
        models, round_trip_s = self._read_listing(listing), listing.seconds
        if self.problem or type(self.engine) is not engines.recognise(models):
            engine = engines.recognise(models)(self.origin)
            await engine.inspect(timeout_s)
            self.engine, self.has_health_route = engine, engine.has_health_route
        if self.has_health_route:
            health = await self.origin.fetch(b"/health", timeout_s)
            if health.status >= 500 and health.status != 501:
                raise ArgusError(f"/health gave {health.status}")
            self.has_health_route = health.status < 300
            round_trip_s = min(round_trip_s, health.seconds)
        return await self.engine.complete_models(models, timeout_s), round_trip_s

    def _read_listing(self, reply: Reply) -> list[Model]:
        wanted = self.config.models
        if reply.status in (401, 403):
            raise ArgusError(f"/v1/models gave {reply.status}; check this backend's api_key")
        if reply.status == 404 and wanted:
            return [Model(name, None, False, {"id": name, "object": "model"}) for name in wanted]
        if reply.status != 200:
            raise ArgusError(f"/v1/models gave {reply.status}")
        models = [model for model in read_models(reply.body) if not wanted or model.id in wanted]
        if not models:
            raise ArgusError(f"it serves none of {', '.join(wanted)}" if wanted else "it serves no model")
        return models
