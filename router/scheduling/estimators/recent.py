"""A backend's load, averaged over the last seconds."""

from math import exp

_RECENT_S = 10.0
_RECENT_REQUESTS = 20


class Recent:
    def __init__(self) -> None:
        self.prefill_share = self.capacity_used = self.delay_weight = self.intake_per_s = self.answer_tokens = 0.0
        self.unticked_used_s = 0.0
        self._placed = self._unticked_placed = 0

    def place(self, answer_tokens: float) -> None:
        self._placed, self._unticked_placed = min(self._placed + 1, _RECENT_REQUESTS), self._unticked_placed + 1
        self.answer_tokens += (answer_tokens - self.answer_tokens) / self._placed

    def tick(self, elapsed_s: float, prefill_s: float, delay_weight: float) -> None:
        step = 1 - exp(-elapsed_s / _RECENT_S)
        self.prefill_share += step * (prefill_s / elapsed_s - self.prefill_share)
        self.capacity_used += step * (self.unticked_used_s / elapsed_s - self.capacity_used)
        self.delay_weight += step * (delay_weight - self.delay_weight)
        self.intake_per_s += step * (self._unticked_placed / elapsed_s - self.intake_per_s)
        self.unticked_used_s, self._unticked_placed = 0.0, 0
