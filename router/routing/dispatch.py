"""Drives the scheduler from the event loop."""

import asyncio
import threading
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from router.scheduling.jobs import Job, Outcome
from router.scheduling.placement import OpenSlot
from router.scheduling.scheduler import TICK_S, Scheduler

# Requests × backends. Smaller slots take less time to solve than to hand to a thread.
_LARGEST_INLINE_SLOT = 128
# The solver's share of the core, and how much of it may be saved up for a burst.
_SOLVER_SHARE = 0.05
_SOLVER_RESERVE_S = 0.2
_TURN_S = 0.001
# Sending a large slot all at once would hold up open streams, and so would its replies.
_MOST_SENT_PER_TURN = 16


class Dispatcher:
    """Jobs submitted in one turn of the loop, or while a slot is being solved, form the next slot."""

    def __init__(self, scheduler: Scheduler) -> None:
        self.scheduler = scheduler
        self._callbacks: dict[Job, Callable[[Job], None]] = {}
        self._unsent: deque[Job] = deque()
        self._executor = ThreadPoolExecutor(1, thread_name_prefix="argus-solver")
        self._solver_credit_s = _SOLVER_RESERVE_S
        self._scheduled = self._solving = False
        self._ticker: asyncio.TimerHandle | None = None

    def start(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._ticker = self._loop.call_later(TICK_S, self._tick)

    def close(self) -> None:
        if self._ticker is not None:
            self._ticker.cancel()
        self._executor.shutdown(wait=False)

    def submit(self, job: Job, decided: Callable[[Job], None]) -> None:
        """`decided` is called later on the loop, and never after `finish`."""
        self._callbacks[job] = decided
        self.scheduler.submit(job, time.monotonic())
        self._wake()

    def first_token(self, job: Job) -> None:
        self.scheduler.first_token(job, time.monotonic())

    def finish(self, job: Job, outcome: Outcome, output_tokens: int | None = None) -> None:
        self._callbacks.pop(job, None)
        self.scheduler.finish(job, time.monotonic(), outcome, output_tokens)
        if self._callbacks:
            self._wake()

    def _tick(self) -> None:
        self._ticker = self._loop.call_later(TICK_S, self._tick)
        self._solver_credit_s = min(self._solver_credit_s + _SOLVER_SHARE * TICK_S, _SOLVER_RESERVE_S)
        self.scheduler.tick(time.monotonic())
        self._wake()

    def _wake(self) -> None:
        if not self._scheduled and not self._solving and self.scheduler.pending:
            self._scheduled = True
            self._loop.call_soon(self._dispatch)

    def _dispatch(self) -> None:
        self._scheduled = False
        slot = self.scheduler.open_slot(time.monotonic(), use_solver=self._solver_credit_s > 0)
        if slot is None:
            self._announce()
        elif slot.size <= _LARGEST_INLINE_SLOT:
            self._solve(slot, lambda: None)
            self._close(slot)
        else:
            self._solving = True
            solved = self._loop.run_in_executor(self._executor, self._solve, slot, self._let_loop_run)
            solved.add_done_callback(lambda _: self._close(slot))
            self._announce()

    def _solve(self, slot: OpenSlot, breathe: Callable[[], None]) -> None:
        began_cpu_s = time.thread_time()
        turn_ends = time.monotonic() + _TURN_S
        deadline = time.monotonic() + slot.settings.deadline_ms / 1000

        def out_of_time() -> bool:
            nonlocal turn_ends
            if time.monotonic() > turn_ends:
                breathe()
                turn_ends = time.monotonic() + _TURN_S
            return time.monotonic() > deadline

        slot.solve(out_of_time)
        self._solver_credit_s -= time.thread_time() - began_cpu_s

    def _let_loop_run(self) -> None:
        """Stand aside for a whole turn of the loop, which otherwise waits for the GIL at every callback."""
        turned = threading.Event()
        self._loop.call_soon_threadsafe(turned.set)
        turned.wait(TICK_S)

    def _close(self, slot: OpenSlot) -> None:
        self._solving = False
        self.scheduler.close_slot(slot, time.monotonic())
        self._announce()

    def _announce(self) -> None:
        sending = bool(self._unsent)
        self._unsent += self.scheduler.take_decided()
        if not sending:
            self._send()
        self._wake()

    def _send(self) -> None:
        jobs = [self._unsent.popleft() for _ in range(min(len(self._unsent), _MOST_SENT_PER_TURN))]
        if self._unsent:
            self._loop.call_soon(self._send)
        for job in jobs:
            if (decided := self._callbacks.pop(job, None)) is not None:
                try:
                    decided(job)
                except Exception as error:  # One request's fault must not strand the rest of its slot.
                    self._loop.call_exception_handler({"message": "a request failed", "exception": error})
