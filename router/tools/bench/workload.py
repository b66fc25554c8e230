"""What is sent, and when. The same seed gives the same workload."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from hashlib import blake2b
from itertools import accumulate, cycle
from random import Random
from typing import Any, NamedTuple

from predictor.data import Answer, Row
from router.tools.bench.traces import Arrival

Messages = list[dict[str, Any]]

# Each is one token for most tokenizers, and four bytes with its space.
_WORDS = "the and for not you all can was one our out day get has how new now old see two way who"
_SUBJECTS = "tides prices vaccines compilers volcanoes dreams batteries rivers taxes bees maps"
_FILLER, _TOPICS = _WORDS.split(), _SUBJECTS.split()
_ASKS = (
    ("Answer in one word: are {} older than {}?", 3),
    ("In one sentence, how do {} differ from {}?", 35),
    ("List five facts about {} and {}.", 140),
    ("Write a short poem about {} and {}.", 120),
    ("Explain {} to someone who only knows about {}.", 300),
    ("Write a detailed essay on what {} can teach us about {}.", 700),
)


class Planned(NamedTuple):
    """One request of a workload."""

    start_s: float
    messages: Messages
    answers: Mapping[str, Answer] = {}
    """What models have answered, for scoring and for emulators. It is never sent."""
    forced_tokens: int | None = None
    """The length that the server is told to give, for want of a real prompt."""
    fields: Mapping[str, Any] = {}
    """The rest of the request, such as `tools` and `max_tokens`."""


def filler(tokens: int, draw: Random) -> str:
    return " ".join(draw.choices(_FILLER, k=max(tokens, 1)))


def block_text(name: str, tokens: int) -> str:
    """Filler that is the same for the same name, and differs from its first words for another."""
    opening = [_FILLER[byte % len(_FILLER)] for byte in blake2b(name.encode(), digest_size=12).digest()]
    return (" ".join(opening) + " " + "and " * tokens)[: 4 * tokens]


def arrivals(count: int, rate: float, burstiness: float, draw: Random) -> Iterator[float]:
    """Gamma gaps with `burstiness` as their coefficient of variation: 1 is Poisson, more is bursty."""
    gaps = [draw.gammavariate(burstiness**-2, 1.0) + 1e-12 for _ in range(count)]
    scale = count / rate / sum(gaps)
    return accumulate(gap * scale for gap in gaps)


def built_in_rows(count: int, draw: Random) -> list[Row]:
    """Made-up questions, with made-up lengths for the emulators of a simulation."""
    rows = []
    for number in range(count):
        ask, tokens = draw.choice(_ASKS)
        text = f"Question {number}. {ask.format(*draw.sample(_TOPICS, 2))}"
        rows.append(Row([{"role": "user", "content": text}], {"": Answer(1 + tokens * draw.lognormvariate(0, 0.4))}))
    return rows


def from_rows(rows: Sequence[Row], starts: Sequence[float] | Iterator[float], draw: Random) -> list[Planned]:
    """No prompt is repeated until all have been used."""
    order = draw.sample(rows, len(rows))
    return [_planned(at, row) for at, row in zip(starts, cycle(order))]


def _planned(start_s: float, row: Row) -> Planned:
    fields = row.request
    return Planned(start_s, fields.pop("messages"), row.answers, fields=fields)


def from_trace(trace: Sequence[Arrival], draw: Random) -> list[Planned]:
    """Where the trace names a prompt's blocks, prompts share what the recorded ones did."""
    part = cache(lambda block, tokens: {"type": "text", "text": block_text(str(block), tokens)})

    def content(arrival: Arrival) -> object:
        if not arrival.blocks:
            return filler(arrival.input_tokens, draw)
        unnamed = arrival.input_tokens - sum(tokens for _, tokens in arrival.blocks)
        rest = [{"type": "text", "text": filler(unnamed, draw)}] if unnamed else []
        return [part(*block) for block in arrival.blocks] + rest

    return [
        Planned(one.seconds, [{"role": "user", "content": content(one)}], forced_tokens=max(one.output_tokens, 1))
        for one in trace
    ]


def with_shared_prefixes(plan: Sequence[Planned], groups: int, tokens: int, draw: Random) -> list[Planned]:
    """Puts one of `groups` system prompts before each request. Their popularity follows Zipf's law."""
    systems = [{"role": "system", "content": filler(tokens, draw)} for _ in range(groups)]
    chosen = draw.choices(systems, [1 / rank for rank in range(1, groups + 1)], k=len(plan))
    return [one._replace(messages=[system, *one.messages]) for one, system in zip(plan, chosen, strict=True)]
