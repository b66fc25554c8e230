"""What a cost is computed from.

The cost is plain arithmetic, so the same lines serve one request with floats and a whole slot with arrays that
broadcast to requests × backends. These are Structs, which are made and read faster than dataclasses.
"""

from typing import Generic, TypeVar

from msgspec import Struct

from router.scheduling.solver.problem import Floats

N = TypeVar("N", float, Floats)

UNLIMITED = 1e12
"""Stands in for infinity, which would turn a product with zero into NaN."""


class RequestFeatures(Struct, Generic[N], frozen=True, kw_only=True, gc=False):
    """What a request asks, whoever answers."""

    prompt_tokens: N
    sequences: N
    request_bytes: N
    delay_weight: N
    """What a second of its latency counts for."""
    quality_weight_s: N
    """The seconds that it would give to raise its answer's quality from 0 to 1."""
    money_weight_s: N
    """The seconds that it would give to save one unit of money."""
    ttft_target_s: N
    """For the time to its first token (TTFT)."""
    token_target_s: N
    has_history: N
    """1 if it continues a session. Otherwise 0."""
    coming_turns: N
    """How many more turns of its session will probably follow it to the same backend."""
    hold_s: N
    """How long it should wait rather than push other sessions out of a cache."""


class CandidateFeatures(Struct, Generic[N], frozen=True, kw_only=True, gc=False):
    """What depends on both the request and the backend."""

    answer_tokens: N
    """The predicted mean, for each sequence."""
    long_answer_tokens: N
    """The predicted 90th percentile."""
    cached_tokens: N
    """Of the prompt, in the backend's prefix cache."""
    quality: N
    kept_tokens: N
    """What its session already has in the backend's working set."""


class BackendSnapshot(Struct, Generic[N], frozen=True, kw_only=True, gc=False):
    """A backend at one moment."""

    # How fast it is
    overhead_s: N
    """For any request, with the network's round trip."""
    byte_s: N
    prefill_s: N
    """For each prompt token that is not cached."""
    cache_saving_s: N
    """What a cached token saves of that."""
    attention_s: N
    """For each pair of a prompt token that is not cached and a token before it."""
    transfer_s: N
    """For each prompt token whose KV cache it fetches from a prefill server."""
    fixed_step_s: N
    """A decoding step with an empty batch."""
    sequence_s: N
    """What each running sequence adds to a step."""
    context_s: N
    """What each token in the KV (attention key and value) cache adds to a step."""

    # How busy it is
    in_flight: N
    step_s: N
    """A decoding step with the present batch."""
    prefill_slowdown: N
    """How many times longer decoding takes for the prefills that interrupt it."""
    prefill_backlog_s: N
    """The prompts that it has yet to read."""
    overdue_s: N
    """How late its first tokens are, which is the earliest sign that it hangs."""
    slowed_weight: N
    """The summed delay weights of the requests that a new one would slow, now and later."""

    # How much room it has
    free_seats: N
    """How many more requests it can run at once."""
    free_kv_tokens: N
    spare_cache_tokens: N
    """The KV memory that neither running requests nor the histories of paused sessions need."""
    session_tokens: N
    """The histories in its working set, which show its load over the next minutes."""
    sessions: N
    kv_scale: N
    """The KV tokens that it holds for each one that the router counts. Shared prefixes lower it."""
    seat_share: N
    """The share of the backend that one sequence takes."""
    kv_token_share: N
    """The share that one token takes."""
    release_s: N
    """The mean time until its next place comes free."""

    # What else it costs
    price: N
    """Per million tokens."""
    debt_s: N
    """Capacity used beyond its budget."""
    exploration_bonus_s: N
    """What a fresh measurement of it is worth."""
    on_trial: N
    """1 if it has hardly been measured, so that its predicted delay is only a guess. Otherwise 0."""


def excess(value: N, limit: N) -> N:
    """max(value - limit, 0), for floats and arrays alike."""
    return (value - limit) * (value > limit)
