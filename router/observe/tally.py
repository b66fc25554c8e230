"""Counts of finished requests. Plain numbers, as this runs for every request and a scrape seldom."""

from bisect import bisect_left
from collections import Counter

from router.routing.context import RequestContext

BUCKETS_S = (0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 25.0, 60.0, 180.0)


class Histogram:
    def __init__(self) -> None:
        self.counts = [0] * (len(BUCKETS_S) + 1)
        self.sum = 0.0

    def add(self, seconds: float) -> None:
        self.counts[bisect_left(BUCKETS_S, seconds)] += 1
        self.sum += seconds


class Tally:
    """One backend's."""

    def __init__(self) -> None:
        self.requests: Counter[tuple[str, str]] = Counter()
        """By class and outcome."""
        self.prompt_tokens = self.output_tokens = 0
        self.cost = self.length_error_tokens = 0.0
        self.duration, self.ttft, self.wait = Histogram(), Histogram(), Histogram()

    def add(self, ticket: RequestContext, price: float) -> None:
        job, prompt, output = ticket.job, ticket.prompt_tokens or 0, ticket.output_tokens or 0
        self.requests[ticket.class_name, ticket.outcome] += 1
        self.prompt_tokens += prompt
        self.output_tokens += output
        self.cost += price * (prompt + output) / 1e6
        if ticket.first_token_at is not None:
            self.ttft.add(ticket.first_token_at - ticket.arrived_at)
        if ticket.outcome == "completed":
            self.duration.add(ticket.ended_at - ticket.arrived_at)
            self.wait.add(job.placed_at - job.submitted_at)
            self.length_error_tokens += abs(job.predicted_tokens * job.sequences - output)
