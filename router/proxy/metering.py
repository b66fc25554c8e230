"""Counting the tokens of one attempt, and charging them to the backend that made them."""

from router.protocols.endpoints import RESPONSES, Work
from router.protocols.replies import Usage
from router.protocols.requests import InferenceRequest
from router.protocols.transcript import Channel
from router.proxy.attempt import Attempt
from router.proxy.shared import Shared
from router.routing.affinity import Holder
from router.routing.context import Charge, RequestContext
from router.scheduling.jobs import Outcome, Phase


def own_usage(attempt: Attempt) -> Usage:
    """Of this attempt alone. What the backend did not get to say is counted from its stream."""
    reader, usage = attempt.reader, attempt.reader.usage
    counted_prompt = reader.prompt_ids.count(b",") + 1 if reader.prompt_ids else attempt.job.prompt_tokens
    output = (reader.id_count or reader.events) if usage.output_tokens is None else usage.output_tokens
    return Usage(usage.prompt_tokens or counted_prompt, output, usage.cached_tokens, usage.reasoning_tokens)


def whole_usage(attempt: Attempt) -> Usage:
    """Of the answer as the client has it, with the part that earlier attempts made."""
    return attempt.splice.whole_usage(own_usage(attempt)) if attempt.splice else own_usage(attempt)


def settle(attempt: Attempt, context: RequestContext, shared: Shared, outcome: Outcome, has_left: bool) -> None:
    """End an attempt, free its load and charge for it. `has_left` is said of the client."""
    attempt.end()
    # The scheduler's model of an answer's time does not fit the routes that the router only passes on.
    is_timed = context.request.endpoint.work is not Work.OTHER_GENERATION
    _describe_answer(attempt)
    shared.dispatcher.finish(attempt.job, outcome, attempt.reader.usage.output_tokens if is_timed else None)
    _charge(attempt, context, took_prompt=outcome is Outcome.COMPLETED or has_left)
    if outcome is Outcome.COMPLETED:
        remember_response(attempt, context, shared)
        context.status = attempt.status
        attempt.backend.succeeded()
        _observe_events(attempt, context.request)


def remember_response(attempt: Attempt, context: RequestContext, shared: Shared) -> None:
    if context.request.endpoint is RESPONSES and attempt.reader.response_id and attempt.splice is None:
        shared.affinity.remember(attempt.reader.response_id[:256], Holder(attempt.backend.name, context.tenant.id))


def _describe_answer(attempt: Attempt) -> None:
    """Tell the scheduler what the answer shows of the backend's cache, and of the session's next turn."""
    job, reader = attempt.job, attempt.reader
    if reader.usage.cached_tokens is not None and reader.usage.prompt_tokens:
        job.cached_share = min(reader.usage.cached_tokens / reader.usage.prompt_tokens, 1.0)
    parts = reader.transcript.parts
    job.called_tool = reader.finish_reason == "tool_calls" or (bool(parts) and parts[-1].channel is Channel.TOOL_CALL)
    if job.stores_history:
        job.stored_as = reader.response_id or ""


def _charge(attempt: Attempt, context: RequestContext, took_prompt: bool) -> None:
    """Add an attempt that has ended to its request's account, if the backend did any work.

    With `took_prompt` it counts even if the backend has said nothing, as when the client left before the answer.
    """
    reader, candidate = attempt.reader, attempt.job.candidate
    if candidate is None or not (
        took_prompt or reader.events or reader.usage.prompt_tokens or reader.usage.output_tokens
    ):
        return
    own, whole = own_usage(attempt), whole_usage(attempt)
    # The prompt of a split request was charged to the server that read it.
    prompt, output = 0 if attempt.job.phase is Phase.DECODE else own.prompt_tokens or 0, own.output_tokens or 0
    cost = attempt.backend.config.price * (prompt + output) / 1e6
    if context.request.endpoint.work is not Work.NONE:
        context.charges.append(Charge(candidate.backend, candidate.model, prompt, output, cost))
    if reader.events or reader.usage.output_tokens is not None:
        context.cut_short, context.output_tokens = reader.finish_reason == "length", whole.output_tokens
    if reader.usage.prompt_tokens or reader.prompt_ids:
        context.prompt_tokens = whole.prompt_tokens


def _observe_events(attempt: Attempt, request: InferenceRequest) -> None:
    """Learn how many tokens the backend puts in an event, from a whole stream in which none can have been withheld."""
    reader = attempt.reader
    is_plain = all(part.channel is Channel.TEXT for part in reader.transcript.parts) and not request.may_withhold
    if is_plain and request.sequences == 1 and reader.usage.output_tokens and not reader.id_count:
        attempt.backend.observe_events(reader.usage.output_tokens, reader.events)


def ran_out_of_context(attempt: Attempt, request: InferenceRequest) -> bool:
    """Whether the answer was cut by a context that is smaller than another backend's."""
    reader, candidate = attempt.reader, attempt.job.candidate
    if reader.finish_reason != "length" or candidate is None or not candidate.context_tokens:
        return False
    prompt, output = reader.usage.prompt_tokens or 0, reader.usage.output_tokens or 0
    if prompt + output < candidate.context_tokens - 1 or output == request.max_tokens or request.sequences > 1:
        return False
    return any((other.context_tokens or 0) > candidate.context_tokens for other in attempt.job.route.candidates)
