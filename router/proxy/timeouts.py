"""How long a backend may say nothing. Silence is often innocent: a queue, a long prefill, a preemption."""

from router.pool.pool import Pool
from router.protocols.requests import InferenceRequest
from router.protocols.translation import continuation_for
from router.proxy.attempt import Attempt

# In stall timeouts.
_WHEN_IT_CANNOT_MOVE = 6
_WHEN_UNSTREAMED = 3
# In predicted times to the first token.
_BEFORE_THE_FIRST_TOKEN = 10


def patience_s(attempt: Attempt, request: InferenceRequest, pool: Pool, now: float) -> float:
    member, job, stall_s = attempt.member, attempt.job, pool.limits.stall_timeout_s
    if member.problem and now - member.heard_at > pool.limits.probe_timeout_s:
        return 0.0 if job.streaming else stall_s
    if job.tokens:
        # Whether it can move is dear to find out, and does not matter sooner.
        movable = now - attempt.heard_at > stall_s and _can_move(attempt, request, pool)
        return stall_s if movable else _WHEN_IT_CANNOT_MOVE * stall_s
    frozen = now - member.heard_at > stall_s
    if not job.excluded and _seems_stuck(attempt, frozen) and pool.has_other(job.route, member):
        least_s = stall_s if job.streaming else _WHEN_UNSTREAMED * stall_s
        return max(least_s, _BEFORE_THE_FIRST_TOKEN * job.predicted_ttft_s)
    return pool.limits.silence_timeout_s


def _can_move(attempt: Attempt, request: InferenceRequest, pool: Pool) -> bool:
    route = attempt.job.offer and pool.route(attempt.job.offer.model, request.endpoint.path)
    elsewhere = route and pool.has_other(route, attempt.member)
    return bool(elsewhere and attempt.reader.plain and continuation_for(request).can_continue(request))


def _seems_stuck(attempt: Attempt, frozen: bool) -> bool:
    """`frozen`: the backend has shown no progress on any request."""
    load = attempt.member.load
    if attempt.job.streaming:
        return frozen or (load is not None and not load.waiting)
    return frozen and load is not None and load.generated_tokens_total is not None
