"""What an operator can tell the scheduler."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Annotated, Literal

from msgspec import Meta, Struct

Tier = Literal["edge", "cloud"]
Role = Literal["prefill", "decode", "both"]
TIER_QUALITY: Mapping[Tier, float] = {"edge": 0.3, "cloud": 0.8}

_NonNegative = Annotated[float, Meta(ge=0, le=1e9)]
_Positive = Annotated[float, Meta(gt=0, le=1e9)]


class ServiceClass(Struct, frozen=True, forbid_unknown_fields=True):
    """What a request cares about. `delay` is the paper's α and `quality` its β."""

    delay: _NonNegative = 1.0
    quality: _NonNegative = 1.0
    price: _NonNegative = 1.0
    ttft_target_s: _Positive | None = None
    token_target_s: _Positive | None = None
    escalate_streams: bool = False
    """Whether a stream that runs far past its forecast may go on with a larger model."""
    cascade_below: Annotated[float, Meta(gt=0, le=1)] | None = None
    """If set, the small model tries a short answer first, and the large one is asked if it is less sure than this."""


BUILT_IN_CLASSES: Mapping[str, ServiceClass] = {
    "fast": ServiceClass(delay=1.0, quality=0.1),
    "balanced": ServiceClass(delay=1.0, quality=1.0),
    "best": ServiceClass(delay=0.2, quality=2.0, price=0.2),
}


class SchedulerSettings(Struct, frozen=True, forbid_unknown_fields=True):
    """The `scheduler` section of the configuration."""

    cost_weight: _Positive = 0.05
    """V: how much a slot's cost counts against budget debt."""
    quality_weight_s: _NonNegative = 30.0
    """δ: the seconds of delay that raising quality from 0 to 1 is worth."""
    price_weight_s: _NonNegative = 1000.0
    """The seconds of delay that one unit of money is worth."""
    damping: Annotated[float, Meta(gt=0, le=1)] = 0.5
    """λ: how far the perceived load moves towards each iteration's assignment."""
    max_iterations: Annotated[int, Meta(ge=0, le=1000)] = 4
    """K_max: HiGHS solves per slot. With 0, requests are placed one by one."""
    congestion_weight: _NonNegative = 1.0
    """How much the delay that a request adds to others counts against its own."""
    deadline_ms: _Positive = 20.0
    """The time after which a slot takes the best assignment found."""
    max_queue: Annotated[int, Meta(ge=0)] = 4096
    """Requests that may wait in the router for a full pool."""
    max_wait_s: _Positive = 120.0
    """How long one of them may wait."""
    max_hold_s: _NonNegative = 90.0
    """How long a session's turn may wait for room in a prefix cache. 0 turns holding off."""
    prefix_blocks: Annotated[int, Meta(ge=0)] = 200_000
    """The size of the prefix index, over all backends. 0 turns it off."""
    move_answers: bool = True
    """Whether a running answer may go to another backend of its model."""
    escalate: bool = True
    """Whether an answer that runs far past its forecast may go to a larger model."""


@dataclass(frozen=True, slots=True)
class BackendSpec:
    """What is configured for a backend or was read from it. Speeds are absent: they are measured."""

    name: str
    tier: Tier = "cloud"
    quality: float | None = None
    """For tasks that `task_quality` lacks. None: the tier's."""
    task_quality: Mapping[str, float] = field(default_factory=dict)
    price: float = 0.0
    """Per million tokens."""
    budget: float | None = None
    min_link_mbps: float = 0.0
    max_concurrency: int | None = None
    """Seats, where the operator knows them. None: learned."""
    role: Role | None = None
    """Which half of a split request it can take. None: it transfers no KV cache."""

    def quality_for(self, task: str) -> float:
        default = TIER_QUALITY[self.tier] if self.quality is None else self.quality
        return self.task_quality.get(task, default)
