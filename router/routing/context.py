"""A request from its admission to its record."""

import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

from msgspec import Struct

from predictor import Estimate
from router.engines.generic import Engine
from router.http.client import Body
from router.pool.routes import Destination
from router.protocols.requests import InferenceRequest
from router.routing.tenants import Tenant
from router.scheduling.jobs import Job

RequestOutcome = Literal["", "completed", "rejected", "cancelled", "refused", "failed"]
"""Rejected by the backend, cancelled by the client, or refused by the router. Empty while the request is open."""
MoveReason = Literal["faster", "drained", "escalated", "unsure", "split"]


class Charge(NamedTuple):
    """The work that one backend did for a request. A resumed answer has several."""

    backend: str
    model: str
    prompt_tokens: int
    output_tokens: int
    cost: float


class Moved(Struct, frozen=True):
    """A backend that a request left by the router's choice, and not for a failure."""

    backend: str
    model: str
    reason: MoveReason
    tokens: int
    """Of the answer, by then."""


@dataclass(slots=True, eq=False)
class RequestContext:
    """Everything that the router knows of one request."""

    request: InferenceRequest
    tenant: Tenant
    destination: Destination
    job: Job
    """The latest attempt's."""
    class_name: str
    request_id: bytes
    headers: bytes
    """For the backend."""
    user: str
    """Whose habits the predictor learns."""
    cache_salt: str = ""
    response_id: str = ""
    """For a response that may be stored."""
    estimate: Estimate | None = None
    span: object = None
    arrived_at: float = field(default_factory=time.monotonic)
    first_token_at: float | None = None
    ended_at: float = 0.0
    attempts: int = 0
    status: int = 0
    prepaid_tokens: int = 0
    """What the tenant's limit was charged at admission."""
    cut_short: bool = False
    prompt_tokens: int | None = None
    output_tokens: int | None = None
    """Of the answer as the client got it."""
    charges: list[Charge] = field(default_factory=list)
    moves: list[Moved] = field(default_factory=list)
    outcome: RequestOutcome = ""

    def engine_fields(self, engine: Engine) -> dict[str, Any]:
        """What this engine needs in the body to keep the tenant's prefix cache and stored response its own."""
        fields = engine.private_cache_fields(self.cache_salt) if self.cache_salt else {}
        return fields | engine.response_id_fields(self.response_id) if self.response_id else fields

    def body_for(self, engine: Engine, model: str, extras: Mapping[str, Any] = {}) -> Body:
        fields = self.engine_fields(engine) | dict(extras)
        if self.request.can_carry_ids and engine.returns_token_ids:
            fields["return_token_ids"] = True
        return self.request.body_for(model, fields)
