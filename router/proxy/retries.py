"""What the failures of one request mean: which backends are blamed, which are left to try, and when to stop."""

from router.pool.backend import Backend, State
from router.protocols.endpoints import STORED_RESPONSE
from router.protocols.errors import ApiError
from router.proxy.failures import Failure, Fault
from router.proxy.shared import Shared
from router.routing.context import RequestContext
from router.scheduling.jobs import Job, ModelRoute, Refusal

# Some requests crash the engine that runs them. Two backends may die under one answer by chance, but after the
# third it is given up.
_MOST_BACKENDS_LOST = 3
# An attempt that streamed for this long was not itself the cause, so a long answer outlives a rolling restart.
_HEALTHY_S = 30.0
_FIRST_PAUSE_S = 0.05
_LONGEST_PAUSE_S = 2.0


class Retries:
    """Made when a request first fails."""

    def __init__(self, shared: Shared, context: RequestContext) -> None:
        self.last: Failure | None = None
        self.cause = ""
        self.excluded: set[str] = set()
        """Backends that have failed since the answer last grew."""
        self.unfit: set[str] = set()
        """Backends that can never serve it."""
        self.obstacle = ""
        """Why the answer could not be resumed on one of those."""
        self._shared, self._pool, self._context = shared, shared.pool, context
        self._failures = 0
        self._lost: set[str] = set()
        self._suspects: list[Backend] = []
        self._lacking: list[tuple[Backend, str]] = []

    def note_progress(self, streamed_s: float) -> None:
        self.excluded.clear()
        if streamed_s > _HEALTHY_S:
            self._failures = 0
            self._lost.clear()

    def note_failure(self, failure: Failure, backend: Backend, job: Job) -> bool:
        """True if another attempt may follow."""
        assert job.candidate is not None
        if self.last is None or failure.fault not in (Fault.NOT_HERE, Fault.DIVERGED):
            detail = f" ({failure.error.message})" if failure.error else ""
            self.last, self.cause = failure, f"{backend.name} {failure.cause}{detail}"
        match failure.fault:
            case Fault.BAD_REQUEST | Fault.OVERSIZED:
                return False
            case Fault.DIVERGED:
                return True
            case Fault.NOT_HERE:
                self._lacking.append((backend, job.candidate.model))
                self._pool.probe_soon(backend)
                self.unfit.add(backend.name)
                return True
            case Fault.TOO_LONG:
                # The prompt's size was only an estimate.
                context = job.candidate.context_tokens or 0
                self.unfit |= {c.backend for c in job.route.candidates if 0 < (c.context_tokens or 0) <= context}
                self.unfit.add(backend.name)
                return True
        self.excluded.add(backend.name)
        self._blame(failure, backend, job)
        is_rationed = failure.fault in (Fault.SERVER_ERROR, Fault.RATE_LIMITED)
        if len(self._lost) >= _MOST_BACKENDS_LOST:
            self.obstacle = f"{len(self._lost)} backends have failed while they ran this request"
            return False
        if not self._count_failure():
            self.obstacle = f"it has failed {self._failures} times"
            return False
        return not is_rationed or self._shared.retry_budget.spend()

    def _blame(self, failure: Failure, backend: Backend, job: Job) -> None:
        if failure.fault is Fault.RATE_LIMITED and failure.retry_after_s:
            self._pool.rest(backend, State.RATE_LIMITED, failure.retry_after_s)
        elif failure.fault in (Fault.SERVER_ERROR, Fault.RATE_LIMITED):
            self._suspects.append(backend)
        else:
            self._pool.blame(backend, job.route, certain=failure.fault is Fault.ENGINE_STOPPED)
            self._pool.probe_soon(backend)
            if job.tokens or failure.error is not None:
                self._lost.add(backend.name)

    def _count_failure(self) -> bool:
        self._failures += 1
        return self._failures < self._pool.limits.max_attempts

    def pause_s(self) -> float | None:
        """When every backend has failed once, perhaps only by a dropped connection: how long until a second round."""
        if self.last is None or self.last.reply is not None or self.excluded <= self.unfit or not self._count_failure():
            return None
        return min(_FIRST_PAUSE_S * 2.0**self._failures, _LONGEST_PAUSE_S)

    def note_success(self, backend: Backend, route: ModelRoute) -> None:
        """Only now is it known that the request was not at fault."""
        for suspect in self._suspects:
            if suspect is not backend:
                self._pool.blame(suspect, route)
        request = self._context.request
        if request.previous_response is None and request.endpoint is not STORED_RESPONSE:
            for other, model in self._lacking:
                self._pool.note_lack(other, request.endpoint.path, model)

    def error(self) -> ApiError:
        """For a client that cannot be given a backend's own reply."""
        if self.last and self.last.error and self.last.fault in (Fault.BAD_REQUEST, Fault.TOO_LONG, Fault.RATE_LIMITED):
            status = self.last.reply.status if self.last.reply and self.last.reply.status != 200 else None
            return ApiError(status or self.last.error.status or 400, "backend_refused", self.last.error.message)
        why = f": {self.obstacle}" if self.obstacle else ""
        return ApiError(502, "backend_failed", f"The backend {self.cause}, and no other could take over{why}.")


def refusal_error(job: Job, shared: Shared) -> ApiError:
    """Why the scheduler gave a job no backend."""
    if job.refusal is not Refusal.NO_BACKEND:
        cause = "its queue is full" if job.refusal is Refusal.QUEUE_FULL else "no place came free in time"
        return ApiError(503, "overloaded", f"The pool is overloaded: {cause}.", None, job.retry_after_s)
    known = shared.pool.backends
    backends = [known[c.backend] for c in job.route.candidates if c.backend in known]
    shown = backends or [backend for backend in known.values() if not backend.models]
    # The scheduler leaves out a backend that is up only for a slow link.
    states = "; ".join(f"{b.name}: {b.problem or ('slow link' if b.state is State.UP else b.state)}" for b in shown[:5])
    message = f"No backend for {job.route.name!r} is available ({states or 'the pool has none that matches'})."
    if limited := [backend.rest_ends_at for backend in backends if backend.state is State.RATE_LIMITED]:
        return ApiError(429, "rate_limit_exceeded", message, None, min(limited) - shared.clock())
    return ApiError(503, "no_backend", message, None, job.retry_after_s)
