"""One budget for all the bodies that the router holds in memory."""

import threading

from router.http.limits import ServerLimits

# Large bodies may fill only part of the budget, so that a few of them cannot lock everyone else out.
_LARGE_BYTES = 2 << 20
_SHARE_FOR_LARGE = 0.8


class ByteBudget:
    """Gives out leases. They may grow in a worker thread."""

    def __init__(self, limits: ServerLimits) -> None:
        self.limits = limits
        self.used = 0
        self.lock = threading.Lock()

    def has_room(self, more: int, size: int) -> bool:
        """For `more` bytes of a body that then has `size`."""
        limit = self.limits.max_buffered_bytes * (_SHARE_FOR_LARGE if size > _LARGE_BYTES else 1.0)
        # A lone body is limited only by `max_body_bytes`.
        return self.used + more <= limit or self.used + more == size


class Lease:
    """The share of the budget that one body holds."""

    __slots__ = "_budget", "_is_over", "size"

    def __init__(self, budget: ByteBudget) -> None:
        self._budget, self._is_over, self.size = budget, False, 0

    def resize(self, size: int) -> bool:
        """False if there is no room for that, and then it keeps what it had."""
        budget = self._budget
        with budget.lock:
            if self._is_over or (size > self.size and not budget.has_room(size - self.size, size)):
                return False
            budget.used, self.size = budget.used + size - self.size, size
            return True

    def release(self) -> None:
        with self._budget.lock:
            self._budget.used, self.size, self._is_over = self._budget.used - self.size, 0, True
