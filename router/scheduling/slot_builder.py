"""Several jobs of one route priced together, as the `Slot` that a policy assigns."""

from collections.abc import Callable, Sequence

import numpy as np
from msgspec.structs import astuple, replace

from router.scheduling.cost.inputs import BackendSnapshot
from router.scheduling.cost.prediction import predict
from router.scheduling.cost.queueing import waiting_cost_s
from router.scheduling.cost.terms import total_cost
from router.scheduling.decision import Decision, as_arrays
from router.scheduling.slot import Slot
from router.scheduling.solver.problem import HELD, Assignment, Floats, SlotProblem


def build_slot(decisions: Sequence[Decision], others_waiting: int, out_of_time: Callable[[], bool]) -> Slot:
    """The decisions share their candidates and snapshots."""
    first = decisions[0]
    table = np.array(list(map(astuple, first.snapshots)), dtype=np.float64).T
    backend: BackendSnapshot[Floats] = BackendSnapshot(
        **dict(zip(BackendSnapshot.__struct_fields__, table, strict=True))
    )
    if len(decisions) > 1:
        # One request is enough to measure a backend. A whole slot must not rush there for that.
        backend = replace(backend, on_trial=0.0, exploration_bonus_s=0.0)
    request, features = as_arrays(decisions)
    prediction = predict(request, features, backend, first.settings)
    costs = total_cost(prediction)
    # Asking lets the event loop have a turn.
    out_of_time()
    for row, decision in enumerate(decisions):
        if len(decision.columns) < len(first.snapshots):
            costs[row, np.setdiff1d(np.arange(len(first.snapshots)), decision.columns)] = np.inf
    weight, memory = request.delay_weight[:, 0], np.broadcast_to(prediction.kv_tokens, costs.shape)
    problem = SlotProblem(
        base=np.where(prediction.is_full(), np.inf, costs),
        load=prediction.work_s * first.settings.congestion_weight,
        weight=weight,
        exposure=_exposure(features.answer_tokens.mean(axis=1)),
        seats=backend.free_seats,
        memory=memory,
        room=backend.free_kv_tokens,
        hold_cost=_hold_cost(
            first,
            costs + request.delay_weight * request.hold_s * prediction.is_held_off(),
            weight,
            _room(backend, memory),
            others_waiting,
        ),
    )
    return Slot(
        problem=problem,
        delay_s=prediction.latency_s,
        work_s=prediction.idle_latency_s,
        quality=np.broadcast_to(features.quality, costs.shape),
        in_flight=backend.in_flight,
        debt_s=backend.debt_s,
        settings=first.settings,
        out_of_time=out_of_time,
    )


def _room(backend: BackendSnapshot[Floats], memory: Floats) -> Floats:
    """About how many of the slot's jobs each backend can take."""
    room: Floats = np.minimum(backend.free_seats, backend.free_kv_tokens / memory.mean(axis=0).clip(1))
    return room.clip(0, len(memory))


def _hold_cost(first: Decision, costs: Floats, weight: Floats, room: Floats, others_waiting: int) -> Floats | None:
    """For each job: waiting for the best of the backends that cannot take the whole slot."""
    count, is_usable = len(costs), np.isfinite(costs).any(axis=0)
    if not len(filling := np.flatnonzero((room < count) & is_usable)):
        return None
    waits_s = waiting_cost_s(
        [first.snapshots[column] for column in filling.tolist()],
        others_waiting + max(count - 1 - np.floor(room).sum(), 0.0),
        first.arrivals_per_s,
        first.settings.congestion_weight,
    )
    hold_cost: Floats = (costs[:, filling] + weight[:, None] * np.array(waits_s)).min(axis=1)
    # A job that can use none of those is held only if it can go nowhere at all.
    return np.minimum(hold_cost, 1e9)


def _exposure(answer_tokens: Floats) -> Floats:
    """Of two requests that start together, each suffers the other's work for as long as both last."""
    lengths = answer_tokens + 1
    exposure: Floats = np.minimum(lengths[:, None] / lengths, 1.0)
    np.fill_diagonal(exposure, 0.0)
    return exposure


def checked(answer: Assignment, slot: Slot) -> Assignment:
    """A policy's answer, if it is a valid one."""
    assignment = np.asarray(answer, dtype=np.intp)
    count, servers = slot.delay_s.shape
    if assignment.shape != (count,) or assignment.min() < HELD or assignment.max() >= servers:
        raise ValueError(f"the policy must give one column below {servers}, or HELD, for each of {count} requests")
    if not (slot.allowed[np.arange(count), assignment] | (assignment == HELD)).all():
        raise ValueError("the policy chose a backend that is not allowed")
    return assignment
