"""What one request costs on one backend: a sum of terms, each in seconds. It goes where the sum is least.

To add a term, write a function like these and list it in `TERMS`. The solver, `argus explain` and the dashboard
follow that list.
"""

from router.scheduling.cost.inputs import N, excess
from router.scheduling.cost.prediction import Prediction

# A second beyond a target costs this many ordinary ones.
_MISSED_TARGET_WEIGHT = 10.0
# A history that is evicted is computed again, and then evicts another. So it counts this many times.
_EVICTION_WEIGHT = 2.0
# About the share of the time that a session in a working set is running and not paused.
_RUNNING_SHARE = 0.7
# A move pays for its prefill at once, for a gain that fades as other sessions move too. So that prefill counts this
# many times more. Without it, sessions chase each other round the pool, and first tokens come later.
_MOVE_WEIGHT = 9.0


def delay(p: Prediction[N]) -> N:
    """Its own latency, were nothing cached, and by how much it would miss its targets."""
    tokens = p.candidate.answer_tokens
    missed_s = excess(p.ttft_s, p.request.ttft_target_s) + tokens * excess(p.token_s, p.request.token_target_s)
    return p.request.delay_weight * (p.latency_s + p.cache_saving_s) + _MISSED_TARGET_WEIGHT * missed_s


def congestion(p: Prediction[N]) -> N:
    """The delay that it adds to the other requests there, were nothing cached."""
    return p.settings.congestion_weight * p.backend.slowed_weight * (p.work_s + p.cache_saving_s)


def cache(p: Prediction[N]) -> N:
    """The prefill that a cached prefix spares it and the others. Never positive."""
    return -p.cache_saving_s * (p.request.delay_weight + p.settings.congestion_weight * p.backend.slowed_weight)


def eviction(p: Prediction[N]) -> N:
    """Computing again the histories that it would push out of the cache."""
    others = 1 + p.settings.congestion_weight * p.backend.slowed_weight
    return _EVICTION_WEIGHT * (p.backend.sessions > 0) * p.evicted_tokens * p.backend.prefill_s * others


def session(p: Prediction[N]) -> N:
    """Its session's coming turns among the other sessions there, less the worth of staying where its history is."""
    backend, request, kept = p.backend, p.request, p.candidate.kept_tokens
    own_s = backend.sequence_s + backend.context_s * request.prompt_tokens
    others = backend.sessions - (kept > 0)
    others_s = backend.sequence_s * others + backend.context_s * (backend.session_tokens - kept)
    step_s = backend.fixed_step_s + own_s + _RUNNING_SHARE * (others_s + p.settings.congestion_weight * others * own_s)
    coming_s = request.coming_turns * p.candidate.answer_tokens * step_s
    return request.delay_weight * (coming_s - _MOVE_WEIGHT * request.has_history * p.cache_saving_s)


def quality(p: Prediction[N]) -> N:
    """The chance that this model answers badly."""
    return p.request.quality_weight_s * (1 - p.candidate.quality)


def price(p: Prediction[N]) -> N:
    """What its tokens cost in money."""
    tokens = p.request.prompt_tokens + p.request.sequences * p.candidate.answer_tokens
    return p.request.money_weight_s * p.backend.price * 1e-6 * tokens


def budget(p: Prediction[N]) -> N:
    """The capacity that it takes, at a rate that rises with the backend's debt. This is what makes budgets hold."""
    return p.backend.debt_s * p.capacity_s / p.settings.cost_weight


def exploration(p: Prediction[N]) -> N:
    """What measuring the backend is worth. Never positive. On trial, its guessed latency is not held against it."""
    return -p.request.delay_weight * (p.backend.exploration_bonus_s + p.backend.on_trial * p.latency_s)


TERMS = delay, congestion, cache, eviction, session, quality, price, budget, exploration


def total_cost(p: Prediction[N]) -> N:
    total = TERMS[0](p)
    for term in TERMS[1:]:
        total = total + term(p)
    return total
