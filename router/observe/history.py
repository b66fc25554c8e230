"""Takes note of each finished request."""

import logging
from collections import defaultdict, deque
from collections.abc import Collection, Iterator
from typing import Any

import msgspec

from router.observe.tally import Tally
from router.routing.context import RequestContext

KEPT_REQUESTS = 200

_log = logging.getLogger("router.requests")


def summary_of(context: RequestContext) -> dict[str, Any]:
    job, first = context.job, context.first_token_at
    return {
        "request_id": context.request_id.decode("latin-1"),
        "route": context.request.endpoint.path,
        "key": context.tenant.name or None,
        "class": context.class_name,
        "backend": job.candidate and job.candidate.backend,
        "model": job.candidate and job.candidate.model,
        "outcome": context.outcome,
        "status": context.status or None,
        "attempts": context.attempts,
        "moves": msgspec.to_builtins(context.moves),
        "prompt_tokens": context.prompt_tokens,
        "output_tokens": context.output_tokens,
        "predicted_tokens": round(job.predicted_tokens * job.sequences),
        "ttft_s": first and round(first - context.arrived_at, 4),
        "latency_s": round(context.ended_at - context.arrived_at, 4),
        "predicted_latency_s": round(job.predicted_latency_s, 4),
    }


class History:
    """The last requests one by one, and totals for each of the `backends` that the pool has now."""

    def __init__(self, backends: Collection[str], log_requests: bool) -> None:
        self.finished = 0
        self._backends, self._log_requests = backends, log_requests
        self._tallies: defaultdict[str, Tally] = defaultdict(Tally)
        self._recent: deque[RequestContext] = deque(maxlen=KEPT_REQUESTS)

    def add(self, context: RequestContext) -> None:
        self._tally(context.job.candidate.backend if context.job.candidate else "").add_request(context)
        for charge in context.charges:
            self._tally(charge.backend).add_charge(charge)
        self._recent.append(context)
        self.finished += 1
        if len(self._tallies) > len(self._backends) + 1:
            self._forget_departed()
        if self._log_requests:
            _log.info("request", extra={"fields": summary_of(context)})

    def _tally(self, backend: str) -> Tally:
        return self._tallies[backend if backend in self._backends else ""]

    def _forget_departed(self) -> None:
        for name in self._tallies.keys() - {"", *self._backends}:
            del self._tallies[name]

    def tallies(self) -> dict[str, Tally]:
        """By backend. Requests that had none are under the empty name."""
        self._forget_departed()
        return dict(self._tallies)

    def recent(self) -> Iterator[tuple[int, RequestContext]]:
        """Each with its number, the oldest first."""
        return enumerate(self._recent, self.finished - len(self._recent))
