"""Counts of finished requests. Plain numbers, as this runs for every request and a scrape seldom."""

from bisect import bisect_left
from collections import Counter

from router.routing.context import Charge, RequestContext

BUCKETS_S = (0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 25.0, 60.0, 180.0)


class Histogram:
    """Counts of times, by `BUCKETS_S`."""

    def __init__(self) -> None:
        self.counts = [0] * (len(BUCKETS_S) + 1)
        self.sum = 0.0

    def add(self, seconds: float) -> None:
        self.counts[bisect_left(BUCKETS_S, seconds)] += 1
        self.sum += seconds


class Tally:
    """One backend's totals."""

    def __init__(self) -> None:
        self.requests: Counter[tuple[str, str]] = Counter()
        """By class and outcome."""
        self.prompt_tokens = self.output_tokens = 0
        self.cost = self.length_error_tokens = 0.0
        self.duration, self.ttft, self.wait = Histogram(), Histogram(), Histogram()

    def add_charge(self, charge: Charge) -> None:
        self.prompt_tokens += charge.prompt_tokens
        self.output_tokens += charge.output_tokens
        self.cost += charge.cost

    def add_request(self, context: RequestContext) -> None:
        job, output = context.job, context.output_tokens or 0
        self.requests[context.class_name, context.outcome] += 1
        if context.first_token_at is not None:
            self.ttft.add(context.first_token_at - context.arrived_at)
        if context.outcome == "completed":
            self.duration.add(context.ended_at - context.arrived_at)
            self.wait.add(job.placed_at - job.submitted_at)
            self.length_error_tokens += abs(job.predicted_tokens * job.sequences - output)
