"""A job on its backend, with the marks from which it is timed."""

from dataclasses import dataclass

from msgspec import Struct

from router.scheduling.cost.inputs import CandidateFeatures
from router.scheduling.jobs import Job


class Odometer(Struct, frozen=True, gc=False):
    """A backend's load, summed over time. The difference of two readings describes the stretch between them."""

    seconds: float
    sequence_seconds: float
    context_seconds: float
    prefill_tokens: float
    cached_tokens: float
    attention_pairs: float
    expert_seconds: float


@dataclass(slots=True, eq=False, kw_only=True)
class RunningJob:
    """A job from its placement to its end."""

    job: Job
    features: CandidateFeatures[float]
    capacity_s: float
    """What its backend's budget has been charged."""
    waited: bool
    """It probably waited inside the backend, so its timings are not the engine's."""
    mark: Odometer
    """At its placement, then at the start of the stretch of decoding that is being timed."""
    mark_tokens: float = 0
    mark_token_at: float = 0.0
    started_at_step: float | None = None
    """None until its prompt has been read."""
    kv_tokens: float = 0.0
    transferred_tokens: float = 0.0
    """Of its prompt, from a prefill server."""
    reviewed_at: float = 0.0
    """When moving it was last priced."""

    @property
    def attention_pairs(self) -> float:
        """Each prompt token that is not cached attends to all those before it."""
        return (self.job.prompt_tokens**2 - self.features.cached_tokens**2) / 2 / self.job.prompts
