"""Looks at the requests that have gone quiet: keeps their clients waiting, and gives up attempts that have stalled."""

import asyncio
from dataclasses import dataclass

from router.http.events import EVENT_STREAM
from router.pool.backend import Backend
from router.proxy.attempt import UNBUFFERED, Attempt, State
from router.proxy.request import ProxiedRequest
from router.proxy.shared import Shared
from router.proxy.timeouts import Evidence, timeout_s

_SWEEP_S = 0.25
_KEEP_ALIVE = b": keep-alive\n\n"
# A hidden stream runs as fast as the visible ones. Much less than that is only the lag of the engine's counter.
_LEAST_HIDDEN_PACE = 0.3


@dataclass(slots=True)
class _Silence:
    """The backend's counters when it was last known to be working on a silent attempt."""

    began_at: float
    work_done: float | None
    streamed_tokens: float
    explained_at: float = 0.0


class StallWatchdog:
    """Sweeps the open requests a few times a second, which is cheaper than a timer for each."""

    def __init__(self, shared: Shared, requests: set[ProxiedRequest]) -> None:
        self._shared, self._requests = shared, requests
        self._silences: dict[Attempt, _Silence] = {}

    async def run(self) -> None:
        while True:
            await asyncio.sleep(_SWEEP_S)
            self._shared.retry_budget.refill(_SWEEP_S)
            self.sweep()

    def sweep(self) -> None:
        limits, now = self._shared.pool.limits, self._shared.clock()
        quiet_since = now - min(limits.stall_timeout_s / 4, limits.probe_timeout_s, limits.keep_alive_s)
        known, self._silences = self._silences, {}
        for request in [one for one in self._requests if one.attempt is None or one.attempt.wrote_at < quiet_since]:
            self._keep_alive(request, now)
            attempt = request.attempt
            if attempt is None or attempt.heard_at >= quiet_since or request.client_is_behind:
                continue
            silence = known.get(attempt)
            if silence is None or silence.began_at != attempt.heard_at:
                silence = _Silence(attempt.heard_at, _work_done(attempt.backend), attempt.backend.streamed_tokens)
            self._silences[attempt] = silence
            evidence = self._evidence(request, attempt, silence, now)
            # The count starts when the engine was last seen working, unless that is all that it does for too long.
            since = attempt.heard_at if evidence.engine_working else max(attempt.heard_at, silence.explained_at)
            if attempt.backend.asleep or now - since > timeout_s(evidence, limits):
                request.stalled(now - attempt.heard_at)

    def _keep_alive(self, request: ProxiedRequest, now: float) -> None:
        """A comment stops a proxy in front from hanging up. It commits the status, but not the backend."""
        attempt, exchange = request.attempt, request.exchange
        quiet_s = now - max(request.wrote_at, attempt.wrote_at if attempt else 0.0)
        if not request.context.request.stream or quiet_s < self._shared.pool.limits.keep_alive_s:
            return
        if attempt is not None and attempt.state in (State.BUFFERING, State.PASSING):
            return
        request.wrote_at, request.context.status = now, 200
        if exchange.started:
            exchange.write(_KEEP_ALIVE)
        elif attempt is not None and attempt.state is State.AWAITING_TOKEN:
            exchange.begin(200, attempt.headers, _KEEP_ALIVE)
        else:
            exchange.begin(200, (attempt.headers if attempt else b"") + EVENT_STREAM + UNBUFFERED, _KEEP_ALIVE)

    def _can_fail_over(self, request: ProxiedRequest, attempt: Attempt) -> bool:
        context, pool = request.context, self._shared.pool
        assert attempt.job.candidate is not None
        if attempt.state is not State.STREAMING:
            return pool.has_other(attempt.job.route, attempt.backend)
        route = pool.route(context.destination._replace(only_model=attempt.job.candidate.model))
        is_resumable = context.request.endpoint.writer and context.request.sequences == 1
        return bool(is_resumable) and not attempt.reader.transcript.obstacle and pool.has_other(route, attempt.backend)

    def _evidence(self, request: ProxiedRequest, attempt: Attempt, silence: _Silence, now: float) -> Evidence:
        backend, job, limits = attempt.backend, attempt.job, self._shared.pool.limits
        may_withhold = request.context.request.may_withhold
        working = _is_working(attempt, silence, may_withhold)
        if working:
            silence.explained_at, silence.streamed_tokens = now, backend.streamed_tokens
        if working or silence.work_done is None:
            silence.work_done = _work_done(backend)
        return Evidence(
            streaming=job.streaming,
            has_tokens=bool(job.tokens),
            can_move=self._can_fail_over(request, attempt),
            was_moved=request.has_stalled,
            may_withhold=may_withhold,
            predicted_ttft_s=job.predicted_ttft_s,
            backend_down=backend.problem is not None and now - backend.progress_at > limits.probe_timeout_s,
            engine_working=working,
        )


def _work_done(backend: Backend) -> float | None:
    return backend.metrics.work_done if backend.metrics else None


def _is_working(attempt: Attempt, silence: _Silence, may_withhold: bool) -> bool | None:
    """Since it was last known to be."""
    backend, metrics = attempt.backend, attempt.backend.metrics
    if metrics is None:
        # Without metrics, a request that does not start while others stream is probably in the engine's queue.
        return True if not attempt.job.tokens and backend.streamed_tokens > silence.streamed_tokens else None
    has_progressed = backend.progress_at > max(silence.began_at, silence.explained_at)
    if has_progressed and not attempt.job.tokens and (metrics.load.waiting or backend.in_flight == 1):
        return True
    if metrics.work_done is None or silence.work_done is None:
        return None
    work, shown = metrics.work_done - silence.work_done, backend.streamed_tokens - silence.streamed_tokens
    if may_withhold or not attempt.job.streaming:
        return work > 0
    return work - shown > _LEAST_HIDDEN_PACE * shown / max(backend.in_flight - 1, 1) + 1
