"""How long a decode server takes to fetch a prompt's KV cache."""

# Until it is measured, and again after a long time without, it is taken for this share of the prefill that it spares.
_FIRST_GUESS_SHARE = 0.15
_GUESS_TOKENS = 500.0
_MEMORY_S = 120.0


class TransferTime:
    """The ratio of two fading sums."""

    def __init__(self) -> None:
        self._seconds = self._tokens = 0.0

    def per_token_s(self, prefill_s: float) -> float:
        return (max(self._seconds, 0.0) + _FIRST_GUESS_SHARE * prefill_s * _GUESS_TOKENS) / (
            self._tokens + _GUESS_TOKENS
        )

    def observe(self, tokens: float, seconds: float) -> None:
        self._seconds += seconds
        self._tokens += tokens

    def tick(self, elapsed_s: float) -> None:
        kept = max(1 - elapsed_s / _MEMORY_S, 0.0)
        self._seconds, self._tokens = kept * self._seconds, kept * self._tokens
