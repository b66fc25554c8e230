"""Which of the scheduler's proposals to move an answer the client would not notice, or has agreed to."""

from router.pool.pool import Pool
from router.protocols.endpoints import CHAT, COMPLETIONS
from router.proxy.attempt import Attempt, State
from router.routing.context import RequestContext
from router.scheduling.moves import Move


def mark_movable(context: RequestContext) -> None:
    """As far as the request alone shows. Only chat and completion streams carry token ids."""
    job, request = context.job, context.request
    job.may_move = request.can_carry_ids and not request.has_media
    if context.destination.alias is not None and request.sequences == 1:
        if request.stream:
            job.may_escalate = job.service_class.escalate_streams and request.endpoint in (CHAT, COMPLETIONS)
        else:
            # A response that is being written may be stored already.
            job.may_escalate = request.endpoint.generates and not (job.stores_history or request.has_media)


def is_between_tokens(attempt: Attempt) -> bool:
    """Whether the client has all that the attempt has made, and more is to come."""
    if not attempt.job.streaming:
        return attempt.state is State.SENT
    has_caught_up = attempt.splice is None or attempt.splice.has_added
    return attempt.state is State.STREAMING and has_caught_up and attempt.reader.finish_reason is None


def able_backends(move: Move, attempt: Attempt, pool: Pool) -> list[str]:
    """Those of the proposed whose engines can take the answer over."""
    backends = [pool.backends[name] for name in move.backends if name in pool.backends]
    if not attempt.job.streaming:
        return [backend.name for backend in backends]
    if move.reason == "escalated":
        return [one.name for one in backends if one.engine.continuation_fields(one.models[move.model]) is not None]
    return [backend.name for backend in backends if backend.engine.accepts_token_ids and attempt.reader.id_count]
