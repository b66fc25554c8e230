"""A request from its first try to its last.

At any moment a relay waits for the scheduler, for one attempt or for a short pause before the next.
`_release` ends that wait and frees the load; `_close` ends the relay. Every path goes through both, once.
"""

import asyncio
import dataclasses
import re
import time
from collections import Counter
from collections.abc import Callable

from router.http.exchange import Exchange
from router.pool.backend import Backend
from router.pool.pool import Pool
from router.protocols.continuation import Continuation
from router.protocols.endpoints import CHAT, RESPONSES, STORED_RESPONSE
from router.protocols.errors import ApiError, shutting_down
from router.protocols.translation import continuation_for
from router.proxy.attempt import Attempt
from router.proxy.timeouts import patience_s
from router.routing.affinity import ResponseAffinity
from router.routing.context import RequestContext
from router.routing.dispatch import Dispatcher
from router.scheduling.jobs import Job, ModelRoute, Outcome, Refusal

_TOO_LONG = re.compile(rb"context (length|size|window)|max_model_len|maximum model length", re.IGNORECASE)
_NOT_HERE = 404, 405, 501
_RETRY_RESERVE = 100.0
_PAUSE_S = 0.05
_SWEEP_S = 0.25


class Relays:
    """What all relays share, and the watch for those that have stalled."""

    def __init__(self, pool: Pool, dispatcher: Dispatcher, finished: Callable[[RequestContext], None]) -> None:
        self.pool, self.dispatcher, self.finished = pool, dispatcher, finished
        self.owners = ResponseAffinity()
        self.open: set[Relay] = set()
        self.streams = 0
        """Of those open."""
        self.counters: Counter[str] = Counter(retries=0, continuations=0, stalls=0)
        self.retry_credit = _RETRY_RESERVE
        self.now = time.monotonic()
        """A coarse clock: reading the real one for every token would cost more than it is worth."""

    async def watch(self) -> None:
        while True:
            await asyncio.sleep(_SWEEP_S)
            self.now = time.monotonic()
            self.retry_credit = min(self.retry_credit + 10 * _SWEEP_S, _RETRY_RESERVE)
            since = self.now - min(self.pool.limits.stall_timeout_s, self.pool.limits.probe_timeout_s)
            for relay in [r for r in self.open if r.attempt is not None and r.attempt.heard_at < since]:
                relay.check_silence()


