"""One slot as a quadratic assignment problem. It knows nothing of tokens or clocks."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Assignment = NDArray[np.intp]
"""The server of each task, or `HELD`."""

HELD = -1


@dataclass(frozen=True, slots=True)
class SlotProblem:
    """Give each of n tasks one of m servers, or hold it back, at the least cost.

    Task i on server j costs `base[i, j]`, plus `weight[i] * exposure[i, k] * load[k, j]` for every other
    task k on j. First in, first out is a strictly lower triangle of ones in `exposure`; on a batching
    server it is the share of k's life that overlaps i's.
    """

    base: Floats
    """n × m. Infinite where the task may not go."""
    load: Floats
    """n × m, finite: the seconds of the server's time that the task takes."""
    weight: Floats
    """n: the cost of a second of delay (α)."""
    exposure: Floats
    """n × n, zero on the diagonal."""
    seats: Floats | None = None
    """m: how many more tasks each server takes. None: any number."""
    memory: Floats | None = None
    """n × m: what each task needs of `room`."""
    room: Floats | None = None
    """m. None: any amount."""
    hold_cost: Floats | None = None
    """n: the cost of staying unassigned. None: a task is held only if nothing has room for it."""
