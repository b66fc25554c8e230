"""A request that a gateway sends on itself. The router names its backend, and then sees the reply pass."""

import asyncio
from collections.abc import Collection
from dataclasses import replace

from router.http.client import Headers
from router.pool.backend import Backend, State
from router.protocols.errors import ApiError
from router.proxy import metering
from router.proxy.attempt import Attempt
from router.proxy.failures import BACKENDS_FAULTS, REFUSALS, Failure, Fault
from router.proxy.retries import refusal_error
from router.proxy.shared import Shared
from router.routing.context import RequestContext, RequestOutcome
from router.scheduling.jobs import Outcome, Refusal

_FALLBACKS = 2


class Output:
    """What the client is to get next."""

    def __init__(self) -> None:
        self.reply_headers, self.started = b"", False
        self._parts: list[bytes] = []

    def write(self, data: bytes) -> None:
        self.started |= bool(data)
        self._parts.append(data)

    def take(self) -> bytes:
        parts, self._parts = self._parts, []
        return b"".join(parts)


class PickedRequest:
    """Call `pick`, then `begin_reply` and `read` as the reply comes, and always `close`."""

    def __init__(self, shared: Shared, context: RequestContext) -> None:
        """Raises an `ApiError` if the request may not run."""
        shared.accounting.begin(context)
        self.exchange = Output()
        self.context = context
        self.backends: list[Backend] = []
        """The chosen one, then those that the gateway may try if it cannot be reached."""
        self.error: ApiError | None = None
        """For a reply that turned out bad before the client had any of it."""
        self._shared = shared
        self._attempt: Attempt | None = None

    async def pick(self, endpoints: Collection[str] | None) -> bytes:
        """Among those `endpoints`, if the gateway names any. Gives the body to send, or raises an `ApiError`."""
        shared, context, job, placed = self._shared, self.context, self.context.job, asyncio.Event()
        known = shared.pool.backends
        if endpoints is not None:
            known = {name: one for name, one in known.items() if one.config.endpoint in endpoints}
            job.excluded = job.allowing(known)
        shared.dispatcher.submit(job, lambda _: placed.set())
        await placed.wait()
        if job.candidate is None or (chosen := known.get(job.candidate.backend)) is None:
            job.refusal = job.refusal or Refusal.NO_BACKEND
            error = refusal_error(job, shared)
            # The protocol keeps 503 for a pool without endpoints.
            error.status = error.status if job.refusal is Refusal.NO_BACKEND else 429
            context.status = error.status
            self._end(Outcome.CANCELLED, "refused")
            raise error
        model, allowed = job.candidate.model, known.keys() - {chosen.name}
        others = [known[one.backend] for one in job.route.candidates if one.model == model and one.backend in allowed]
        others = [one for one in others if one.state is State.UP and _takes_the_same_request(one, chosen)]
        self.backends = [chosen, *sorted(others, key=lambda one: one.in_flight)[:_FALLBACKS]]
        self._watch(chosen)
        return b"".join(context.body_for(chosen.engine, model))

    def _watch(self, backend: Backend) -> None:
        context = self.context
        context.attempts += 1
        reader = context.request.endpoint.reader(hide_ids=context.request.can_carry_ids)
        self._attempt = Attempt(self, backend, context.job, reader, None, self._shared)

    def begin_reply(self, status: int, headers: Headers, served_by: str) -> Backend:
        """Gives the backend that answers."""
        context, attempt = self.context, self._attempt
        assert attempt is not None and context.job.candidate is not None
        if fallback := next((one for one in self.backends[1:] if one.config.endpoint == served_by), None):
            metering.settle(attempt, context, self._shared, Outcome.FAILED, has_left=False)
            self._blame(attempt, Fault.CONNECTION)
            # The scheduler did not place it there, and learns of this load from the backend's metrics.
            context.job = replace(context.job, candidate=context.job.candidate._replace(backend=fallback.name))
            self._watch(fallback)
        assert self._attempt is not None
        self._attempt.on_head(status, headers)
        context.status = status
        return self._attempt.backend

    def read(self, data: bytes, is_last: bool) -> bytes:
        """Gives what the client gets now."""
        if self._attempt is not None:
            (self._attempt.on_end if is_last else self._attempt.on_body)(data)
        return self.exchange.take()

    def close(self) -> None:
        if not self.context.outcome:
            self.context.cut_short = True
            self._end(Outcome.CANCELLED, "cancelled")

    # From the attempt

    def first_token(self, attempt: Attempt) -> None:
        self.context.first_token_at = attempt.heard_at
        self._shared.dispatcher.first_token(attempt.job)

    def reply_begins(self, attempt: Attempt, data: bytes) -> None:
        metering.remember_response(attempt, self.context, self._shared)
        self.exchange.write(data)

    def stream_ended(self, attempt: Attempt) -> None:
        self.answered(attempt, attempt.reader.closing(attempt.held, self.context.request.hides_usage))

    def answered(self, attempt: Attempt, body: bytes) -> None:
        self.exchange.write(body)
        self._end(Outcome.COMPLETED, "completed")

    def failed(self, failure: Failure) -> None:
        assert self._attempt is not None
        error = ApiError(502, "backend_failed", f"The backend {self._attempt.backend.name} {failure.cause}.")
        if failure.reply is not None:
            self.exchange.write(failure.reply.body)
        elif self.exchange.started:
            self.exchange.write(self.context.request.endpoint.reader.error_event(error))
        else:
            self.error, self.context.status = error, error.status
        self._blame(self._attempt, failure.fault)
        outcome = Outcome.FAILED if failure.fault in BACKENDS_FAULTS else Outcome.CANCELLED
        self._end(outcome, "rejected" if failure.fault in REFUSALS else "failed")

    def _blame(self, attempt: Attempt, fault: Fault) -> None:
        if fault in BACKENDS_FAULTS:
            self._shared.pool.blame(attempt.backend, attempt.job.route, certain=fault is Fault.ENGINE_STOPPED)
            self._shared.pool.probe_soon(attempt.backend)

    def _end(self, outcome: Outcome, told: RequestOutcome) -> None:
        attempt, self._attempt, context = self._attempt, None, self.context
        if attempt is None:
            self._shared.dispatcher.finish(context.job, outcome)
        else:
            metering.settle(attempt, context, self._shared, outcome, has_left=told == "cancelled")
        context.outcome, context.ended_at = told, self._shared.clock()
        self._shared.accounting.end(context)


def _takes_the_same_request(one: Backend, other: Backend) -> bool:
    is_alike = one.config.header_lines == other.config.header_lines and type(one.engine) is type(other.engine)
    return is_alike and one.config.role != "prefill"
