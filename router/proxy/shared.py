"""What all proxied requests share."""

import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field

from router.http.budget import ByteBudget
from router.pool.pool import Pool
from router.routing.accounting import Accounting
from router.routing.affinity import ResponseAffinity
from router.routing.dispatch import Dispatcher

_COUNTED = "retries", "continuations", "stalls", "moves", "escalations", "splits"
_RESERVE = 100.0
_REFILL_PER_S = 10.0


class RetryBudget:
    """Rations retries of 5xx and 429, so that they cannot multiply the load on a pool that is already failing."""

    def __init__(self) -> None:
        self.credit = _RESERVE

    def earn(self, retries: float) -> None:
        self.credit += retries

    def refill(self, elapsed_s: float) -> None:
        self.credit = min(self.credit + _REFILL_PER_S * elapsed_s, _RESERVE)

    def spend(self) -> bool:
        if self.credit < 1:
            return False
        self.credit -= 1
        return True


@dataclass(slots=True)
class Shared:
    """The parts of the router that a request uses. Tests can give it another clock."""

    pool: Pool
    dispatcher: Dispatcher
    accounting: Accounting
    affinity: ResponseAffinity
    budget: ByteBudget
    clock: Callable[[], float] = time.monotonic
    retry_budget: RetryBudget = field(default_factory=RetryBudget)
    counters: Counter[str] = field(default_factory=lambda: Counter(dict.fromkeys(_COUNTED, 0)))
