"""What an emulated model says: made-up words, as many as a real model used if that is on record."""

from collections.abc import Iterable, Mapping, Sequence
from random import Random
from typing import Any, NamedTuple
from zlib import crc32

from predictor.data import Row
from router.tools.emulator.engine import BYTES_PER_TOKEN

# Each is one token's worth of bytes, so an answer counts the same when it comes back as part of a prompt.
_WORDS = [f" {a}{vowel}{b}" for a in "dklmnrsv" for vowel in "aeiou" for b in "jqvz"]
_IDS = {word: number for number, word in enumerate(_WORDS)}
_IS_WORD = _IDS.__contains__
# A prompt's ids only show its length, and the first of them its seed.
_PROMPT_ID = 1000
_REASONING_TOKENS = 6
_TOKENS_BEFORE_A_CALL = 3
_TOKENS_PER_MESSAGE = 3


class Question(NamedTuple):
    """A prompt. Its `seed` decides the answer's words."""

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


def ids_question(ids: Sequence[int], text: bytes = b"") -> Question:
    """Of a prompt that is given as the ids which an emulator returned, with some of the answer after them."""
    return Question(text, len(ids), ids[0] - _PROMPT_ID, sum(one < _PROMPT_ID for one in ids))


def prompt_ids(question: Question) -> bytes:
    """As a JSON list."""
    return b"[%d%b]" % (_PROMPT_ID + question.seed, b",%d" % _PROMPT_ID * (question.tokens - 1))


def answer_ids(seed: int, start: int, end: int) -> list[int]:
    return [((seed + index) * 2654435761 >> 11) % len(_WORDS) for index in range(start, end)]


def text_of(ids: Iterable[int]) -> str:
    return "".join([_WORDS[one] for one in ids])


def ids_of(text: str) -> list[int]:
    return [_IDS.get(text[at : at + BYTES_PER_TOKEN], _PROMPT_ID) for at in range(0, len(text), BYTES_PER_TOKEN)]


class Shape(NamedTuple):
    """How an answer's words are shared out between reasoning, text and a tool call."""

    reasoning_tokens: int
    call_starts_at: int | None
    is_json: bool

    @classmethod
    def of(cls, request: Mapping[str, Any]) -> "Shape":
        reasoning = _REASONING_TOKENS * bool(request.get("reasoning_effort"))
        call = reasoning + _TOKENS_BEFORE_A_CALL if request.get("tools") else None
        return cls(reasoning, call, bool(request.get("response_format")))

    @property
    def is_plain(self) -> bool:
        return self == (0, None, False)

    def field_at(self, index: int) -> str:
        if index < self.reasoning_tokens:
            return "reasoning"
        return "content" if self.call_starts_at is None or index < self.call_starts_at else "tool_calls"

    def dressed(self, index: int, text: str, is_last: bool) -> str:
        """The words from `index` on. A call's arguments and an answer under a schema are a JSON string."""
        json_starts_at = self.reasoning_tokens if self.is_json else self.call_starts_at
        if json_starts_at is None or index < json_starts_at:
            return text
        return '"' * (index == json_starts_at) + text + '"' * is_last


def recorded_length(lengths: Mapping[str, float], model: str) -> int:
    """For a model with no recorded answer, the median of those recorded."""
    return max(round(lengths.get(model) or sorted(lengths.values())[len(lengths) // 2]), 1)


class AnswerBook:
    """The length of each question's answer, and how sure the model is of it."""

    def __init__(self, rows: Iterable[Row] = ()) -> None:
        self._rows = {chat_question(row.messages).seed: row for row in rows}

    def confidence(self, seed: int, model: str) -> float:
        """As a log-probability. Without a record, it is sure."""
        answer = self._rows[seed].answers.get(model) if seed in self._rows else None
        return (answer and answer.confidence) or 0.0

    def length(self, seed: int, model: str) -> int:
        lengths = self._rows[seed].lengths if seed in self._rows else None
        if not lengths:
            return 1 + int(min(Random(seed).lognormvariate(4.8, 0.8), 1500))
        return recorded_length(lengths, model)
