"""Letting a first burst into a backend by degrees, as TCP does."""

from math import inf

# Until a backend has run a large batch, neither its speed under load nor its number of seats is known. A burst that is
# placed at once is placed on guesses; held for a second or two, most of it is placed on measurements.
_FIRST_LIMIT = 16.0
_GROWTH = 1.5
_LARGEST_LIMIT = 512
# A backend that starts none of its streams may only be withholding them, so the limit still grows this often.
_LONGEST_PAUSE_S = 2.0


class SlowStart:
    """How many of this router's requests a backend may have while its seats are unknown."""

    def __init__(self) -> None:
        self.limit = _FIRST_LIMIT
        self.next_place_s = 0.01
        """The time between two places that its growth will add."""
        self._paused_s = 0.0

    def lift(self) -> None:
        self.limit = inf

    def tick(self, sent: float, running: float, waiting: float, elapsed_s: float) -> None:
        """Of the requests that it was `sent`, so many have been seen `running`, and so many have yet to start."""
        self._paused_s = self._paused_s + elapsed_s if sent > self.limit - 1 else 0.0
        if self._paused_s and (waiting <= sent / 4 or (not running and self._paused_s > _LONGEST_PAUSE_S)):
            self.limit = self.limit * _GROWTH // 1
        self.limit = max(self.limit, _GROWTH * running // 1) if self.limit < _LARGEST_LIMIT else inf
        self.next_place_s = elapsed_s / min(self.limit, _LARGEST_LIMIT) if waiting <= sent / 2 or not running else inf
