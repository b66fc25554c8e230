"""What is expected to happen if one request goes to one backend."""

from typing import Any, Generic

from msgspec import Struct
from msgspec.structs import replace

from router.scheduling.cost.inputs import BackendSnapshot, CandidateFeatures, N, RequestFeatures, excess
from router.scheduling.settings import SchedulerSettings


class Prediction(Struct, Generic[N], frozen=True, kw_only=True, gc=False):
    """All that a cost term may use."""

    request: RequestFeatures[N]
    candidate: CandidateFeatures[N]
    backend: BackendSnapshot[N]
    settings: SchedulerSettings
    ttft_s: N
    token_s: N
    latency_s: N
    idle_latency_s: N
    """Were the backend empty."""
    prefill_s: N
    cache_saving_s: N
    """The prefill that its cached prefix spares. The other times are already that much shorter."""
    work_s: N
    """The time that it adds to steps which all running requests share."""
    capacity_s: N
    """Its part of the backend's capacity: that work, and its share of the steps of a full batch."""
    kv_tokens: N
    """The KV memory that it needs."""
    evicted_tokens: N
    """Of other sessions' histories, pushed out of the cache to make room for it."""

    def is_full(self) -> Any:
        """Whether the backend lacks a seat, KV memory or room in its working set: a bool, or an array of them."""
        return (self.backend.free_seats < 1) | (self.backend.free_kv_tokens < self.kv_tokens) | self.is_held_off()

    def is_held_off(self) -> Any:
        """Whether it must wait for room in the working set. That comes only as sessions end, so it is a long wait."""
        return self.evicted_tokens * self.request.hold_s > 0


def predict(
    request: RequestFeatures[N],
    candidate: CandidateFeatures[N],
    backend: BackendSnapshot[N],
    settings: SchedulerSettings,
) -> Prediction[N]:
    prompt, sequences, answer = request.prompt_tokens, request.sequences, candidate.answer_tokens
    cached = candidate.cached_tokens
    cache_saving_s = cached * (backend.cache_saving_s + backend.attention_s * cached * 0.5)
    prefill_s = prompt * (backend.prefill_s + backend.attention_s * prompt * 0.5) - cache_saving_s
    idle_ttft_s = backend.overhead_s + request.request_bytes * backend.byte_s + prefill_s
    ttft_s = idle_ttft_s + backend.prefill_backlog_s + backend.overdue_s + backend.step_s

    # Over its life, a sequence holds its prompt and on average half of its answer.
    added_step_s = sequences * (backend.sequence_s + backend.context_s * (prompt + answer * 0.5))
    token_s = (backend.step_s + added_step_s) * backend.prefill_slowdown
    work_s = prefill_s + answer * added_step_s

    # A full batch is limited by seats or by KV memory, so a request's share is the larger of the two.
    seat_share = sequences * backend.seat_share
    share = seat_share + excess((prompt + sequences * answer * 0.5) * backend.kv_token_share, seat_share)
    kv_tokens = prompt * backend.kv_scale + sequences * candidate.long_answer_tokens * 0.5
    added_tokens = kv_tokens - candidate.kept_tokens * backend.kv_scale
    return Prediction(
        request=request,
        candidate=candidate,
        backend=backend,
        settings=settings,
        ttft_s=ttft_s,
        token_s=token_s,
        latency_s=ttft_s + answer * token_s,
        idle_latency_s=idle_ttft_s + answer * (backend.fixed_step_s + added_step_s),
        prefill_s=prefill_s,
        cache_saving_s=cache_saving_s,
        work_s=work_s,
        capacity_s=work_s + answer * backend.fixed_step_s * share,
        kv_tokens=kv_tokens,
        evicted_tokens=excess(added_tokens, backend.spare_cache_tokens),
    )


def receiving(backend: BackendSnapshot[float]) -> BackendSnapshot[float]:
    """As the second half of a split request finds it: what it has not cached is transferred, and not computed."""
    return replace(backend, prefill_s=backend.transfer_s, cache_saving_s=backend.transfer_s, attention_s=0.0)
