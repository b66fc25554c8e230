"""Which backends probably still hold the start of a prompt in their prefix cache."""

from bisect import bisect_right
from collections import OrderedDict
from collections.abc import Sequence
from itertools import accumulate
from math import inf
from zlib import crc32

_FIRST_BLOCK_BYTES = 256
_LAST_BYTE = 1 << 20
# A turn adds an answer and the outputs of its tool calls, seldom more messages than this.
_LATEST_MESSAGES = 32
# A shorter history costs next to nothing to compute again.
_LEAST_HISTORY_BYTES = 2048


def _block_ends() -> list[int]:
    """Blocks grow with their position, so any prompt has a few dozen, and a match errs by a sixth."""
    ends = [_FIRST_BLOCK_BYTES]
    while ends[-1] < _LAST_BYTE:
        ends.append(ends[-1] + max(_FIRST_BLOCK_BYTES, ends[-1] // 6))
    return ends


_ENDS = _block_ends()
_BLOCKS = [slice(start, end) for start, end in zip([0, *_ENDS], _ENDS[:-1], strict=False)]


def prompt_keys(messages: Sequence[bytes], salt: bytes = b"") -> tuple[list[int], list[tuple[int, float]]]:
    """Keys that each stand for all the bytes up to some point of a prompt.

    The first are for the prefix index, one per whole block. The second are for telling sessions, one for the end of
    each of the latest messages, with the share of the prompt that lies before it.
    """
    prompt = memoryview(b"".join(messages))
    cuts = _ENDS[: bisect_right(_ENDS, len(prompt), hi=len(_BLOCKS))]
    ends = list(accumulate(map(len, messages)))[-_LATEST_MESSAGES:] if len(prompt) >= _LEAST_HISTORY_BYTES else []
    key, start, key_at = crc32(salt), 0, {}
    for end in sorted(cuts + ends):
        key_at[end] = key = crc32(prompt[start:end], key)
        start = end
    return [key_at[end] for end in cuts], [(end << 32 | key_at[end], end / len(prompt)) for end in ends]


def _prompt_bytes(keys: Sequence[int]) -> float:
    return (_ENDS[len(keys) - 1] + _ENDS[len(keys)]) / 2


class PrefixIndex:
    """A bounded mirror of each backend's least-recently-used cache. Backends are bits of an integer."""

    def __init__(self) -> None:
        self._holders: dict[int, int] = {}
        self._blocks: dict[int, OrderedDict[int, tuple[int, float]]] = {}
        """For each backend: each block's tokens and when it was last used, the oldest first."""
        self._tokens: dict[int, int] = {}

    def __len__(self) -> int:
        return len(self._holders)

    def match(self, keys: Sequence[int]) -> list[tuple[int, float]]:
        """Disjoint sets of backends, each with the share of the prompt that it holds."""
        matches, holders, depth = [], 0, 0
        for key in keys:
            deeper = self._holders.get(key, 0) & (holders or -1)
            if holders & ~deeper:
                matches.append((holders & ~deeper, _ENDS[depth - 1] / _prompt_bytes(keys)))
            holders = deeper
            if not holders:
                return matches
            depth += 1
        if holders:
            matches.append((holders, _ENDS[depth - 1] / _prompt_bytes(keys)))
        return matches

    def add(
        self, bit: int, keys: Sequence[int], tokens: float, most_tokens: float, most_blocks: int, now: float
    ) -> None:
        if bit not in self._blocks:
            self._blocks[bit], self._tokens[bit] = OrderedDict(), 0
        blocks, held, holders = self._blocks[bit], self._tokens[bit], self._holders
        keys = keys[: len(_BLOCKS)]
        per_byte = tokens / _prompt_bytes(keys)
        # The deepest block goes in first and so leaves first, as in vLLM: a prefix outlives its endings.
        for depth in range(len(keys) - 1, -1, -1):
            key = keys[depth]
            if known := blocks.pop(key, None):
                blocks[key] = known[0], now
            else:
                size = int((_ENDS[depth] - _BLOCKS[depth].start) * per_byte)
                blocks[key], held = (size, now), held + size
                holders[key] = holders.get(key, 0) | bit
        while blocks and (held > most_tokens or len(blocks) > most_blocks):
            key, (size, _) = blocks.popitem(last=False)
            held -= size
            self._release(key, bit)
        self._tokens[bit] = held

    def tokens(self, bit: int) -> int:
        return self._tokens.get(bit, 0)

    def forget(self, bit: int, used_before: float = inf) -> None:
        blocks = self._blocks.get(bit)
        while blocks and next(iter(blocks.values()))[1] < used_before:
            key, (size, _) = blocks.popitem(last=False)
            self._tokens[bit] -= size
            self._release(key, bit)

    def _release(self, key: int, bit: int) -> None:
        if others := self._holders.pop(key) & ~bit:
            self._holders[key] = others
