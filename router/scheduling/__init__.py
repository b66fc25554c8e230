"""The scheduler: events and the time go in, decisions come out. It does no I/O and reads no clock.

The names below are what a custom policy needs.
"""

from router.scheduling.policies import Policy
from router.scheduling.slot import Slot
from router.scheduling.solver.problem import HELD, Assignment, SlotProblem

__all__ = ["HELD", "Assignment", "Policy", "Slot", "SlotProblem"]
