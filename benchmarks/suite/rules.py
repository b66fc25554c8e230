"""The scheduler's rules of thumb, and how to switch each off. `tests/scheduling/test_rules.py` has a test for each."""

from collections.abc import Iterator
from contextlib import contextmanager
from math import inf
from typing import NamedTuple
from unittest.mock import patch

from router.scheduling import moves, scheduler
from router.scheduling.cost import queueing, terms
from router.scheduling.cost.inputs import UNLIMITED
from router.scheduling.estimators import (
    architecture,
    arrivals,
    concurrency,
    exploration,
    latency,
    lengths,
    slow_start,
    timing,
)
from router.scheduling.state import backend, budget, caches, external, working_set


class Rule(NamedTuple):
    owner: object
    attribute: str
    off: object
    """The value of that attribute which switches the rule off."""
    scenarios: str
    """A pattern for the scenarios in which it can matter. Empty for a rule that guards against what none has."""


def _nothing(*_: object) -> float:
    return 0.0


RULES = {
    "usual load": Rule(backend, "_USUAL_LOAD_SHARE", 0.0, "first burst$|jetsons, medium|budget"),
    "amplification": Rule(backend, "_MOST_AMPLIFICATION", 1.0, "edge and cloud|unequal, heavy"),
    "prefill slowdown": Rule(backend, "_MOST_PREFILL_SHARE", 0.0, "targets|edge and cloud"),
    "overdue first tokens": Rule(backend, "_OVERDUE_TTFTS", UNLIMITED, "warm up|hung"),
    "KV limit": Rule(backend, "_KV_FILL", UNLIMITED, "^small caches"),
    "KV margin": Rule(backend, "_KV_MARGIN", 0.0, ""),
    "KV scale": Rule(external, "_KV_SCALE_RATE", 0.0, "prefixes, small caches"),
    "debt cap": Rule(budget, "_MOST_DEBT_S", inf, ""),
    "cost of queueing to others": Rule(queueing, "turns_lost_by_others", _nothing, "few seats$|jetsons, heavy"),
    "surge cap": Rule(arrivals, "_LARGEST_SURGE", inf, "first burst"),
    "short jobs first": Rule(scheduler.Scheduler, "_work", _nothing, "first burst"),
    "lookahead": Rule(scheduler, "_LOOKAHEAD", 1, "small caches, long prompts"),
    "overdue jobs": Rule(scheduler, "_OVERDUE_SHARE", UNLIMITED, ""),
    "slow start": Rule(slow_start, "_FIRST_LIMIT", inf, "first burst"),
    "trial": Rule(exploration, "_TRIAL_REQUESTS", 0, "warm up"),
    "exploration": Rule(exploration, "_EXPLORATION_SHARE", 0.0, "throttled"),
    "seat handover": Rule(concurrency.Seats, "observe_handover", lambda *_: False, "no metrics"),
    "token counter": Rule(timing.Timing, "counter", _nothing, "throttled, unstreamed"),
    "lumps of text": Rule(timing, "_LUMP_S", 0.0, ""),
    "change detection": Rule(latency.LatencyModel, "_reopen", lambda *_, **__: None, "throttled"),
    "quick rows": Rule(latency, "_MOST_QUICK_ROW_BOOST", 1.0, "noisy"),
    "experts": Rule(latency, "_EXPERTS_USED", 0.0, ""),
    "dense first": Rule(architecture, "_CLEAR_LEAD", -1.0, ""),
    "attention": Rule(latency, "_FIRST_GUESS", latency._FIRST_GUESS._replace(attention_s=1e-20), ""),
    "holding": Rule(caches, "_LEAST_HELD_SHARE", UNLIMITED, "agents, crowded"),
    "room for guests": Rule(working_set, "_GUEST_MEMORY_S", inf, "agents, swamped"),
    "eviction": Rule(terms, "_EVICTION_WEIGHT", 0.0, "agents, (light|unequal|crowded)"),
    "coming turns": Rule(caches, "_COMING_TURNS", 1e-9, "agents, (light|unequal)"),
    "staying": Rule(terms, "_MOVE_WEIGHT", 0.0, "agents, (light|unequal)"),
    "moves": Rule(moves, "_LEAST_SAVED_SHARE", 1.0, "throttled$|scale up|unequal, heavy"),
    "seats kept from moves": Rule(moves, "_LEAST_FREE_SHARE", 0.0, "few seats$"),
    "session lengths": Rule(lengths, "_SESSION_PRIOR_TURNS", UNLIMITED, ""),
    "learned noise": Rule(latency, "_MOST_NOISE", 1.0, "noisy"),
}


@contextmanager
def without(rule: str) -> Iterator[None]:
    owner, attribute, off, _ = RULES[rule]
    with patch.object(owner, attribute, off):
        yield
