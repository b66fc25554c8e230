"""A short answer from the small model, which the large one replaces if the small one was unsure."""

from math import exp
from typing import Any

import msgspec

from router.protocols.endpoints import CHAT
from router.protocols.replies import UNREADABLE
from router.proxy.failures import Reply
from router.routing.context import RequestContext
from router.scheduling.candidates import CandidateSet
from router.scheduling.jobs import Job

# In a longer answer some token is always unlikely, and trying it first would cost too much time.
_LONGEST_TOKENS = 100


class Cascade:
    """For one request. `small` and `large` name backends."""

    def __init__(self, small: list[str], large: list[str], below: float, hides_logprobs: bool) -> None:
        self.small, self.large = small, large
        self.first_reply: Reply | None = None
        """The unsure answer, which the client gets if the large model gives none."""
        self._below, self._hides_logprobs = below, hides_logprobs

    @classmethod
    def of(cls, context: RequestContext, candidates: CandidateSet) -> "Cascade | None":
        """None unless the class asks for it, the answer will be short, and both models are up."""
        job, request = context.job, context.request
        below = job.service_class.cascade_below
        if below is None or request.endpoint is not CHAT or request.stream or request.sequences > 1:
            return None
        least = min((backend.spec.quality_for(job.task) for backend in candidates.backends), default=0.0)
        large = [candidates.members[column] for column in candidates.better_than(least, job.task)]
        small = [member for member in candidates.members if member not in large]
        if not large or _expected_tokens(job, small[0].model) > _LONGEST_TOKENS:
            return None
        return cls([one.backend for one in small], [one.backend for one in large], below, not request.asks_for_logprobs)

    def fields_for(self, backend: str) -> dict[str, Any]:
        return {"logprobs": True} if backend in self.small and self._hides_logprobs else {}

    def judge(self, body: bytes) -> tuple[bool, bytes]:
        """Whether every token was likely enough, and the reply as its client asked for it."""
        try:
            reply = msgspec.json.decode(body)
            [choice] = reply["choices"]
            is_sure = exp(min(min(token["logprob"] for token in choice["logprobs"]["content"]), 0)) >= self._below
        except (*UNREADABLE, LookupError, TypeError, ValueError):
            return True, body
        if self._hides_logprobs:
            choice["logprobs"], body = None, b""
        return is_sure, body or msgspec.json.encode(reply)


def _expected_tokens(job: Job, model: str) -> float:
    forecast = job.forecasts.get(model)
    return forecast.median if forecast else job.max_tokens or float("inf")
