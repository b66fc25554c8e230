"""How much a backend's prefix cache really keeps, judged by the `cached_tokens` in its replies."""

from router.scheduling.cost.inputs import UNLIMITED

# A smaller difference comes of rounding to blocks, or of a chat template that rewrites the last answer.
_TELLING_TOKENS = 256
_STEP = 1.1
_SMALLEST_TOKENS = 1024.0
_HITS_RATE = 0.05


class CacheReach:
    """Less than its KV memory if other clients share it, and more if it offloads blocks to the CPU or a disk."""

    def __init__(self) -> None:
        self.tokens: float | None = None
        """None until the backend has contradicted the router."""
        self._is_reported = False
        self._cached = self._prompt = 0.0

    @property
    def hits(self) -> float | None:
        """The recent share of prompt tokens that were cached: as reported, or else as expected."""
        return self._cached / self._prompt if self._prompt else None

    def most_tokens(self, kv_capacity: float | None) -> float:
        return self.tokens or kv_capacity or UNLIMITED

    def observe(self, prompt: float, expected: float, share: float | None, indexed: float) -> None:
        """`share` of the prompt was cached, by the backend's word. `indexed` is all that it was believed to hold."""
        self._is_reported |= share is not None
        # Some versions of vLLM leave the count out when it is 0.
        cached = (share or 0.0) * prompt if self._is_reported else expected
        self._cached += _HITS_RATE * (cached - self._cached)
        self._prompt += _HITS_RATE * (prompt - self._prompt)
        if expected > 2 * cached + _TELLING_TOKENS:
            self.tokens = max(min(self.tokens or indexed, indexed) / _STEP, _SMALLEST_TOKENS)
        elif cached > 2 * expected + _TELLING_TOKENS and indexed > 0.5 * (self.tokens or 0.0):
            self.tokens = max(self.tokens or indexed, indexed + cached) * _STEP
