"""How many requests a backend runs at once. vLLM does not publish `max_num_seqs`, so it is inferred."""

from math import inf, log

_TRUSTED_S = 5.0
_FEW = 16
_FEWEST_LIKELY, _MOST_LIKELY = 4, 512
_FIRST_OPENING = 16
_FIRST_PLACE_S = 0.01
_OPENING_GROWTH = 1.5
_FORGETTING = 0.1


def unseated_share(sequences: float, tried: float) -> float:
    """The wait to expect, in lives of a request, on a backend that has only been tried with fewer.

    Its limit is taken to be anywhere above that, evenly in the logarithm. This is what spreads a first burst.
    """
    tried = max(tried, _FEWEST_LIKELY)
    if sequences <= tried or 2 * tried > _MOST_LIKELY:
        return 0.0
    return (sequences / tried - 1 - log(sequences / tried)) / log(_MOST_LIKELY / tried)


class Seats:
    """A limit is believed when requests wait while the number running stays at its peak.

    The router then keeps to the limit, and so would never see it raised or disproved. One request more is
    therefore let through once the evidence is old: it either waits, which renews the evidence, or runs.
    """

    def __init__(self) -> None:
        self.known: int | None = None
        self.peak = 0
        self._confirmed_at = -_TRUSTED_S
        self._running_while_waiting = 0
        self._readings = 0
        self._running_at_handover = 0

    def observe(self, running: int, waiting: int, now: float) -> None:
        """Give `waiting` as 0 where KV memory explains the wait."""
        self.observe_running(running)
        same = waiting and running == self._running_while_waiting
        self._readings = self._readings + 1 if same else 1
        self._running_while_waiting = running if waiting else 0
        if not waiting or not running:
            return
        # A busy engine often has a request waiting for its next step, and below the peak the cause may be a
        # prefill backlog, so both take longer to believe.
        needed = 6 if running < self.peak else 2 if running <= _FEW else 3
        if running == self.known or self._readings >= needed:
            self.known = self.peak = running
            self._confirmed_at = now

    def observe_handover(self, running: int, now: float) -> bool:
        """A long overdue request started just as one of `running` ended. True if it probably waited for that seat.

        Such waits are often over before a scrape sees them. Among many, some request has always just ended.
        """
        if not max(self.peak, 1) <= running <= _FEW:
            return False
        if running in (self._running_at_handover, self.known):
            self.known = self.peak = running
            self._confirmed_at = now
        self._running_at_handover = running
        return True

    def observe_running(self, running: int) -> None:
        self.peak = max(self.peak, running)
        if self.known is not None and running > self.known:
            self.known = None

    def limit(self, now: float) -> int | None:
        if self.known is None:
            return None
        return self.known + (now - self._confirmed_at > _TRUSTED_S)


class SlowStart:
    """How many of this router's requests a backend that has never been measured under load may have.

    A first burst is let in by degrees, as TCP's slow start does. Most of it is then placed on measurements.
    """

    def __init__(self) -> None:
        self.most: float = _FIRST_OPENING
        self.place_s = _FIRST_PLACE_S
        """The time between two places that its growth will add."""

    def tick(self, sequences: float, running: float, waiting: float, elapsed_s: float) -> None:
        growing = waiting <= sequences / 4
        if growing and sequences > self.most - 1:
            self.most = self.most * _OPENING_GROWTH // 1
        self.most = max(self.most, 2 * running)
        self.place_s = elapsed_s / self.most if growing else inf
        if self.most >= _MOST_LIKELY:
            self.most = inf


class HiddenWait:
    """The wait for a seat where neither metrics nor first tokens show it, per request beyond those known to fit.

    Such evidence is too weak for a limit, so it only makes the backend dearer.
    """

    def __init__(self) -> None:
        self.each_s = 0.0
        self._seconds = self._requests = 0.0

    def observe(self, beyond: float, unexplained_s: float) -> None:
        self._seconds += _FORGETTING * (unexplained_s - self._seconds)
        self._requests += _FORGETTING * (beyond - self._requests)
        self.each_s = max(self._seconds / self._requests, 0.0)
