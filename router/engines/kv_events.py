"""Reading vLLM's KV events, which say what its prefix cache stores and evicts.

The events name blocks by hashes of tokens, and the router has no tokenizer. But vLLM evicts what was used longest ago.
So when a block goes that was stored at some time, all that was last used before that time has gone too.
"""

from collections import defaultdict
from math import inf

import msgspec

# Of one backend: several times what the largest GPU holds.
_MOST_BLOCKS = 1_000_000


class _Event(msgspec.Struct):
    type: str
    block_hashes: list[int | bytes] = []
    medium: str | None = None


class _Batch(msgspec.Struct, array_like=True):
    time: float
    events: list[_Event]


_decode = msgspec.msgpack.Decoder(_Batch).decode


class EvictionClock:
    """Follows one backend's events."""

    def __init__(self) -> None:
        self._stored_at: defaultdict[str | None, dict[int | bytes, float]] = defaultdict(dict)
        self._evicted_before: dict[str | None, float] = {}

    def read(self, payload: bytes, now: float) -> float:
        """Gives the time before which all is gone, from the GPU and from wherever it offloads to.

        Raises `msgspec.DecodeError` for what is no batch of events. A batch that is missed only makes the time earlier.
        """
        try:
            events = _decode(payload).events
        except UnicodeDecodeError as error:
            raise msgspec.DecodeError(str(error)) from None
        for event in events:
            if event.type == "AllBlocksCleared":
                self._stored_at.clear()
                self._evicted_before.clear()
                return now
            blocks = self._stored_at[event.medium]
            if event.type == "BlockStored":
                if len(blocks) > _MOST_BLOCKS:
                    blocks.clear()
                blocks.update(dict.fromkeys(event.block_hashes, now))
            elif event.type == "BlockRemoved":
                times = [blocks.pop(block, -inf) for block in event.block_hashes]
                self._evicted_before[event.medium] = max([*times, self._evicted_before.get(event.medium, -inf)])
        return min((self._evicted_before.get(medium, -inf) for medium in self._stored_at), default=-inf)
