"""A request as the scheduler sees it, and what the scheduler is told about backends."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum
from typing import NamedTuple, Protocol

from msgspec import Struct

from router.scheduling.cost.inputs import UNLIMITED, RequestFeatures
from router.scheduling.settings import SchedulerSettings, ServiceClass


class Candidate(NamedTuple):
    """A backend that may answer, and the model that it would answer with."""

    backend: str
    model: str
    context_tokens: int | None = None


@dataclass(eq=False)
class ModelRoute:
    """Who may answer one model name or alias: one candidate per backend, healthy or not.

    Requests share it, and the pool changes its candidates in place, so that waiting jobs follow the change.
    """

    name: str
    candidates: tuple[Candidate, ...]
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
    """Every candidate is unavailable, excluded or behind too slow a link."""
    QUEUE_FULL = "queue_full"
    WAITED_TOO_LONG = "waited_too_long"


class Outcome(Enum):
    """How a job ended."""

    COMPLETED = "completed"
    CANCELLED = "cancelled"
    """The client left, or the backend rejected the request: nothing is learned about the backend."""
    FAILED = "failed"


class Phase(Enum):
    """How much of a request a job is. A split request has its prompt read on one backend and its answer on another."""

    WHOLE = "whole"
    PREFILL = "prefill"
    DECODE = "decode"


class Explanation(NamedTuple):
    """What one candidate costs a job."""

    backend: str
    barred: str
    """Why it cannot be chosen, or empty."""
    terms: Mapping[str, float]
    """In seconds. The lowest sum wins."""
    predicted_tokens: float = 0.0
    predicted_ttft_s: float = 0.0
    predicted_latency_s: float = 0.0


class Explainable(Protocol):
    """A decision that can still say what each candidate cost."""

    def explain(self, job: "Job") -> list[Explanation]: ...


@dataclass(slots=True, eq=False)
class Session:
    """Requests that each repeat the one before and add to it, as an agent's and a conversation's do."""

    tenant: str
    keys: list[int] = field(default_factory=list)
    backend: str = ""
    """Where its latest turn ran."""
    tokens: float = 0.0
    turns: int = 0
    open_turns: int = 0
    called_tool: bool = False
    """In its latest answer."""
    answers: float = 0.0
    answer_tokens: float = 0.0
    forecast_tokens: float = 0.0
    """The recent answers that this router saw, their lengths, and their forecasts, as fading sums."""


@dataclass(slots=True, eq=False)
class Job:
    """One attempt of one request. A retry or a continuation is a new job."""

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
    history: Sequence[tuple[int, float]] = ()
    """Both are from `prompt_keys`."""
    session_name: str = ""
    """As the client gives it."""
    continues: str = ""
    """The id of a stored response whose history the backend puts before this prompt."""
    stores_history: bool = False
    task: str = ""
    tenant: str = ""
    """Tenants share the queue fairly."""
    excluded: frozenset[str] = frozenset()
    """Backends that this job must not use."""
    is_retry: bool = False
    """It has had its turn once, so it goes first, and is never shed."""
    phase: Phase = Phase.WHOLE
    may_move: bool = False
    """Another backend of its model could go on with its answer exactly."""
    may_escalate: bool = False
    has_moved: bool = False

    tokens: float = 0
    """Tokens received so far. The host keeps this and `last_token_at` up to date; the scheduler only reads."""
    last_token_at: float = 0.0
    untimed: bool = False
    """Set by the host if a slow client or a parser holds the stream up, so that its pace is not the engine's."""

    # Set by the host before `finish`, where the backend has said.
    cached_share: float | None = None
    called_tool: bool = False
    stored_as: str = ""

    # Set by the scheduler. A decided job has either a candidate or a refusal.
    candidate: Candidate | None = None
    refusal: Refusal | None = None
    retry_after_s: float = 0.0
    session: Session | None = None
    repeated_share: float = 0.0
    """How much of its prompt the session has sent before."""
    coming_turns: float = 0.0
    length_scale: float = 1.0
    """How much longer than forecast its session's answers have been."""
    held_until: float = 0.0
    """Until then, it waits rather than push other sessions out of a cache. 0 if it does not."""
    submitted_at: float = 0.0
    placed_at: float = 0.0
    predicted_tokens: float = 0.0
    predicted_ttft_s: float = 0.0
    predicted_latency_s: float = 0.0
    decision: Explainable | None = None

    def again(self, route: ModelRoute, excluded: frozenset[str]) -> "Job":
        """The next attempt."""
        return replace(
            self,
            route=route,
            excluded=excluded,
            is_retry=True,
            phase=Phase.WHOLE,
            tokens=0,
            untimed=False,
            cached_share=None,
            held_until=0.0,
            candidate=None,
            refusal=None,
            decision=None,
        )

    def allowing(self, backends: Collection[str]) -> frozenset[str]:
        """The value of `excluded` that leaves it only these."""
        return frozenset(one.backend for one in self.route.candidates if one.backend not in backends)

    def features(self, settings: SchedulerSettings) -> RequestFeatures[float]:
        wants = self.service_class
        return RequestFeatures(
            prompt_tokens=self.prompt_tokens,
            sequences=self.sequences,
            request_bytes=self.request_bytes,
            delay_weight=wants.delay,
            quality_weight_s=wants.quality * settings.quality_weight_s,
            money_weight_s=wants.price * settings.price_weight_s,
            ttft_target_s=wants.ttft_target_s or UNLIMITED,
            token_target_s=wants.token_target_s or UNLIMITED,
            has_history=float(self.repeated_share > 0),
            coming_turns=self.coming_turns,
            hold_s=self.held_until and self.held_until - self.submitted_at,
        )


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

    sequences: float = 0.0
    kv_tokens: float = 0.0
    answer_tokens: float = 0.0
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
    sessions: int
    """In its working set."""
    session_tokens: float
    cache_hits: float | None
    """The recent share of prompt tokens that it had cached, by its own word or else by the router's estimate."""
