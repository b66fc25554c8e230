"""How many requests a backend runs at once: its seats. vLLM does not publish `max_num_seqs`, so it is inferred."""

_TRUSTED_S = 5.0
# In a larger batch some request has always just ended, and another is always waiting for the next step.
_SMALL_BATCH = 16


class Seats:
    """A limit is believed when requests wait while the number running stays at its peak.

    The router then keeps to the limit, and so would never see it raised or disproved. One request more is
    therefore let through once the evidence is old: it either waits, which renews the evidence, or runs.
    """

    def __init__(self) -> None:
        self.known: int | None = None
        self.peak = 0
        """The most that were seen running."""
        self._confirmed_at = -_TRUSTED_S
        self._running_while_waiting = 0
        self._readings = 0
        self._running_at_handover = 0

    def observe(self, running: int, waiting: int, now: float) -> None:
        """From the backend's metrics. Give `waiting` as 0 where KV memory explains the wait."""
        self.observe_running(running)
        same = waiting and running == self._running_while_waiting
        self._readings = self._readings + 1 if same else 1
        self._running_while_waiting = running if waiting else 0
        if not waiting or not running:
            return
        # Below the peak, the cause may be a backlog of prefill, so that takes longer to believe.
        needed = 6 if running < self.peak else 2 if running <= _SMALL_BATCH else 3
        if running == self.known or self._readings >= needed:
            self._confirm(running, now)

    def observe_handover(self, running: int, now: float) -> bool:
        """A long overdue request started just as one of `running` ended. True if it probably waited for that seat.

        This is the only evidence from a backend without metrics, and shows waits that fall between two scrapes.
        """
        if not max(self.peak, 1) <= running <= _SMALL_BATCH:
            return False
        if running in (self._running_at_handover, self.known):
            self._confirm(running, now)
        self._running_at_handover = running
        return True

    def observe_running(self, running: int) -> None:
        self.peak = max(self.peak, running)
        if self.known is not None and running > self.known:
            self.known = None

    def _confirm(self, seats: int, now: float) -> None:
        self.known = self.peak = seats
        self._confirmed_at = now

    def limit(self, now: float) -> int | None:
        if self.known is None:
            return None
        return self.known + (now - self._confirmed_at > _TRUSTED_S)
