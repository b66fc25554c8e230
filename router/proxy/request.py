"""A request from its first attempt to its last.

    (PREFILLING) ──> QUEUED ──> (PLANNING) ──> ATTEMPTING ──> DONE          (DONE can follow any state)
                       ^ ^──────────┴──────────────┘ after a failure, or to move
                       └──> PAUSED, and back, when every backend has failed once

`_release` ends whatever the request is waiting for and frees its load; `_close` ends the request.
"""

import asyncio
import logging
from collections.abc import Callable, Sequence
from enum import Enum, auto
from typing import Any

from router.http.client import Body, TransportError
from router.http.exchange import Exchange
from router.pool.backend import Backend
from router.protocols.endpoints import Endpoint
from router.protocols.errors import ApiError, shutting_down
from router.protocols.transcript import Diverged
from router.proxy import metering
from router.proxy.attempt import Attempt
from router.proxy.attempt import State as AttemptState
from router.proxy.cascade import Cascade
from router.proxy.failures import BACKENDS_FAULTS, REFUSALS, Failure, Fault, Reply
from router.proxy.moves import able_backends, is_between_tokens, mark_movable
from router.proxy.prefill import read_prompt
from router.proxy.resumption import CannotResume, Resumption
from router.proxy.retries import Retries, refusal_error
from router.proxy.shared import Shared
from router.proxy.splice import Splice
from router.routing.context import Moved, MoveReason, RequestContext, RequestOutcome
from router.scheduling.jobs import Job, Outcome, Refusal
from router.scheduling.moves import Move
from router.scheduling.splits import decode_half

_log = logging.getLogger(__name__)


class State(Enum):
    """What a request is waiting for."""

    PREFILLING = auto()
    """A prefill server is reading its prompt."""
    QUEUED = auto()
    """The scheduler has yet to choose a backend."""
    PLANNING = auto()
    """That backend is being asked what is needed to resume the answer there."""
    ATTEMPTING = auto()
    PAUSED = auto()
    DONE = auto()


_NEXT_STATES = {
    State.PREFILLING: {State.QUEUED, State.DONE},
    State.QUEUED: {State.PREFILLING, State.QUEUED, State.PLANNING, State.ATTEMPTING, State.PAUSED, State.DONE},
    State.PLANNING: {State.ATTEMPTING, State.QUEUED, State.DONE},
    State.ATTEMPTING: {State.QUEUED, State.DONE},
    State.PAUSED: {State.QUEUED, State.DONE},
    State.DONE: set(),
}


