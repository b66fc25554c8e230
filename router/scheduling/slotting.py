"""Several jobs of one route priced together, as the `Slot` that a policy assigns."""

from collections.abc import Callable, Sequence

import numpy as np
from msgspec.structs import astuple, replace

from router.scheduling.candidates import Order, fits_of
from router.scheduling.cost.queueing import wait_s
from router.scheduling.cost.terms import BackendSnapshot, Demand, price
from router.scheduling.estimators.concurrency import unseated_share
from router.scheduling.jobs import Job
from router.scheduling.policies import Policy
from router.scheduling.settings import SchedulerSettings
from router.scheduling.slot import Slot
from router.scheduling.solver.problem import HELD, Assignment, Floats, SlotProblem
from router.scheduling.solver.search import never


class OpenSlot:
    """A snapshot. `solve` touches nothing else, so it may run in another thread."""

    def __init__(
        self,
        jobs: list[Job],
        orders: list[Order],
        rates: Sequence[BackendSnapshot],
        policy: Policy,
        settings: SchedulerSettings,
    ) -> None:
        self.jobs = jobs
        self.orders = orders
        self.rates = rates
        self.settings = settings
        self.assignment: list[int] = [HELD] * len(jobs)
        self.error: Exception | None = None
        self.late = False
        self._policy = policy

    @property
    def size(self) -> int:
        return len(self.jobs) * len(self.rates)

    def solve(self, out_of_time: Callable[[], bool] = never) -> None:
        try:
            slot = self._price(out_of_time)
            self.assignment = _checked(self._policy.assign(slot), slot).tolist()
        except Exception as error:  # Routing outlives any policy, its users' too.
            self.error = error
        self.late = out_of_time()

    def _price(self, out_of_time: Callable[[], bool]) -> Slot:
        demand = Demand(*np.array([astuple(order.demand) for order in self.orders], dtype=np.float64).T[:, :, None])
        rates = BackendSnapshot(*np.array(list(map(astuple, self.rates)), dtype=np.float64).T)
        if len(self.jobs) > 1:
            # A trial is for one request. A whole slot must not rush to a backend for it.
            rates = replace(rates, trust=1.0, curiosity_s=0.0)
        fit = fits_of(self.orders)
        quote = price(demand, fit, rates, self.settings)
        out_of_time()
        base = quote.total
        for row, order in enumerate(self.orders):
            if len(order.columns) < len(self.rates):
                base[row, np.setdiff1d(np.arange(len(self.rates)), order.columns)] = np.inf
        weight = demand.delay_weight[:, 0]
        memory = np.broadcast_to(quote.kv_tokens, base.shape)
        problem = SlotProblem(
            np.where((rates.free_seats < 1) | (rates.free_kv_tokens < memory), np.inf, base),
            (quote.work_s + quote.idle_latency_s * self._seat_risks()) * self.settings.congestion_weight,
            weight,
            _exposure(fit.answer_tokens.mean(axis=1)),
            rates.free_seats,
            memory,
            rates.free_kv_tokens,
            self._hold_cost(base, quote.latency_s, weight, rates, memory),
        )
        quality = np.broadcast_to(fit.quality, base.shape)
        return Slot(
            problem,
            quote.latency_s,
            quote.idle_latency_s,
            quality,
            rates.in_flight,
            rates.debt_s,
            self.settings,
            out_of_time,
        )

    def _seat_risks(self) -> Floats:
        """What each of this slot's requests adds to the wait on a backend whose seats are not known yet."""
        count = len(self.jobs) * min(2 / len(self.rates), 1)
        ends = [[unseated_share(one.in_flight + n, one.tried_sequences) for n in (0, count)] for one in self.rates]
        return np.diff(ends)[:, 0] / count

    def _hold_cost(
        self, base: Floats, latency_s: Floats, weight: Floats, rates: BackendSnapshot, memory: Floats
    ) -> Floats | None:
        """Waiting for the best backend. Earlier jobs are dearer to hold, so they get the seats."""
        count = len(base)
        room = np.clip(np.minimum(rates.free_seats, rates.free_kv_tokens / memory.mean(axis=0).clip(1)), 0, count)
        if room.min() >= count:
            return None
        ahead = max(count - room.sum(), 0.0)
        waits = np.array([wait_s(backend, ahead) for backend in self.rates])
        # A backend with room now is full only once its new requests are in, and those have yet to run.
        waits += (room >= 1) * latency_s.mean(axis=0)
        haste = weight * np.linspace(2.0, 1.0, count)
        hold_cost: Floats = (base + haste[:, None] * waits).min(axis=1)
        return hold_cost


def _exposure(answer_tokens: Floats) -> Floats:
    """Of two requests that start together, each suffers the other's work for as long as both last."""
    lengths = answer_tokens + 1
    exposure: Floats = np.minimum(lengths[:, None] / lengths, 1.0)
    np.fill_diagonal(exposure, 0.0)
    return exposure


def _checked(answer: Assignment, slot: Slot) -> Assignment:
    assignment = np.asarray(answer, dtype=np.intp)
    count, servers = slot.delay_s.shape
    if assignment.shape != (count,) or assignment.min() < HELD or assignment.max() >= servers:
        raise ValueError(f"the policy must give one column below {servers}, or HELD, for each of {count} requests")
    if not (slot.allowed[np.arange(count), assignment] | (assignment == HELD)).all():
        raise ValueError("the policy chose a backend that is not allowed")
    return assignment
