"""The Lyapunov controller's memory."""

from dataclasses import dataclass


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
