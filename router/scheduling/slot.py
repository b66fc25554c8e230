"""What a policy is shown."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from router.scheduling.settings import SchedulerSettings
from router.scheduling.solver.problem import Floats, SlotProblem
from router.scheduling.solver.search import never


@dataclass(slots=True)
class Slot:
    """The n requests that are pending, and the m backends that they can choose from."""

    problem: SlotProblem
    """Argus's own cost and the constraints."""
    delay_s: Floats
    """n × m: the request's predicted latency, were it the only one in this slot."""
    work_s: Floats
    """n × m: its predicted latency on that backend when idle."""
    quality: Floats
    """n × m: the expected quality of its answer, from 0 to 1."""
    in_flight: Floats
    """m: requests already there."""
    debt_s: Floats
    """m: the budget's virtual queue."""
    settings: SchedulerSettings = field(default_factory=SchedulerSettings)
    out_of_time: Callable[[], bool] = never
    """A slow policy asks this often, and answers at once when it is true."""

    @property
    def allowed(self) -> NDArray[np.bool_]:
        """n × m: where each request may go."""
        return np.isfinite(self.problem.base)
