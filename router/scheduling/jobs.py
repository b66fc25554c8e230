"""A request as the scheduler sees it, and what the scheduler is told about backends."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum
from typing import NamedTuple

from msgspec import Struct

from router.scheduling.settings import ServiceClass


class Candidate(NamedTuple):
    """A backend that may answer, and the model that it would answer with."""

    backend: str
    model: str
    context_tokens: int | None = None


@dataclass(frozen=True, eq=False)
class ModelRoute:
    """Who may answer one model name or alias: one offer per backend, healthy or not.

    Build it once per change of the pool, not per request. The scheduler caches by its identity.
    """

    name: str
    offers: tuple[Candidate, ...]
    pinned: bool = False
    """Narrowed to the one backend that holds something the request needs."""


class Forecast(Struct, frozen=True, gc=False):
    """One model's predicted answer: its length per sequence in tokens, already within `max_tokens`."""

    median: float
    mean: float
    p90: float
    quality_shift: float = 0.0
    """Added to the log-odds of the backend's configured quality. Positive for an easy prompt."""


class Refusal(Enum):
    """Why a job was given no backend."""

    NO_BACKEND = "no_backend"
    """Every offer is unavailable, excluded or behind too slow a link."""
    QUEUE_FULL = "queue_full"
    WAITED_TOO_LONG = "waited_too_long"


class Outcome(Enum):
    COMPLETED = "completed"
    CANCELLED = "cancelled"
    """The client left, or the backend rejected the request: nothing is learned about the backend."""
    FAILED = "failed"


class Terms(NamedTuple):
    """One candidate's cost in seconds, term by term. The lowest `total` wins."""

    backend: str
    total: float
    delay: float
    congestion: float
    quality: float
    price: float
    budget: float
    cache: float
    predicted_ttft_s: float
    predicted_latency_s: float
    barred: str
    """Why it could not be chosen, or empty."""


@dataclass(slots=True, eq=False)
class Job:
    """One try of one request. A retry or a continuation is a new job."""

    route: ModelRoute
    prompt_tokens: int
    """An estimate will do."""
    service_class: ServiceClass
    forecasts: Mapping[str, Forecast] = field(default_factory=dict)
    """By model. A missing model gets the running mean of recent answers."""
    max_tokens: int | None = None
    """0 for work that is prefill only."""
    sequences: int = 1
    prompts: int = 1
    """How many separate prompts make up `prompt_tokens`. Only each alone must fit the context."""
    streaming: bool = True
    uses_engine: bool = True
    """False for work such as tokenising, which needs no seat and shows nothing of the backend's speed."""
    request_bytes: int = 0
    prefix: Sequence[int] = ()
    """From `prefix_keys`."""
    task: str = ""
    tenant: str = ""
    """Tenants share the queue fairly."""
    excluded: frozenset[str] = frozenset()
    """Backends that this job must not use."""

    tokens: float = 0
    """Tokens received so far. The host keeps this and `last_token_at` up to date; the scheduler only reads."""
    last_token_at: float = 0.0
    throttled: bool = False
    """The host sets this once a slow reader has paused the stream, whose pace then says nothing."""

    # Set by the scheduler. A decided job has either an offer or a refusal.
    offer: Candidate | None = None
    refusal: Refusal | None = None
    retry_after_s: float = 0.0
    submitted_at: float = 0.0
    placed_at: float = 0.0
    predicted_tokens: float = 0.0
    predicted_ttft_s: float = 0.0
    predicted_latency_s: float = 0.0
    decision: object = None
    """What `Scheduler.terms` needs."""

    def again(self, route: ModelRoute, excluded: frozenset[str]) -> "Job":
        """The next try."""
        return replace(self, route=route, excluded=excluded, tokens=0, offer=None, refusal=None, decision=None)


class LoadReport(NamedTuple):
    """One reading of a backend's `/metrics`. None where the server does not say."""

    running: int
    waiting: int
    kv_usage: float | None = None
    kv_capacity_tokens: int | None = None
    generated_tokens_total: float | None = None
    prefix_caching: bool | None = None


class PeerLoad(NamedTuple):
    """What one router has on one backend. Replicas exchange these, and they add up field by field."""

    jobs: float = 0.0
    kv_tokens: float = 0.0
    remaining_tokens: float = 0.0
    prefill_tokens: float = 0.0
    used_s: float = 0.0
    """Capacity used since that router started. It is a counter; the others are levels."""


class BackendView(NamedTuple):
    """A backend as the scheduler knows it now, for people and metrics."""

    name: str
    available: bool
    in_flight: int
    other_load: float
    """Requests of other replicas and of clients that bypass the router."""
    seats: int | None
    kv_usage: float | None
    ttft_s: float | None
    """Recent mean, as measured; None before the first. So is `token_s`."""
    token_s: float | None
    step_fixed_s: float
    step_per_sequence_s: float
    step_per_context_token_s: float
    prefill_per_token_s: float
    link_delay_s: float
    link_mbps: float | None
    samples: int
    budget: float | None
    capacity_used: float
    """Recent share of its capacity, comparable with `budget`."""
    used_s: float
    """Capacity that this router has used since it started."""
    budget_debt_s: float
    placed_total: int
