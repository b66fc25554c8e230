"""How much of a backend's capacity has been used, against how much may be."""

from dataclasses import dataclass
from math import exp

_RECENT_S = 10.0
# Debt that was run up while nothing else could answer must not bar a backend for hours afterwards.
_MOST_DEBT_S = 120.0


@dataclass(slots=True)
class VirtualQueue:
    """Work given to a server beyond its budget: the paper's Q, with `rate` its Υ.

    Each slot pays `debt_s` for every second of work that it adds, so the debt stays bounded, and a bounded
    debt means that the long-run mean of the work is within the budget.
    """

    rate: float
    debt_s: float = 0.0

    def advance(self, used_s: float, elapsed_s: float) -> None:
        self.debt_s = max(self.debt_s + used_s - self.rate * elapsed_s, 0.0)


class Budget:
    """One backend's account, in seconds of its capacity."""

    def __init__(self) -> None:
        self.queue = VirtualQueue(rate=0.0)
        self.is_limited = False
        self.own_used_s = 0.0
        """By this router since it started, which is what replicas tell each other."""
        self.recent_use = 0.0
        """By all routers, as a share of the capacity."""
        self._used_since_tick_s = 0.0

    @property
    def debt_s(self) -> float:
        return self.queue.debt_s

    def charge(self, capacity_s: float, own: bool = True) -> None:
        self.own_used_s += capacity_s * own
        self._used_since_tick_s += capacity_s
        if self.is_limited:
            self.queue.advance(capacity_s, 0.0)

    def tick(self, share: float | None, elapsed_s: float) -> None:
        """`share` is the budget, if there is one."""
        self.queue.rate = share or 0.0
        self.queue.advance(0.0, elapsed_s)
        self.queue.debt_s = min(self.queue.debt_s, _MOST_DEBT_S) if share else 0.0
        self.recent_use += (1 - exp(-elapsed_s / _RECENT_S)) * (self._used_since_tick_s / elapsed_s - self.recent_use)
        self._used_since_tick_s = 0.0
