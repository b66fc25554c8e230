"""What an emulated model says: made-up words, as many as a real model used if that is on record."""

from collections.abc import Iterable, Mapping, Sequence
from random import Random
from typing import Any, NamedTuple
from zlib import crc32

from predictor.data import Row
from router.tools.emulator.engine import BYTES_PER_TOKEN

# Each is one token's worth of bytes, so an answer counts the same when it comes back as part of a prompt.
_WORDS = [f" {a}{vowel}{b}" for a in "dklmnrsv" for vowel in "aeiou" for b in "jqvz"]
_IS_WORD = frozenset(_WORDS).__contains__
_TOKENS_PER_MESSAGE = 3


class Question(NamedTuple):
    text: bytes
    tokens: int
    seed: int
    answered_tokens: int
    """How much of the answer it already holds."""


def _content(message: Mapping[str, Any]) -> str:
    content = message.get("content") or ""
    return content if isinstance(content, str) else " ".join(str(part.get("text", "")) for part in content)


def _tokens(text: str) -> int:
    return -(-len(text.encode()) // BYTES_PER_TOKEN)


def chat_question(messages: Sequence[Mapping[str, Any]], continued: bool = False) -> Question:
    texts = [_content(message) for message in messages]
    begun = _tokens(texts[-1]) if continued else 0
    asked = texts[:-1] if continued else texts
    tokens = sum(_tokens(text) + _TOKENS_PER_MESSAGE for text in asked) + begun
    return Question("\n".join(texts).encode(), tokens, crc32(asked[-1].encode()), begun)


def text_question(prompt: str) -> Question:
    end = len(prompt)
    while _IS_WORD(prompt[max(end - BYTES_PER_TOKEN, 0) : end]):
        end -= BYTES_PER_TOKEN
    begun = (len(prompt) - end) // BYTES_PER_TOKEN
    return Question(prompt.encode(), _tokens(prompt), crc32(prompt[:end].encode()), begun)


def answer_text(seed: int, start: int, end: int) -> str:
    return "".join([_WORDS[((seed + index) * 2654435761 >> 11) % len(_WORDS)] for index in range(start, end)])


def recorded_length(lengths: Mapping[str, float], model: str) -> int:
    """For a model with no recorded answer, the median of those recorded."""
    return max(round(lengths.get(model) or sorted(lengths.values())[len(lengths) // 2]), 1)


class AnswerBook:
    def __init__(self, rows: Iterable[Row] = ()) -> None:
        self._lengths = {chat_question(row.messages).seed: row.lengths for row in rows}

    def length(self, seed: int, model: str) -> int:
        lengths = self._lengths.get(seed)
        if not lengths:
            return 1 + int(min(Random(seed).lognormvariate(4.8, 0.8), 1500))
        return recorded_length(lengths, model)
