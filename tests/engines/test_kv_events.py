import contextlib
from math import inf
from random import Random

import msgspec

from router.engines.kv_events import EvictionClock


def batch(kind, *blocks, medium="GPU"):
    return msgspec.msgpack.encode([0.0, [{"type": kind, "block_hashes": blocks, "medium": medium, "more": 1}], 0])


def test_an_eviction_shows_that_all_used_before_that_block_is_gone():
    clock = EvictionClock()
    assert [clock.read(batch("BlockStored", block), now) for now, block in enumerate((10, 11, b"x"))] == [-inf] * 3
    assert clock.read(batch("BlockRemoved", 11, 99), 7) == 1
    assert clock.read(batch("BlockRemoved", 10), 8) == 1
    assert clock.read(batch("AllBlocksCleared"), 9) == 9


def test_what_was_offloaded_is_not_gone():
    clock = EvictionClock()
    for medium in "GPU", "CPU":
        clock.read(batch("BlockStored", 10, medium=medium), 1)
    assert clock.read(batch("BlockRemoved", 10), 2) == -inf
    assert clock.read(batch("BlockRemoved", 10, medium="CPU"), 3) == 1


def test_damaged_events_raise_only_a_decoding_error():
    draw, clock = Random(0), EvictionClock()
    for _ in range(3000):
        data = bytearray(batch(draw.choice(("BlockStored", "BlockRemoved")), draw.randrange(9)))
        data[draw.randrange(len(data))] = draw.randrange(256)
        with contextlib.suppress(msgspec.DecodeError):
            assert clock.read(bytes(data), 5) in (-inf, 5)
