"""The first half of a split request: a prefill server reads the prompt, and says where its KV cache can be fetched."""

import asyncio
from typing import Any

import msgspec

from router.engines.vllm import Vllm
from router.http.client import TransportError
from router.protocols.replies import UNREADABLE, WholeReply
from router.proxy.shared import Shared
from router.routing.context import Charge, Moved, RequestContext
from router.scheduling.jobs import Job, Outcome

# Giving up costs only the work done, so the wait is short: this many times the predicted one, and a stall.
_PATIENCE = 5.0


class _Reply(WholeReply):
    kv_transfer_params: dict[str, Any] | None = None


async def read_prompt(shared: Shared, context: RequestContext, half: Job) -> dict[str, Any] | None:
    """Gives the fields to add for the decode server, or None if this half failed."""
    placed, outcome = asyncio.Event(), Outcome.CANCELLED
    shared.dispatcher.submit(half, lambda _: placed.set())
    try:
        await placed.wait()
        if half.candidate is None or (backend := shared.pool.backends.get(half.candidate.backend)) is None:
            return None
        model, path = half.candidate.model, context.request.endpoint.path.encode()
        body = b"".join(context.request.body_for(model, context.engine_fields(backend.engine) | Vllm.prefill_fields()))
        timeout_s = _PATIENCE * half.predicted_latency_s + shared.pool.limits.stall_timeout_s
        backend.in_flight += 1
        try:
            sent = await backend.origin.fetch(path, timeout_s, body, context.headers)
            # A request that is refused here gets its error from the backend that is asked next.
            if 400 <= sent.status < 500:
                return None
            reply = msgspec.json.decode(sent.body, type=_Reply)
        except (TransportError, *UNREADABLE):
            reply = _Reply()
        finally:
            backend.in_flight -= 1
        if not reply.choices or reply.choices[0].finish_reason == "abort":
            outcome = Outcome.FAILED
            shared.pool.blame(backend, half.route)
            shared.pool.probe_soon(backend)
            return None
        outcome, tokens = Outcome.COMPLETED, (reply.usage and reply.usage.prompt_tokens) or half.prompt_tokens
        backend.succeeded()
        context.charges.append(Charge(backend.name, model, tokens, 0, backend.config.price * tokens / 1e6))
        context.moves.append(Moved(backend.name, model, "split", 0))
        # A connector that works through shared storage needs no parameters.
        return {"kv_transfer_params": reply.kv_transfer_params} if reply.kv_transfer_params else {}
    finally:
        shared.dispatcher.finish(half, outcome, 1)
