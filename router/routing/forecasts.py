"""The predictor inside the running router: asking it, surviving it, and teaching it between requests."""

import asyncio
import logging
import time
from collections import Counter
from collections.abc import Iterable
from pathlib import Path

from predictor import Estimate, Predictor, Prompt
from predictor.recording import Recorder
from router.config.schema import PredictorSettings
from router.errors import is_worth_logging
from router.routing.context import RequestContext
from router.scheduling.jobs import Forecast, Job
from router.scheduling.scheduler import Scheduler

# Learning takes at most a turn in every pause, so about a fiftieth of the core.
_PAUSE_S = 0.05
_TURN_S = 0.001

_log = logging.getLogger(__name__)


def attach_forecasts(job: Job, estimate: Estimate, scheduler: Scheduler) -> None:
    """Gives the job a forecast for each model that may answer. Quality is judged only where it can differ."""
    groups = scheduler.backends.candidates(job.route).groups
    if any(group.example.spec.task_quality for group in groups):
        job.task = estimate.task
    job.forecasts = {
        model: Forecast(
            *estimate.length(model),
            estimate.quality_shift(example.spec.quality_for(job.task)) if len(groups) > 1 else 0.0,
        )
        for model, example in groups
    }
    estimate.forget_prompt()


class Forecaster:
    """Predicts each request's answer, and learns from those that finish."""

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

    def forecast(self, contexts: Iterable[RequestContext]) -> None:
        """If this fails, the scheduler uses the mean of recent answers."""
        if self.predictor is None:
            return
        try:
            prompts = {
                one: Prompt.from_request(one.request.fields) for one in contexts if one.request.endpoint.generates
            }
            if prompts:
                estimates = self.predictor.predict_many(list(prompts.values()), [one.user for one in prompts])
                for context, estimate in zip(prompts, estimates, strict=True):
                    self._attach(context, estimate)
        except Exception:
            self._failed()

    async def forecast_in_time(self, context: RequestContext) -> None:
        if self.predictor is not None and context.request.endpoint.generates:
            try:
                prompt, deadline_s = Prompt.from_request(context.request.fields), self.settings.deadline_ms / 1000
                self._attach(context, await self.predictor.predict_within(prompt, context.user, deadline_s))
            except Exception:
                self._failed()

    def _attach(self, context: RequestContext, estimate: Estimate) -> None:
        self.counters["late"] += estimate.late
        estimate.max_tokens = context.request.max_tokens
        attach_forecasts(context.job, estimate, self._scheduler)
        context.estimate = estimate

    def _failed(self) -> None:
        self.counters["failed"] += 1
        if is_worth_logging(self.counters["failed"]):
            _log.exception("the predictor failed, so requests are routed without it")

    def observe(self, context: RequestContext) -> None:
        candidate, request = context.job.candidate, context.request
        if not context.output_tokens or candidate is None or context.outcome not in ("completed", "cancelled"):
            return
        tokens = max(context.output_tokens // request.sequences, 1)
        is_mixed = request.stream and any(move.reason == "escalated" for move in context.moves)
        if self.predictor is not None and context.estimate is not None and self.settings.learn:
            for move in context.moves:
                if move.reason in ("escalated", "unsure"):
                    self.predictor.observe(context.estimate, move.model, move.tokens, move.reason == "escalated")
            if not is_mixed:
                self.predictor.observe(context.estimate, candidate.model, tokens, context.cut_short)
        if self._recorder is not None and request.endpoint.generates and not is_mixed:
            self._recorder.record(request.body, candidate.model, tokens, context.cut_short)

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
