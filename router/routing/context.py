"""A request from its admission to its record."""

import time

from predictor import Estimate
from router.protocols.requests import InferenceRequest
from router.routing.tenants import Tenant
from router.scheduling.jobs import Job


class RequestContext:
    __slots__ = (
        "arrived_at",
        "attempts",
        "caller",
        "charged_tokens",
        "class_name",
        "client",
        "cut_short",
        "ended_at",
        "estimate",
        "first_token_at",
        "headers",
        "job",
        "outcome",
        "output_tokens",
        "prompt_tokens",
        "request",
        "request_id",
        "span",
        "status",
    )

    job: Job
    """The latest try."""

    def __init__(self, request: InferenceRequest, caller: Tenant, class_name: str, request_id: bytes) -> None:
        self.request, self.caller, self.class_name, self.request_id = request, caller, class_name, request_id
        self.estimate: Estimate | None = None
        self.headers = b""
        """For the backend."""
        self.span: object = None
        self.arrived_at = time.monotonic()
        self.first_token_at: float | None = None
        self.ended_at = 0.0
        self.attempts = self.status = self.charged_tokens = 0
        self.client = ""
        """Whose habits the predictor learns."""
        self.cut_short = False
        self.prompt_tokens: int | None = None
        self.output_tokens: int | None = None
        self.outcome = ""
        """completed, rejected (by the backend), cancelled, refused (by the router) or failed."""
