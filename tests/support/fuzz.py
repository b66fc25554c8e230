"""Seeded mutation of bytes. `ARGUS_FUZZ_ROUNDS` makes the fuzz tests run for longer."""

import os

ROUNDS = int(os.environ.get("ARGUS_FUZZ_ROUNDS", 4000))


def mutate(data, draw, tokens):
    for _ in range(draw.randint(1, 3)):
        at = draw.randrange(len(data) + 1)
        data = data[:at] + draw.choice([b"", draw.randbytes(1), *tokens]) + data[at + draw.choice([0, 0, 1, 4]) :]
    return data
