"""What it costs to wait in the router for a backend that is full."""

from collections.abc import Sequence
from math import exp, log

from router.scheduling.cost.inputs import BackendSnapshot

_LARGEST_EXPONENT = 50.0


def waiting_cost_s(
    full: Sequence[BackendSnapshot[float]], others_waiting: float, arrivals_per_s: float, congestion_weight: float
) -> list[float]:
    """For each of the backends that serve one queue: a job's own wait, and what its waiting does to later jobs.

    Were each job to count only its own wait, the queue would grow until it was as slow as the slowest backend.
    """
    endings_per_s = sum(1 / backend.release_s for backend in full)
    turns_lost = turns_lost_by_others(others_waiting + 1, arrivals_per_s / endings_per_s)
    shared_s = (others_waiting + congestion_weight * turns_lost) / endings_per_s
    return [shared_s + backend.release_s * (1 + max(-backend.free_seats, 0)) for backend in full]


def turns_lost_by_others(place: float, load: float) -> float:
    """What later arrivals lose, in all, because one more job joins a queue at `place`.

    `load` is arrivals over departures. This is the sum of (place - k) × load^k for 0 < k < place, from Naor,
    "The Regulation of Queue Size by Levying Tolls", 1969.
    """
    if load <= 0:
        return 0.0
    if abs(load - 1) < 1e-3:
        return place * (place - 1) / 2
    return load * (exp(min(place * log(load), _LARGEST_EXPONENT)) - 1 - place * (load - 1)) / (load - 1) ** 2
