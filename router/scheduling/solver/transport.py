"""IODCC's linear step: a transport problem from tasks to seats of rising price, solved by HiGHS.

With one constraint per task, as published, every task sees the same prices and all move together. Here
the s-th seat of a server costs s - 1 times the mean cost of a pair of tasks on it, so the program itself
spreads them. It is built once per slot; later iterations change only its prices and start warm.
"""

import highspy
import numpy as np

from router.scheduling.solver.problem import HELD, Assignment, Floats
from router.scheduling.solver.search import Placement, Tables

_SERVERS_PER_TASK = 4
# Seats are priced singly this far around the first answer's count, and in one lot on either side.
_SINGLE_SEATS = 3
_OPTIONS: dict[str, bool | int | str] = {
    "output_flag": False,
    "presolve": "off",
    "solver": "simplex",
    "threads": 1,
    "simplex_scale_strategy": 0,
}


class SeatProgram:
    """One slot's linear program, which can be solved again at other prices."""

    def __init__(self, tables: Tables, first: Placement) -> None:
        self._tables = tables
        chosen = tables.shares(first.assignment)
        self._task, self._server = np.nonzero(self._candidates(first.marginal, chosen).T)
        widths, self._neighbours = self._seats(chosen.sum(axis=1))
        self._highs = highspy.Highs()  # type: ignore[no-untyped-call]
        for name, value in _OPTIONS.items():
            self._highs.setOptionValue(name, value)
        self._add_rows()
        self._add_task_columns()
        self._add_seat_columns(widths)

    def _candidates(self, marginal: Floats, chosen: Floats) -> Floats:
        """Each task's few cheapest servers, and the first answer, which keeps the program feasible."""
        count = min(_SERVERS_PER_TASK, len(marginal))
        cheapest = np.argpartition(marginal, count - 1, axis=0)[:count]
        candidates = chosen.copy()
        np.put_along_axis(candidates, cheapest, 1.0, axis=0)
        candidates[HELD] = np.maximum(candidates[HELD], self._tables.limited)
        candidates[np.isinf(marginal)] = 0.0
        return candidates

    def _seats(self, counts: Floats) -> tuple[Floats, Floats]:
        """Per server and lot of seats: how many there are, and how many tasks sit before them."""
        edges = counts[:, None] + np.arange(-_SINGLE_SEATS - 1.0, _SINGLE_SEATS + 2.0)
        edges[:, 0], edges[:, -1] = 0, self._tables.tasks
        edges = np.clip(edges, 0, np.minimum(np.floor(self._tables.seats), self._tables.tasks)[:, None])
        return np.diff(edges, axis=1), (edges[:, :-1] + edges[:, 1:] - 1) / 2

    def _add_rows(self) -> None:
        """One row per task (it goes somewhere), per server (a seat for each task) and per server's memory."""
        tables = self._tables
        ones, zeros = np.ones(tables.tasks), np.zeros(len(tables.room))
        lower = np.concatenate([ones, zeros, zeros - np.inf])
        upper = np.concatenate([ones, zeros, tables.room])
        nothing = np.zeros(0, dtype=np.int32)
        self._highs.addRows(len(lower), lower, upper, 0, nothing, nothing, np.zeros(0))

    def _add_task_columns(self) -> None:
        tables, ones = self._tables, np.ones(len(self._task))
        rows, values = [self._task, tables.tasks + self._server], [ones, ones]
        memory = tables.memory[self._server, self._task]
        if (np.bincount(self._server, memory, len(tables.room)) > tables.room).any():
            rows.append(tables.tasks + len(tables.room) + self._server)
            values.append(memory)
        self._add_columns(ones, np.column_stack(rows), np.column_stack(values))

    def _add_seat_columns(self, widths: Floats) -> None:
        rows = self._tables.tasks + np.repeat(np.arange(len(widths)), widths.shape[1])[:, None]
        self._add_columns(widths.ravel(), rows, np.full(rows.shape, -1.0))

    def _add_columns(self, upper: Floats, rows: Assignment, values: Floats) -> None:
        count, zeros = len(upper), np.zeros(len(upper))
        starts = np.arange(count, dtype=np.int32) * rows.shape[1]
        indices = rows.ravel().astype(np.int32)
        self._highs.addCols(count, zeros, zeros, upper, rows.size, starts, indices, values.ravel())

    def solve(self, perceived: Floats, time_limit_s: float) -> Assignment | None:
        """The cheapest assignment if tasks share servers as in `perceived`; None if time ran out.

        Memory rows can split a task; it then goes where most of it is, and the caller repairs the excess.
        """
        prices = self._prices(perceived)
        self._highs.changeColsCost(len(prices), np.arange(len(prices), dtype=np.int32), prices)
        self._highs.setOptionValue("time_limit", self._highs.getRunTime() + time_limit_s)
        self._highs.run()
        if self._highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            return None
        shares = np.zeros_like(perceived)
        shares[self._server, self._task] = self._highs.getSolution().col_value[: len(self._task)]
        assignment: Assignment = shares.argmax(axis=0)
        assignment[assignment == self._tables.servers] = HELD
        return assignment

    def _prices(self, perceived: Floats) -> Floats:
        tables = self._tables
        crowding = tables.crowding(perceived)
        others = perceived.sum(axis=1, keepdims=True) - perceived
        # A trace of every candidate gives a pair price to servers with one task or none.
        presence = perceived.copy()
        presence[self._server, self._task] += 1e-3
        pairs = (presence * (presence.sum(axis=1, keepdims=True) - presence)).sum(axis=1)
        pair_price = (presence * tables.crowding(presence)).sum(axis=1) / np.maximum(pairs, 1e-12)
        # The seats charge the mean pair price, so a task keeps only how its own crowding differs from it.
        own = tables.base + crowding - pair_price[:, None] * others
        seats = pair_price[:, None] * self._neighbours
        return np.concatenate([own[self._server, self._task], seats.ravel()])
