"""The network between the router and one backend."""

from collections import deque

_KEPT_SAMPLES = 16
_LEAST_TELLING_BYTES = 8192
_LEAST_TRANSFER_S = 1e-4


class Link:
    """Every sample includes the server's own work and waiting, so the best recent one is the truest."""

    def __init__(self) -> None:
        self.round_trip_s = 0.0
        self.mbps: float | None = None
        self.byte_s = 0.0
        self._round_trips: deque[float] = deque(maxlen=_KEPT_SAMPLES)
        self._rates: deque[float] = deque(maxlen=_KEPT_SAMPLES // 2)

    def observe_round_trip(self, seconds: float) -> None:
        self._round_trips.append(max(seconds, 0.0))
        self.round_trip_s = min(self._round_trips)

    def observe_transfer(self, size_bytes: int, seconds: float) -> None:
        """`seconds` is the transfer's alone, without the round trip."""
        if size_bytes < _LEAST_TELLING_BYTES:
            return
        self._rates.append(size_bytes / max(seconds, _LEAST_TRANSFER_S))
        self.byte_s = 1 / max(self._rates)
        self.mbps = 8e-6 / self.byte_s