class ProxiedRequest:
    """Answers one client, from as many backends as it takes."""

    def __init__(
        self, shared: Shared, exchange: Exchange, context: RequestContext, closed: Callable[["ProxiedRequest"], None]
    ) -> None:
        self.exchange, self.context = exchange, context
        self.state = State.QUEUED
        self.attempt: Attempt | None = None
        self.client_is_behind = self.has_stalled = False
        self._shared, self._closed = shared, closed
        self._retries: Retries | None = None
        self._resumption: Resumption | None = None
        self._waiting: asyncio.TimerHandle | asyncio.Task[None] | None = None
        self.wrote_at = shared.clock()
        self._ending = b""
        """The last events of a stream that was cut by its backend's context, in case no larger one takes over."""
        self._cascade: Cascade | None = None
        self._transfer_fields: dict[str, Any] = {}
        self._is_detour = False
        """The present job is the router's own idea. If it comes to nothing, the request goes on the usual way."""

    def start(self) -> None:
        self.exchange.watcher = self
        context, job, scheduler = self.context, self.context.job, self._shared.dispatcher.scheduler
        mark_movable(context)
        if job.service_class.cascade_below:
            self._cascade = Cascade.of(context, scheduler.backends.candidates(job.route))
        if self._cascade is not None:
            job.excluded, self._is_detour = job.allowing(self._cascade.small), True
        elif context.request.may_split and (half := scheduler.split(job, self.wrote_at)):
            self._enter(State.PREFILLING)
            self._waiting = asyncio.create_task(self._prefill(half))
            return
        self._shared.dispatcher.submit(job, self._placed)

    async def _prefill(self, half: Job) -> None:
        context, fields = self.context, None
        try:
            fields = await read_prompt(self._shared, context, half)
        except Exception:
            _log.exception("a request could not be split, and is served whole")
        self._enter(State.QUEUED)
        self._waiting = None
        if fields is not None:
            self._shared.counters["splits"] += 1
            context.job, self._transfer_fields, self._is_detour = decode_half(context.job, half), fields, True
        self._shared.dispatcher.submit(context.job, self._placed)

    def _enter(self, state: State) -> None:
        assert state in _NEXT_STATES[self.state], f"{self.state} cannot become {state}"
        self.state = state

    @property
    def retries(self) -> Retries:
        self._retries = self._retries or Retries(self._shared, self.context)
        return self._retries

    # From the scheduler

    def _placed(self, job: Job) -> None:
        request, exchange = self.context.request, self.exchange
        if job.candidate is None:
            self._refused(job)
        elif (backend := self._shared.pool.backends.get(job.candidate.backend)) is None:
            self._release(Outcome.CANCELLED)
            self._resubmit()
        elif self._resumption is not None:
            self._enter(State.PLANNING)
            self._waiting = asyncio.create_task(self._resume(self._resumption, backend, job.candidate.model))
        else:
            extras = self._cascade.fields_for(backend.name) if self._cascade else self._transfer_fields
            body = self.context.body_for(backend.engine, job.candidate.model, extras)
            target = exchange.path + b"?" + exchange.query if exchange.query else exchange.path
            self._send(self._new_attempt(backend, request.endpoint, None), target, body)

    async def _resume(self, resumption: Resumption, backend: Backend, model: str) -> None:
        try:
            plan = await resumption.plan(backend, model)
        except Exception as error:
            self._waiting = None
            self._release(Outcome.CANCELLED)
            self._could_not_plan(backend, error)
            return
        self._waiting = None
        attempt = self._new_attempt(backend, plan.endpoint, Splice(plan, resumption.writer))
        if plan.ready_events:
            attempt.job.untimed = True
            attempt.on_head(200, [(b"content-type", b"text/event-stream")])
            attempt.on_end(plan.ready_events)
        else:
            self._send(attempt, plan.endpoint.path.encode(), plan.body)

    def _could_not_plan(self, backend: Backend, error: Exception) -> None:
        if isinstance(error, TransportError):
            self._retry(Failure(Fault.CONNECTION, f"failed: {error}"), backend, self.context.job)
            return
        if not isinstance(error, CannotResume):
            _log.error("an answer could not be resumed", exc_info=error)
        self.retries.obstacle = str(error) if isinstance(error, CannotResume) else "the router failed; see its log"
        self.retries.unfit.add(backend.name)
        self._resubmit()

    def _new_attempt(self, backend: Backend, endpoint: Endpoint, splice: Splice | None) -> Attempt:
        self._enter(State.ATTEMPTING)
        self.context.attempts += 1
        reader = endpoint.reader(hide_ids=splice is not None or self.context.request.can_carry_ids)
        self.attempt = Attempt(self, backend, self.context.job, reader, splice, self._shared)
        return self.attempt

    def _send(self, attempt: Attempt, target: bytes, body: bytes | Body) -> None:
        attempt.call = attempt.backend.origin.request(self.exchange.method, target, self.context.headers, body, attempt)
        if self.client_is_behind:
            self.client_is_slow(True)

    def _refused(self, job: Job) -> None:
        self._release(Outcome.CANCELLED)
        if self._is_detour and job.refusal is Refusal.NO_BACKEND:
            self._resubmit()
        elif job.refusal is not Refusal.NO_BACKEND or self._retries is None or self._retries.last is None:
            self._end_in_error(refusal_error(job, self._shared), "refused")
        elif (pause_s := self._retries.pause_s()) is None:
            self._give_up()
        else:
            self._enter(State.PAUSED)
            self._waiting = asyncio.get_running_loop().call_later(pause_s, self._resubmit, True)

    def _resubmit(self, second_round: bool = False, detour: Sequence[str] = (), model: str = "") -> None:
        """With a `detour`, only those backends may be chosen, and they may have another `model`."""
        self._enter(State.QUEUED)
        context, retries, self._waiting = self.context, self.retries, None
        excluded = retries.unfit if second_round else retries.unfit | retries.excluded
        destination = context.destination._replace(only_model=model) if model else context.destination
        context.job = job = context.job.again(self._shared.pool.route(destination), frozenset(excluded))
        self._transfer_fields, self._is_detour = {}, bool(detour)
        if detour:
            job.excluded, job.has_moved = job.excluded | job.allowing(detour), True
        if self._resumption is not None:
            job.prompt_tokens = context.prepaid_tokens + self._resumption.tokens
            if context.request.max_tokens is not None:
                job.max_tokens = max(context.request.max_tokens - self._resumption.tokens, 1)
        self._shared.dispatcher.submit(job, self._placed)

    def move(self, move: Move) -> None:
        attempt, job = self.attempt, move.job
        if attempt is None or self.client_is_behind or not is_between_tokens(attempt):
            return
        is_escalation, backends = move.reason == "escalated", able_backends(move, attempt, self._shared.pool)
        if not backends or (job.streaming and not self._is_safe_to_leave(attempt, is_escalation)):
            job.may_move, job.may_escalate = job.may_move and is_escalation, False
            return
        if not job.streaming:
            attempt.reader.usage.output_tokens = move.tokens
        self._release(Outcome.CANCELLED)
        if job.streaming:
            self._prepare_resumption(attempt)
        self._leave(attempt, move.reason, move.tokens, backends, move.model)

    def _is_safe_to_leave(self, attempt: Attempt, for_another_model: bool) -> bool:
        try:
            return (self._resumption or self._new_resumption(attempt)).is_safe_to_leave(for_another_model)
        except CannotResume:
            return False

    def _leave(
        self, attempt: Attempt, reason: MoveReason, tokens: int, backends: Sequence[str], model: str = ""
    ) -> None:
        assert attempt.job.candidate is not None
        self.context.moves.append(Moved(attempt.backend.name, attempt.job.candidate.model, reason, tokens))
        self._shared.counters["moves" if reason in ("faster", "drained") else "escalations"] += 1
        self._resubmit(detour=backends, model=model)

    # From the attempt

    def first_token(self, attempt: Attempt) -> None:
        self.context.first_token_at = self.context.first_token_at or attempt.heard_at
        self._shared.dispatcher.first_token(attempt.job)

    def reply_begins(self, attempt: Attempt, data: bytes) -> None:
        metering.remember_response(attempt, self.context, self._shared)
        self.context.status = attempt.status
        if self.exchange.started:
            self.exchange.write(data)
        else:
            self.exchange.begin(attempt.status, attempt.headers, data)

    def stream_ended(self, attempt: Attempt) -> None:
        reader, hide_usage = attempt.reader, self.context.request.hides_usage
        try:
            if attempt.splice is None:
                ending = reader.closing(attempt.held, hide_usage)
            else:
                ending = attempt.splice.close(reader, metering.whole_usage(attempt), hide_usage)
        except Diverged as error:
            self.failed(Failure(Fault.DIVERGED, f"could not repeat the answer: {error}"))
            return
        if attempt.splice is None and metering.ran_out_of_context(attempt, self.context.request):
            self._ending = ending
            self.failed(Failure(Fault.TOO_LONG, "ran out of context", Reply(200, attempt.headers, ending)))
            return
        self._succeed(attempt)
        if attempt.splice is None and not self.exchange.started:
            self.exchange.begin(attempt.status, attempt.headers)
        self.exchange.end(ending)
        self._close("completed")

    def answered(self, attempt: Attempt, body: bytes) -> None:
        if metering.ran_out_of_context(attempt, self.context.request):
            self.failed(Failure(Fault.TOO_LONG, "ran out of context", Reply(attempt.status, attempt.headers, body)))
            return
        self._succeed(attempt)
        cascade = self._cascade
        if cascade is not None and attempt.backend.name in cascade.small and not self.exchange.started:
            is_sure, body = cascade.judge(body)
            if not is_sure and cascade.first_reply is None:
                cascade.first_reply = Reply(attempt.status, attempt.headers, body)
                self._leave(attempt, "unsure", attempt.reader.usage.output_tokens or 1, cascade.large)
                return
        if self.exchange.started:
            self.exchange.end(body)
        else:
            self.exchange.respond(attempt.status, attempt.headers, body)
        self._close("completed")

    def failed(self, failure: Failure) -> None:
        attempt = self.attempt
        assert attempt is not None
        has_shown = attempt.state is AttemptState.STREAMING and (attempt.splice is None or attempt.splice.has_added)
        was_passing = attempt.state is AttemptState.PASSING
        if failure.fault is Fault.CONNECTION and self._conclude(attempt, has_shown):
            return
        self._release(Outcome.FAILED if failure.fault in BACKENDS_FAULTS else Outcome.CANCELLED)
        if was_passing:
            self.exchange.abort()
            self._close("failed")
            return
        if self._is_detour and not has_shown and failure.fault is Fault.BAD_REQUEST:
            # What the router added may be what was refused.
            if attempt.job.has_moved:
                self.retries.unfit.add(attempt.backend.name)
            if not self._fell_back():
                self._cascade = None
                self._resubmit()
            return
        if has_shown and failure.fault not in (Fault.OVERSIZED, Fault.BAD_REQUEST):
            self.retries.note_progress(attempt.heard_at - attempt.began_at)
            self._prepare_resumption(attempt)
        if failure.fault is Fault.DIVERGED and self._resumption and attempt.splice:
            self._resumption.diverged()
            if attempt.splice.ignored_ids and b"kv_transfer_params" in attempt.splice.plan.body:
                attempt.backend.engine.accepts_token_ids = False
        self._retry(failure, attempt.backend, attempt.job, has_shown)

    def _prepare_resumption(self, attempt: Attempt) -> None:
        context = self.context
        assert attempt.job.candidate is not None
        # Only the same model can go on, and only where the request was allowed to go in the first place.
        context.destination = context.destination._replace(only_model=attempt.job.candidate.model)
        try:
            if self._resumption is not None and attempt.splice is not None:
                self._resumption.absorb(attempt.splice, attempt.reader)
            else:
                self._resumption = self._new_resumption(attempt)
        except CannotResume as error:
            self.retries.obstacle = str(error)

    def _new_resumption(self, attempt: Attempt) -> Resumption:
        assert attempt.job.candidate is not None
        timeout_s = self._shared.pool.limits.silence_timeout_s
        return Resumption(self.context, attempt.reader, attempt.job.candidate.model, timeout_s)

    def _retry(self, failure: Failure, backend: Backend, job: Job, has_shown: bool = False) -> None:
        if not self.retries.note_failure(failure, backend, job) or (has_shown and self._resumption is None):
            self._give_up()
            return
        if failure.fault in BACKENDS_FAULTS or has_shown:
            self._shared.counters["continuations" if has_shown else "retries"] += 1
        self._resubmit()

    def _conclude(self, attempt: Attempt, has_shown: bool) -> bool:
        """End an answer that broke off after its last token. False if more of it was to come."""
        reader, request, splice = attempt.reader, self.context.request, attempt.splice
        if reader.finish_reason is None or request.endpoint.writer is None or not (has_shown or splice):
            return False
        if request.sequences > 1 or reader.transcript.obstacle or not (splice or reader.transcript.parts):
            if reader.finished_sequences < request.sequences:
                return False
            self.stream_ended(attempt)
        elif splice is not None:
            self.stream_ended(attempt)
        else:
            writer = request.endpoint.writer(reader)
            ending = writer.close(reader.final_pieces, reader, metering.whole_usage(attempt), request.hides_usage)
            self._succeed(attempt)
            self.exchange.end(ending)
            self._close("completed")
        return True

    # From the watchdog

    def stalled(self, silent_s: float) -> None:
        self._shared.counters["stalls"] += 1
        self.has_stalled = True
        self.failed(Failure(Fault.CONNECTION, f"failed: silent for {silent_s:.0f} s"))

    # From the client

    def client_left(self) -> None:
        self._release(Outcome.CANCELLED)
        self.context.cut_short = True
        self._close("cancelled")

    def client_is_slow(self, slow: bool) -> None:
        self.client_is_behind = slow
        if self.attempt is not None and self.attempt.call is not None:
            self.attempt.job.untimed = True
            self.attempt.heard_at = self._shared.clock()
            self.attempt.call.pause(slow)

    # Endings

    def interrupt(self) -> None:
        """The router is stopping and cannot wait any longer."""
        self._release(Outcome.CANCELLED)
        self._end_in_error(shutting_down(), "refused")

    def _succeed(self, attempt: Attempt) -> None:
        self._release(Outcome.COMPLETED)
        if self._retries is not None:
            self._retries.note_success(attempt.backend, attempt.job.route)

    def _release(self, outcome: Outcome) -> None:
        attempt, self.attempt, context = self.attempt, None, self.context
        if self._waiting is not None:
            self._waiting.cancel()
        if attempt is None:
            self._shared.dispatcher.finish(context.job, outcome)
            return
        self.wrote_at = max(self.wrote_at, attempt.wrote_at)
        metering.settle(attempt, context, self._shared, outcome, self.exchange.finished)

    def _fell_back(self) -> bool:
        """An unsure answer is better than an error."""
        if self._cascade is None or self._cascade.first_reply is None or self.exchange.started:
            return False
        self.exchange.respond(*self._cascade.first_reply)
        self._close("completed")
        return True

    def _give_up(self) -> None:
        """The client gets a backend's own last word where it can, since that says the most."""
        if self._fell_back():
            return
        last, exchange = self.retries.last, self.exchange
        assert last is not None
        outcome: RequestOutcome = "failed" if last.fault not in REFUSALS else "rejected"
        if last.reply is not None and not exchange.started:
            self.context.status = last.reply.status
            exchange.respond(*last.reply)
        elif self._ending and not (self._resumption and self._resumption.has_grown):
            exchange.end(self._ending)
        elif last.reply and last.reply.status == 200 and last.fault is Fault.BAD_REQUEST and not self._resumption:
            exchange.end(last.reply.body)
        else:
            self._end_in_error(self.retries.error(), outcome)
            return
        self._close("completed" if last.error is None else outcome)

    def _end_in_error(self, error: ApiError, outcome: RequestOutcome) -> None:
        if self._fell_back():
            return
        if self.exchange.started:
            self.exchange.end(self.context.request.endpoint.reader.error_event(error))
        else:
            self.context.status = error.status
            error.send(self.exchange)
        self._close(outcome)

    def _close(self, outcome: RequestOutcome) -> None:
        self._enter(State.DONE)
        self.context.outcome, self.context.ended_at = outcome, self._shared.clock()
        self._closed(self)
        self._shared.accounting.end(self.context)
