"""What it costs to wait in the router for backends that are full."""

from collections.abc import Sequence
from math import exp, log

from router.scheduling.cost.terms import BackendSnapshot

# Real arrivals and endings come in lumps, so a line lasts longer than in Naor's Poisson model.
_LUMPINESS = 2.0
_LARGEST_EXPONENT = 50.0
_LARGEST_SURGE = 5
_RECENT_S = 10.0


class Arrivals:
    """The rate at which requests keep coming. A lone burst hardly counts, as nobody follows it."""

    def __init__(self) -> None:
        self.per_s = 0.0
        self.unticked = 0

    def tick(self, elapsed_s: float) -> None:
        count, self.unticked = min(self.unticked, _LARGEST_SURGE * (self.per_s * elapsed_s + 1)), 0
        self.per_s += (count - self.per_s * elapsed_s) / _RECENT_S


def wait_s(rates: BackendSnapshot, ahead: float) -> float:
    """Until a full backend has room for one more, with `ahead` others before it."""
    return float(rates.release_s * (ahead + 1 + max(-rates.free_seats, 0)))


def turns_lost_by_others(place: int, load: float) -> float:
    """What later arrivals lose, in all, because one more joins a line at `place`.

    `load` is arrivals over departures. This is Naor's sum of (place - k) × load^k, for 0 < k < place.
    """
    if load <= 0:
        return 0.0
    if abs(load - 1) < 1e-3:
        return place * (place - 1) / 2
    return load * (exp(min(place * log(load), _LARGEST_EXPONENT)) - 1 - place * (load - 1)) / (load - 1) ** 2


def delays_s(
    full: Sequence[BackendSnapshot], others_waiting: int, arrivals_per_s: float, congestion: float
) -> list[float]:
    """For each backend of those that serve one line: a job's own wait, and what its waiting does to others.

    Were each job to count only its own, the line would grow until it was as slow as the slowest backend.
    """
    pace = sum(1 / rates.release_s for rates in full)
    others_s = congestion * _LUMPINESS * turns_lost_by_others(others_waiting + 1, arrivals_per_s / pace) / pace
    return [wait_s(rates, others_waiting / (pace * rates.release_s)) + others_s for rates in full]
