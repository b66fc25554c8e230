import random

import pytest

from router.scheduling.state.prefix import PrefixIndex
from tests.support.scheduling import prefix_keys


def text(seed, size):
    return random.Random(seed).randbytes(size)


def share(index, bit, prompt):
    return sum(held for bits, held in index.match(prefix_keys(prompt)) if bits & bit)


def add(index, bit, prompt, most_tokens=1e9, most_blocks=10**6):
    index.add(bit, prefix_keys(prompt), len(prompt) // 4, most_tokens, most_blocks, now=0.0)


@pytest.mark.parametrize("size", [4_000, 60_000, 900_000])
def test_each_backend_is_credited_with_the_part_that_it_has_seen(size):
    index, prompt = PrefixIndex(), text(0, size)
    add(index, 1, prompt)
    add(index, 2, prompt[: size // 2] + text(1, size))
    add(index, 4, text(2, 10) + prompt)
    assert 0.85 < share(index, 1, prompt) <= 1
    assert 0.38 < share(index, 2, prompt) <= 0.55
    assert share(index, 4, prompt) == 0


def test_a_huge_prompt_has_few_keys():
    assert len(prefix_keys(bytes(30_000_000))) < 70


@pytest.mark.parametrize("limit", [{"most_tokens": 5_000}, {"most_blocks": 60}])
def test_the_index_is_bounded_and_keeps_what_is_in_use(limit):
    index, system = PrefixIndex(), text(0, 2_000)
    add(index, 1, text(1, 2_000), **limit)
    for seed in range(2, 500):
        add(index, 1, system + text(seed, 2_000), **limit)
    assert len(index) <= 60
    assert share(index, 1, system) > 0.8
    assert share(index, 1, text(1, 2_000)) == 0


def test_forgetting_one_backend_leaves_the_others():
    index, prompt = PrefixIndex(), text(0, 3_000)
    add(index, 1, prompt)
    add(index, 2, prompt)
    index.forget(1)
    assert (share(index, 1, prompt), share(index, 2, prompt) > 0.8) == (0, True)
    index.forget(2)
    assert len(index) == 0
