"""Which backends probably still hold the start of a prompt in their prefix cache."""

from collections import OrderedDict
from collections.abc import Sequence
from zlib import crc32

_FIRST_BLOCK_BYTES = 256
_LAST_BYTE = 1 << 20


def _block_ends() -> list[int]:
    """Blocks grow with their position, so any prompt has a few dozen, and a match errs by a sixth."""
    ends = [_FIRST_BLOCK_BYTES]
    while ends[-1] < _LAST_BYTE:
        ends.append(ends[-1] + max(_FIRST_BLOCK_BYTES, ends[-1] // 6))
    return ends


_ENDS = _block_ends()
_BLOCKS = [slice(start, end) for start, end in zip([0, *_ENDS], _ENDS[:-1], strict=False)]


def prefix_keys(prompt: bytes, salt: bytes = b"") -> tuple[int, ...]:
    """One key per whole block, standing for all the bytes up to that block's end."""
    view, size, key, keys = memoryview(prompt), len(prompt), crc32(salt), []
    for block in _BLOCKS:
        if block.stop > size:
            break
        key = crc32(view[block], key)
        keys.append(key)
    return tuple(keys)


def _prompt_bytes(keys: Sequence[int]) -> float:
    return (_ENDS[len(keys) - 1] + _ENDS[len(keys)]) / 2


class PrefixIndex:
    """A bounded mirror of each backend's least-recently-used cache. Backends are bits of an integer."""

    def __init__(self) -> None:
        self._holders: dict[int, int] = {}
        self._blocks: dict[int, OrderedDict[int, int]] = {}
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

    def add(self, bit: int, keys: Sequence[int], tokens: int, most_tokens: float, most_blocks: int) -> None:
        if bit not in self._blocks:
            self._blocks[bit], self._tokens[bit] = OrderedDict(), 0
        blocks, held, holders = self._blocks[bit], self._tokens[bit], self._holders
        per_byte = tokens / _prompt_bytes(keys)
        # The deepest block goes in first and so leaves first, as in vLLM: a prefix outlives its endings.
        for depth in range(len(keys) - 1, -1, -1):
            key = keys[depth]
            if key in blocks:
                blocks.move_to_end(key)
            else:
                blocks[key] = size = int((_ENDS[depth] - _BLOCKS[depth].start) * per_byte)
                held += size
                holders[key] = holders.get(key, 0) | bit
        while blocks and (held > most_tokens or len(blocks) > most_blocks):
            key, size = blocks.popitem(last=False)
            held -= size
            self._release(key, bit)
        self._tokens[bit] = held

    def forget(self, bit: int) -> None:
        self._tokens.pop(bit, None)
        for key in self._blocks.pop(bit, ()):
            self._release(key, bit)

    def _release(self, key: int, bit: int) -> None:
        if others := self._holders.pop(key) & ~bit:
            self._holders[key] = others
