"""How fast requests keep coming."""

_MEMORY_S = 10.0
# One tick counts for at most this many times the usual. Nobody follows a lone burst, so it must not pass for a rate.
_LARGEST_SURGE = 5


class ArrivalRate:
    """Of all routes together, over the last seconds."""

    def __init__(self) -> None:
        self.per_s = 0.0
        self._since_tick = 0

    def count(self) -> None:
        self._since_tick += 1

    def tick(self, elapsed_s: float) -> None:
        usual = self.per_s * elapsed_s
        self.per_s += (min(self._since_tick, _LARGEST_SURGE * (usual + 1)) - usual) / _MEMORY_S
        self._since_tick = 0
