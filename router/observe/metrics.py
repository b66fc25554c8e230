"""The Prometheus page. Every label comes from the configuration or a fixed list, never from a request."""

import asyncio
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import accumulate, chain
from typing import Any

from prometheus_client import ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector

from router.observe.snapshot import Snapshot
from router.observe.tally import BUCKETS_S, Tally

_BACKENDS_PER_TURN = 10

_FROM_VIEW = {
    "up": ("available", "1 if requests may go to it."),
    "in_flight_requests": ("in_flight", "This router's requests on it."),
    "other_requests": ("other_load", "Requests of other replicas and of clients that bypass the router."),
    "seats": ("seats", "How many requests it runs at once, where known."),
    "kv_usage_ratio": ("kv_usage", "Its KV cache in use, as it reports."),
    "sessions": ("sessions", "Sessions whose histories it should keep in its prefix cache."),
    "session_tokens": ("session_tokens", "The size of those histories."),
    "cache_hit_ratio": ("cache_hits", "Recent share of prompt tokens cached: as it reports, or else as expected."),
    "ttft_seconds": ("ttft_s", "Recent mean time to first token."),
    "token_seconds": ("token_s", "Recent mean time per output token."),
    "step_fixed_seconds": ("step_fixed_s", "Fitted time of a step with an empty batch."),
    "prefill_token_seconds": ("prefill_per_token_s", "Fitted time per prompt token."),
    "link_delay_seconds": ("link_delay_s", "Round trip of a health probe."),
    "capacity_used_ratio": ("capacity_used", "Recent share of its capacity in use."),
    "budget_ratio": ("budget", "The share of its capacity that it should be given."),
    "budget_debt_seconds": ("budget_debt_s", "Its virtual queue: capacity used beyond the budget."),
}
_FROM_TALLY = {
    "prompt_tokens": "Prompt tokens served.",
    "output_tokens": "Output tokens served.",
    "cost": "Tokens served times the backend's price.",
    "length_error_tokens": "Sum of the absolute errors of predicted answer lengths.",
}
_HISTOGRAMS = {
    "request_duration": ("duration", "From arrival to the last byte, for completed requests."),
    "time_to_first_token": ("ttft", "From arrival to the first token, for streams."),
    "queue_wait": ("wait", "Time spent waiting in the router."),
}
_COUNTERS = {
    "slots": "Slots of several requests assigned together.",
    "solver_runs": "Linear programs solved by HiGHS.",
    "solver_late": "Slots cut off by the deadline.",
    "solver_failures": "Slots placed one by one because the policy failed.",
    "held": "Requests that had to wait in the router.",
    "refused": "Attempts for which the scheduler found no backend.",
    "retries": "Attempts repeated before the first token.",
    "continuations": "Answers continued on another backend.",
    "stalls": "Attempts given up for silence.",
    "moves": "Running answers moved to a faster backend, or off a drained one.",
    "escalations": "Answers handed to a larger model, for their length or by a cascade.",
    "splits": "Requests whose prompt was read on a prefill server.",
}


class _Families(Collector):
    def __init__(self, families: Iterable[Metric]) -> None:
        self._families = families

    def collect(self) -> Iterable[Metric]:
        return self._families


def _family(kind: Callable[..., Any], name: str, about: str, labels: str, values: Mapping[Any, Any]) -> Metric:
    family = kind(f"argus_{name}", about, labels=labels.split())
    for key, value in values.items():
        if value is not None:
            family.add_metric(key if isinstance(key, tuple) else [str(key)], float(value))
    return family  # type: ignore[no-any-return]


def _families(now: Snapshot) -> Iterator[Metric]:
    counter, gauge, tallies = CounterMetricFamily, GaugeMetricFamily, now.tallies
    for name, (field, about) in _FROM_VIEW.items():
        yield _family(gauge, f"backend_{name}", about, "backend", {v.name: getattr(v, field) for v in now.views})
    requests = {(name, *key): count for name, tally in tallies.items() for key, count in tally.requests.items()}
    yield _family(counter, "requests", "Requests by how they ended.", "backend class outcome", requests)
    for name, about in _FROM_TALLY.items():
        yield _family(counter, name, about, "backend", {b: getattr(t, name) for b, t in tallies.items() if b})
    for name, about in _COUNTERS.items():
        yield _family(counter, name, about, "", {(): now.counters[name]})
    yield _family(counter, "turned_away", "Requests answered with an error on arrival.", "status", now.turned_away)
    yield _family(counter, "predictor_fallbacks", "Forecasts made by a simpler rule.", "cause", now.predictor_fallbacks)
    yield _family(counter, "config_reloads", "Changes of the configuration.", "result", now.reloads)
    yield _family(
        counter, "task_failures", "Background tasks that failed and were restarted.", "task", now.task_failures
    )
    yield _family(counter, "state_save_failures", "Failed writes of the state.", "", {(): now.state_save_failures})
    yield _family(gauge, "queued_requests", "Requests waiting in the router.", "", {(): now.queued})
    yield _family(gauge, "held_turns", "Those of them that wait for room in a prefix cache.", "", {(): now.held})
    about = "How many backends would meet the classes' targets at the present load, over all replicas."
    yield _family(gauge, "backends_needed", about, "tier", now.backends_needed)
    yield _family(gauge, "open_requests", "Requests admitted and not finished.", "", {(): now.open})
    yield _family(gauge, "buffered_bytes", "Bodies held in memory.", "", {(): now.buffered_bytes})
    yield _family(gauge, "replica_peers", "Other routers heard through Redis.", "", {(): now.replica_peers})
    yield _family(gauge, "redis_up", "1 if the last exchange with Redis worked.", "", {(): now.redis_up})
    yield from ProcessCollector(registry=None).collect()


def _histogram(name: str, tallies: Iterable[tuple[str, Tally]]) -> Metric:
    field, about = _HISTOGRAMS[name]
    family = HistogramMetricFamily(f"argus_{name}_seconds", about, labels=["backend"])
    for backend, tally in tallies:
        histogram = getattr(tally, field)
        buckets = zip([*map(str, BUCKETS_S), "+Inf"], accumulate(histogram.counts), strict=True)
        family.add_metric([backend], list(buckets), histogram.sum)
    return family


def _usage_families(usage: Sequence[Mapping[str, Any]]) -> Iterator[Metric]:
    for name in "prompt_tokens", "output_tokens", "cost":
        values = {(row["key"], row["model"]): row[name] for row in usage}
        about = "This month, over all replicas. Only an admin key sees those of other keys."
        yield _family(GaugeMetricFamily, f"key_month_{name}", about, "key model", values)


async def render(now: Snapshot, usage: Sequence[Mapping[str, Any]]) -> bytes:
    """In short turns, so that streams flow while a large pool is written out."""
    parts = []
    for family in chain(_families(now), _usage_families(usage)):
        parts.append(generate_latest(_Families([family])))
        await asyncio.sleep(0)
    named = [item for item in now.tallies.items() if item[0]]
    for name in _HISTOGRAMS:
        for start in range(0, max(len(named), 1), _BACKENDS_PER_TURN):
            text = generate_latest(_Families([_histogram(name, named[start : start + _BACKENDS_PER_TURN])]))
            parts.append(text.split(b"\n", 2)[2] if start else text)
            await asyncio.sleep(0)
    return b"".join(parts)
