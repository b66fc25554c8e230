"""What one request costs on one backend, in seconds.

`price` is plain arithmetic, so the same lines serve a lone request with floats and a slot with arrays.
The records are Structs, which are made and read several times faster than named tuples.
"""

from typing import Any, TypeAlias

from msgspec import Struct

from router.scheduling.settings import SchedulerSettings

Number: TypeAlias = Any
"""A float, or an array that broadcasts to requests × backends."""

NO_TARGET_S = 1e9
_MISSED_TARGET_WEIGHT = 10.0
# A second copy of a prefix pushes as many tokens out of a cache, and prefilling those again holds up a few requests.
# This must not grow with the crowd, or a popular prefix would never spread.
_EVICTION_WEIGHT = 3.0


class Demand(Struct, frozen=True, gc=False):
    """What a request asks, whoever answers."""

    prompt_tokens: Number
    sequences: Number
    request_bytes: Number
    delay_weight: Number
    quality_weight_s: Number
    token_weight_s: Number
    """Times a backend's price, the seconds that one token's price is worth."""
    ttft_target_s: Number
    token_target_s: Number


class Fit(Struct, frozen=True, gc=False):
    """What depends on both the request and the backend."""

    answer_tokens: Number
    long_answer_tokens: Number
    cached_tokens: Number
    quality: Number


class BackendSnapshot(Struct, frozen=True, gc=False):
    """A backend at one moment."""

    overhead_s: Number
    byte_s: Number
    fixed_s: Number
    sequence_s: Number
    context_s: Number
    prefill_s: Number
    cache_saving_s: Number
    step_s: Number
    """A step with the present batch."""
    stretch: Number
    """How much longer decoding takes for the prefills that interrupt it."""
    backlog_s: Number
    """Prefill ahead of a new request, and any sign that the backend is stuck."""
    crowd: Number
    """The delay weights of the requests that a new one would slow, now and later."""
    remaining_tokens: Number
    """Their mean."""
    strictest_token_s: Number
    seat_share: Number
    """The share of all seats that one sequence takes; `token_share` is the same for a token of KV."""
    token_share: Number
    kv_scale: Number
    debt_s: Number
    price: Number
    curiosity_s: Number
    """What a fresh measurement of it is worth."""
    trust: Number
    """0 while it is on trial: its delay then does not count against it, though its quality and price do."""
    tried_sequences: Number
    in_flight: Number
    free_seats: Number
    free_kv_tokens: Number
    release_s: Number
    """The mean time between two of its requests ending."""
    intake_per_s: Number
    """The requests that it has lately been given."""


class Quote(Struct, frozen=True, gc=False):
    total: Number
    delay: Number
    congestion: Number
    quality: Number
    price: Number
    budget: Number
    cache: Number
    ttft_s: Number
    latency_s: Number
    idle_latency_s: Number
    work_s: Number
    """The time that it adds to steps which everyone shares."""
    capacity_s: Number
    """Its part of the backend's capacity: the work, and its share of the steps of a full batch."""
    kv_tokens: Number


def _above(value: Number, limit: Number) -> Number:
    return (value - limit) * (value > limit)


def price(demand: Demand, fit: Fit, rates: BackendSnapshot, settings: SchedulerSettings) -> Quote:
    prompt, sequences, delay_weight = demand.prompt_tokens, demand.sequences, demand.delay_weight
    answer = fit.answer_tokens
    context = prompt + answer * 0.5
    saved = fit.cached_tokens * rates.cache_saving_s
    prefill = prompt * rates.prefill_s - saved
    added_step = sequences * (rates.sequence_s + rates.context_s * context)
    token_s = (rates.step_s + added_step) * rates.stretch
    reach = rates.overhead_s + demand.request_bytes * rates.byte_s + prefill
    ttft = reach + rates.backlog_s + rates.step_s
    latency = ttft + answer * token_s

    work = prefill + answer * added_step
    seat_share = sequences * rates.seat_share
    share = seat_share + _above((prompt + sequences * answer * 0.5) * rates.token_share, seat_share)
    capacity = work + answer * rates.fixed_s * share

    missed = _above(ttft, demand.ttft_target_s) + answer * _above(token_s, demand.token_target_s)
    missed = missed + answer * _above(token_s, rates.strictest_token_s)
    delay = delay_weight * (latency * rates.trust - rates.curiosity_s) + _MISSED_TARGET_WEIGHT * missed
    crowd = settings.congestion_weight * rates.crowd
    congestion = crowd * (prefill + added_step * answer * _overlap(answer, rates.remaining_tokens))
    shortfall = demand.quality_weight_s * (1 - fit.quality)
    money = demand.token_weight_s * rates.price * (prompt + sequences * answer)
    budget = rates.debt_s * capacity / settings.cost_weight
    spared = _EVICTION_WEIGHT * delay_weight * saved
    return Quote(
        delay + congestion + shortfall + money + budget - spared,
        delay + delay_weight * saved,
        congestion + crowd * saved,
        shortfall,
        money,
        budget,
        -(delay_weight + crowd) * saved - spared,
        ttft,
        latency,
        reach + answer * (rates.fixed_s + added_step),
        work,
        capacity,
        prompt * rates.kv_scale + sequences * fit.long_answer_tokens * 0.5,
    )


def _overlap(answer: Number, remaining: Number) -> Number:
    """The share of a request's steps that it shares with one of those present, or with a successor."""
    return 1 - 0.5 * answer / (answer + remaining + 1)
