"""How long a backend may say nothing.

Silence is often innocent: a queue, a long prefill, a parser that holds a tool call back. So an attempt is given up
only when there is no evidence that its engine is at work on it.
"""

from typing import NamedTuple

from router.config.schema import Limits

# In stall timeouts. A request that is moved before its first token loses its prefill, so that is done later.
_BEFORE_THE_FIRST_TOKEN = 2
_WHEN_UNSTREAMED = 3
_WHEN_IT_CANNOT_MOVE = 6
# In predicted times to the first token.
_PREDICTED_TTFTS = 10


class Evidence(NamedTuple):
    """What is known of one silent attempt."""

    streaming: bool
    has_tokens: bool
    can_move: bool
    """Another backend is up, and could take over."""
    was_moved: bool
    may_withhold: bool
    """The request has tools or hidden reasoning."""
    predicted_ttft_s: float
    backend_down: bool
    """It fails its probes or is asleep, and shows no progress."""
    engine_working: bool | None
    """On tokens that no stream shows, or on a queue that this request may be in. None if it has no metrics."""


def timeout_s(evidence: Evidence, limits: Limits) -> float:
    """The silence after which the attempt is given up."""
    stall_s, longest_s = limits.stall_timeout_s, limits.silence_timeout_s
    if not evidence.backend_down:
        may_be_silent = evidence.may_withhold or not evidence.streaming
        if evidence.engine_working or (evidence.engine_working is None and may_be_silent):
            return longest_s
    if evidence.has_tokens:
        if not evidence.can_move:
            return stall_s if evidence.backend_down and not evidence.may_withhold else _WHEN_IT_CANNOT_MOVE * stall_s
        return 0.0 if evidence.backend_down else stall_s
    prefill_s = _PREDICTED_TTFTS * evidence.predicted_ttft_s
    # If it was as silent elsewhere, the cause is more likely its prompt than two backends.
    if evidence.was_moved or not evidence.can_move:
        return max(_WHEN_IT_CANNOT_MOVE * stall_s, prefill_s) if evidence.backend_down else longest_s
    stalls = _BEFORE_THE_FIRST_TOKEN if evidence.streaming or evidence.backend_down else _WHEN_UNSTREAMED
    return max(stalls * stall_s, prefill_s)
