"""The predictor inside the running router: asking it, surviving it, and teaching it between requests."""

import asyncio
import logging
import time
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from predictor import Estimate, Predictor, Prompt
from predictor.recording import Recorder
from router.config.schema import PredictorSettings
from router.forecasting import brief
from router.routing.context import RequestContext
from router.scheduling.scheduler import Scheduler

# Learning takes at most a turn in every pause, so about a fiftieth of the core.
_PAUSE_S = 0.05
_TURN_S = 0.001

_log = logging.getLogger(__name__)


class Forecaster:
    def __init__(self, settings: PredictorSettings, scheduler: Scheduler) -> None:
        self.settings = settings
        self.counters: Counter[str] = Counter(failed=0, late=0)
        self.predictor: Predictor | None = None
        self._scheduler = scheduler
        if scheduler.policy.needs_forecasts:
            self.predictor = Predictor.load(settings.folder)
        self._recorder = Recorder(Path(settings.record_file)) if settings.record_file else None

    @property
    def is_slow(self) -> bool:
        return self.predictor is not None and self.predictor.contextual

    def forecast(self, requests: Iterable[tuple[RequestContext, dict[str, Any]]]) -> None:
        """If this fails, the scheduler uses the mean of recent answers."""
        if self.predictor is None:
            return
        try:
            prompts = {one: Prompt.from_request(fields) for one, fields in requests if one.request.endpoint.generates}
            if prompts:
                estimates = self.predictor.predict_many(list(prompts.values()), [one.client for one in prompts])
                for ticket, estimate in zip(prompts, estimates, strict=True):
                    self._brief(ticket, estimate)
        except Exception:
            self._failed()

    async def forecast_in_time(self, ticket: RequestContext, fields: dict[str, Any]) -> None:
        if self.predictor is not None and ticket.request.endpoint.generates:
            try:
                prompt, deadline_s = Prompt.from_request(fields), self.settings.deadline_ms / 1000
                self._brief(ticket, await self.predictor.predict_within(prompt, ticket.client, deadline_s))
            except Exception:
                self._failed()

    def _brief(self, ticket: RequestContext, estimate: Estimate) -> None:
        self.counters["late"] += estimate.late
        estimate.max_tokens = ticket.request.max_tokens
        brief(ticket.job, estimate, self._scheduler)
        ticket.estimate = estimate

    def _failed(self) -> None:
        self.counters["failed"] += 1
        if self.counters["failed"].bit_count() == 1:
            _log.exception("the predictor failed, so requests are routed without it")

    def observe(self, ticket: RequestContext) -> None:
        offer, request = ticket.job.offer, ticket.request
        if not ticket.output_tokens or offer is None or ticket.outcome not in ("completed", "cancelled"):
            return
        tokens = max(ticket.output_tokens // request.sequences, 1)
        if self.predictor is not None and ticket.estimate is not None and self.settings.learn:
            self.predictor.observe(ticket.estimate, offer.model, tokens, ticket.cut_short)
        if self._recorder is not None and request.endpoint.generates:
            self._recorder.record(request.body, offer.model, tokens, ticket.cut_short)

    async def learn(self) -> None:
        while self.predictor is not None:
            await asyncio.sleep(_PAUSE_S)
            turn_ends = time.monotonic() + _TURN_S
            try:
                while self.predictor.learn() and time.monotonic() < turn_ends:
                    pass
            except Exception:
                self._failed()

    def close(self) -> None:
        if self._recorder is not None:
            self._recorder.close()