class Relay:
    __slots__ = (
        "_failures",
        "_lacking",
        "_last_reply",
        "_pause",
        "_problem",
        "_slow",
        "attempt",
        "continuation",
        "exchange",
        "relays",
        "ticket",
    )

    def __init__(self, relays: Relays, exchange: Exchange, ticket: RequestContext) -> None:
        self.relays, self.exchange, self.ticket = relays, exchange, ticket
        self.attempt: Attempt | None = None
        self.continuation: Continuation | None = None
        self._failures = 0
        self._problem = ""
        self._last_reply: tuple[int, bytes, bytes] | None = None
        self._lacking: tuple[Backend, ...] = ()
        self._pause: asyncio.TimerHandle | None = None
        self._slow = False

    def start(self) -> None:
        self.exchange.watcher = self
        self.relays.open.add(self)
        self.relays.streams += self.ticket.request.stream
        self.relays.retry_credit += self.relays.pool.limits.retry_share
        self.relays.dispatcher.submit(self.ticket.job, self._decided)

    # From the scheduler

    def _decided(self, job: Job) -> None:
        member = self.relays.pool.members.get(job.offer.backend) if job.offer else None
        if job.offer is None or member is None:
            self._release(Outcome.CANCELLED)
            self._refused(job)
            return
        exchange, ticket = self.exchange, self.ticket
        if self.continuation is None:
            body = ticket.request.body_for(job.offer.model)
            target = exchange.path + b"?" + exchange.query if exchange.query else exchange.path
        else:
            body, target = self.continuation.body(job.offer.model), self.continuation.endpoint.path.encode()
        ticket.attempts += 1
        member.in_flight += 1
        self.attempt = attempt = Attempt(self, member)
        attempt.call = member.origin.request(exchange.method, target, ticket.headers, body, attempt)
        if self._slow:
            self.client_is_slow(True)

    def _refused(self, job: Job) -> None:
        if job.refusal in (Refusal.QUEUE_FULL, Refusal.WAITED_TOO_LONG):
            cause = "its queue is full" if job.refusal is Refusal.QUEUE_FULL else "no place came free in time"
            self._give_up(ApiError(503, "overloaded", f"The pool is overloaded: {cause}.", None, job.retry_after_s))
        elif job.offer is not None or (self._route(job.route.name) not in (job.route, None) and not job.route.pinned):
            self._resubmit(job.excluded)
        elif self._problem and self._last_reply is None and self._may_try_again():
            # Every backend has failed once, perhaps only by a dropped connection.
            pause_s = _PAUSE_S * 2**self._failures
            self._pause = asyncio.get_running_loop().call_later(pause_s, self._resubmit, frozenset())
        elif self._problem:
            self._give_up(self._backend_error())
        else:
            members = [self.relays.pool.members.get(offer.backend) for offer in job.route.offers[:5]]
            states = "; ".join(f"{m.name}: {m.problem or m.state.replace('up', 'slow link')}" for m in members if m)
            message = f"No backend for {job.route.name!r} is available ({states})."
            self._give_up(ApiError(503, "no_backend", message, None, job.retry_after_s))

    def _route(self, name: str) -> ModelRoute | None:
        return self.relays.pool.route(name, (self.continuation or self.ticket.request).endpoint.path)

    def _resubmit(self, excluded: frozenset[str]) -> None:
        before, request = self.ticket.job, self.ticket.request
        route = before.route if before.route.pinned else self._route(before.route.name) or before.route
        self._pause, self.ticket.job = None, before.again(route, excluded | self._unfit(route))
        if self.continuation is not None and request.max_tokens is not None:
            self.ticket.job.max_tokens = request.max_tokens - self.continuation.tokens
        self.relays.dispatcher.submit(self.ticket.job, self._decided)

    def _unfit(self, route: ModelRoute) -> set[str]:
        if self.continuation is None or self.continuation.endpoint is not CHAT:
            return set()
        members = self.relays.pool.members
        return {o.backend for o in route.offers if o.backend in members and not members[o.backend].continues_chats}

    # From the attempt

    def began(self, attempt: Attempt, data: bytes) -> None:
        self._remember_owner(attempt)
        self.ticket.status = attempt.status
        self.exchange.begin(attempt.status, attempt.headers, data)

    def completed(self, data: bytes) -> None:
        attempt, sent = self._succeeded(), self.continuation
        if sent is not None and not attempt.errored:
            text, prompt_tokens = attempt.reader.text.decode(errors="replace"), attempt.job.prompt_tokens - sent.tokens
            data += sent.close(text, prompt_tokens, self.ticket.output_tokens or 0)
        self.exchange.end(data)
        self._close("rejected" if attempt.errored else "completed")

    def answered(self, body: bytes) -> None:
        """A whole reply that is not a stream of events."""
        attempt = self.attempt
        assert attempt is not None
        if 200 <= attempt.status < 300 and self.continuation is None:
            attempt.reader.read_whole(body)
            self._remember_owner(attempt)
            self._succeeded()
            self.ticket.status = attempt.status
            self.exchange.respond(attempt.status, attempt.headers, body)
            self._close("completed")
            return
        status, member, job = attempt.status, attempt.member, attempt.job
        at_fault = status == 429 or (status >= 500 and status not in _NOT_HERE)
        self._release(Outcome.FAILED if at_fault else Outcome.CANCELLED)
        self._problem = f"{member.name} answered {status}"
        if self._last_reply is None or status not in _NOT_HERE:
            self._last_reply = status, attempt.headers, body
        if at_fault:
            self.relays.pool.failed(member, job.route)
            self.relays.retry_credit -= (affordable := self.relays.retry_credit >= 1)
            self._try_elsewhere({member.name}) if affordable else self._give_up(self._backend_error())
        elif status in _NOT_HERE:
            self._lacking += (member,)
            self._resubmit(job.excluded | {member.name})
        elif status == 400 and _TOO_LONG.search(body) and job.offer and (context := job.offer.context_tokens):
            # The prompt's size was only an estimate.
            small = {o.backend for o in job.route.offers if (o.context_tokens or context + 1) <= context}
            self._resubmit(job.excluded | small | {member.name})
        else:
            self._give_up(self._backend_error())

    def broke(self, cause: str) -> None:
        """The attempt ended without a whole reply."""
        attempt = self._release(Outcome.FAILED)
        assert attempt is not None
        member = attempt.member
        self._problem, self._last_reply = f"{member.name} failed: {cause}", None
        self.relays.pool.failed(member, attempt.job.route)
        self.relays.pool.suspect(member)
        said_nothing = not attempt.job.tokens and not attempt.reader.ended
        if not self.exchange.started or (self.continuation is not None and said_nothing):
            self._try_elsewhere({member.name})
        elif attempt.is_event_stream:
            self._continue(attempt)
        else:
            self.exchange.abort()
            self._close("failed")

    def _continue(self, attempt: Attempt) -> None:
        ticket, request, job = self.ticket, self.ticket.request, attempt.job
        assert job.offer is not None
        said_all, kind = attempt.reader.ended >= request.sequences, continuation_for(request)
        if not said_all and not (attempt.reader.plain and kind.can_continue(request)):
            self._give_up(self._backend_error())
            return
        self.continuation = sent = self.continuation or kind(request, attempt.reader)
        sent.text += attempt.reader.text.decode(errors="replace")
        tokens = attempt.reader.output_tokens or round(job.tokens)
        sent.tokens += tokens
        ticket.output_tokens = sent.tokens
        if said_all or (request.max_tokens is not None and sent.tokens >= request.max_tokens):
            self.exchange.end(sent.conclude(said_all, attempt.usage_seen, job.prompt_tokens - sent.tokens + tokens))
            self._close("completed")
            return
        self.relays.counters["continuations"] += 1
        self._failures = 0
        # Only the same model can go on, whatever name the request used.
        route = self._route(job.offer.model) or job.route
        ticket.job = dataclasses.replace(job, route=route, prompt_tokens=job.prompt_tokens + tokens)
        self._resubmit(frozenset({attempt.member.name}))

    def _may_try_again(self) -> bool:
        self._failures += 1
        return self._failures < self.relays.pool.limits.max_attempts

    def _try_elsewhere(self, excluded: set[str]) -> None:
        if self._may_try_again():
            self.relays.counters["retries"] += 1
            self._resubmit(self.ticket.job.excluded | excluded)
        else:
            self._give_up(self._backend_error())

    def check_silence(self) -> None:
        if self.attempt is None or self._slow:
            return
        silent_s = self.relays.now - self.attempt.heard_at
        if silent_s > patience_s(self.attempt, self.ticket.request, self.relays.pool, self.relays.now):
            self.relays.counters["stalls"] += 1
            self.broke(f"silent for {silent_s:.0f} s")

    # From the client

    def client_left(self) -> None:
        self._release(Outcome.CANCELLED)
        self.ticket.cut_short = True
        self._close("cancelled")

    def client_is_slow(self, slow: bool) -> None:
        self._slow = slow
        if self.attempt is not None:
            self.attempt.job.throttled = True
            self.attempt.heard_at = self.relays.now
            self.attempt.call.pause(slow)

    # Endings

    def _remember_owner(self, attempt: Attempt) -> None:
        if self.ticket.request.endpoint is RESPONSES and attempt.reader.response_id:
            self.relays.owners.remember(attempt.reader.response_id[:256], attempt.member.name)

    def _succeeded(self) -> Attempt:
        assert self.attempt is not None
        attempt, request = self.attempt, self.ticket.request
        member, reader, events = attempt.member, attempt.reader, attempt.events
        self._release(Outcome.CANCELLED if attempt.errored else Outcome.COMPLETED)
        member.succeeded()
        if reader.output_tokens and attempt.job.sequences == 1:
            member.count_tokens(reader.output_tokens, events)
        ordinary = self.continuation is None and request.previous_response is None
        if self._lacking and ordinary and request.endpoint is not STORED_RESPONSE:
            for other in self._lacking:
                other.lacks.add(request.endpoint.path)
            self.relays.pool.forget_routes()
        return attempt

    def _release(self, outcome: Outcome) -> Attempt | None:
        attempt, self.attempt, ticket = self.attempt, None, self.ticket
        if self._pause is not None:
            self._pause.cancel()
        if attempt is None:
            self.relays.dispatcher.finish(ticket.job, outcome)
            return None
        attempt.call.cancel()
        del attempt.call
        attempt.member.in_flight -= 1
        reader, earlier = attempt.reader, self.continuation.tokens if self.continuation else 0
        self.relays.dispatcher.finish(attempt.job, outcome, reader.output_tokens)
        ticket.cut_short = reader.cut_short
        ticket.prompt_tokens = reader.prompt_tokens and max(reader.prompt_tokens - earlier, 0)
        if reader.output_tokens or attempt.job.tokens:
            ticket.output_tokens = earlier + (reader.output_tokens or round(attempt.job.tokens))
        return attempt

    def _backend_error(self) -> ApiError:
        return ApiError(502, "backend_failed", f"The backend {self._problem}, and no other could take over.")

    def _give_up(self, error: ApiError) -> None:
        outcome = "failed" if self._problem else "refused"
        if self.exchange.started:
            self.exchange.end(self.ticket.request.endpoint.reader().error_event(error))
        elif self._last_reply is not None:
            self.ticket.status = self._last_reply[0]
            outcome = "rejected" if self.ticket.status < 500 else outcome
            self.exchange.respond(*self._last_reply)
        else:
            self.ticket.status = error.status
            error.send(self.exchange)
        self._close(outcome)

    def interrupt(self) -> None:
        """The router is stopping and cannot wait any longer."""
        self._release(Outcome.CANCELLED)
        self._last_reply = None
        self._give_up(shutting_down())

    def _close(self, outcome: str) -> None:
        self.relays.open.remove(self)
        self.relays.streams -= self.ticket.request.stream
        self.ticket.outcome, self.ticket.ended_at = outcome, time.monotonic()
        self.relays.finished(self.ticket)
