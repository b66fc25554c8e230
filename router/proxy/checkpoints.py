"""Finding the token ids from which vLLM can go on with an answer.

The ids that came with a stream are not always those of the text that came with it. They run ahead while the engine
holds back what may be a stop string, a parser holds back what may be a marker, or a character is only half made.
And if they end inside a character, vLLM sends the client the whole prompt. So they are turned back into text, and
cut where that text is whole and lies within what the client has.
"""

from collections.abc import Sequence
from typing import NamedTuple

from router.engines.vllm import Vllm
from router.protocols.transcript import Channel, Piece

# What opens and closes the reasoning of the models that vLLM has parsers for.
_REASONING_MARKERS = (
    ("<think>", "</think>"),
    ("[THINK]", "[/THINK]"),
    ("<seed:think>", "</seed:think>"),
    ("<|START_THINKING|>", "<|END_THINKING|>"),
)
# gpt-oss. Its parser starts afresh with every request, and drops all text up to the next message header.
_HARMONY_MARKER = "<|channel|>"
_HALF_A_CHARACTER = "\ufffd"


class Checkpoint(NamedTuple):
    """A place in an answer from which an engine can go on."""

    ids: list[int]
    """The first tokens of the answer."""
    overlap: list[Piece]
    """What the client has beyond them."""
    reasoning_tokens: int = 0


class Unavailable(Exception):
    """The backend has no route that turns tokens into text, or text into tokens."""


class Tokenizer:
    """A backend's tokenizer for one model, over HTTP."""

    def __init__(self, engine: Vllm, model: str) -> None:
        self._engine, self._model = engine, model

    async def encode(self, text: str) -> list[int]:
        if (ids := await self._engine.tokenize(self._model, text) if text else []) is None:
            raise Unavailable
        return ids

    async def decode(self, ids: list[int]) -> str:
        if (text := await self._engine.detokenize(self._model, ids)) is None:
            raise Unavailable
        return text

    async def within(self, ids: list[int], raw: str, characters: int) -> tuple[int, int]:
        """The most ids that make whole text within the first `characters` of `raw`, and that text's length."""
        low, high, text = 0, len(ids), ""
        count = high
        while low < high:
            candidate = await self.decode(ids[:count]) if count < len(ids) else raw
            if len(candidate.rstrip(_HALF_A_CHARACTER)) <= characters:
                low, text = count, candidate
            else:
                high = count - 1
            count = (low + high + 1) // 2
        while text.endswith(_HALF_A_CHARACTER):
            low -= 1
            text = await self.decode(ids[:low])
        return low, len(text)


async def from_ids(tokenizer: Tokenizer, ids: list[int], kept: Sequence[Piece]) -> Checkpoint | None:
    """The last sound checkpoint within the parts in `kept`. None if they cannot be found in the ids."""
    raw, spans, end = await tokenizer.decode(ids), [], 0
    if _HARMONY_MARKER in raw:
        return Checkpoint([], list(kept))
    for part in kept:
        # A word of reasoning may also be the start of the marker before it.
        skipped = next(
            (len(marker) for pair in _REASONING_MARKERS for marker in pair if raw.startswith(marker, end)), 0
        )
        if (start := raw.find(part.text, end + skipped)) < 0 and (start := raw.find(part.text, end)) < 0:
            return None
        spans.append((start, end := start + len(part.text)))
    count, reached = await tokenizer.within(ids, raw, end)
    overlap = [
        part._replace(text=part.text[max(reached - start, 0) :]) for part, (start, _) in zip(kept, spans, strict=True)
    ]
    reasoning_tokens = 0
    if kept and kept[0].channel is Channel.REASONING:
        first, last = [(await tokenizer.within(ids, raw, min(edge, reached)))[0] for edge in spans[0]]
        reasoning_tokens = last - first
    return Checkpoint(ids[:count], [part for part in overlap if part.text], reasoning_tokens)


async def from_text(tokenizer: Tokenizer, kept: Sequence[Piece], first_token: int | None) -> Checkpoint | None:
    """For a stream that had no ids. `first_token` shows whether the model or the prompt opens the reasoning."""
    if first_token is not None and _HARMONY_MARKER in await tokenizer.decode([first_token]):
        return None
    if [part.channel for part in kept] in ([], [Channel.TEXT]):
        return Checkpoint(await tokenizer.encode("".join(part.text for part in kept)), [])
    if any(part.channel is not Channel.TEXT for part in kept[1:]) or kept[0].channel is not Channel.REASONING:
        return None
    for opening, closing in _REASONING_MARKERS:
        if len(closing_ids := await tokenizer.encode(closing)) == 1:
            ids = [one for one in await tokenizer.encode(opening) if one == first_token]
            ids += (reasoning := await tokenizer.encode(kept[0].text))
            if len(kept) > 1:
                ids += closing_ids + await tokenizer.encode("".join(part.text for part in kept[1:]))
            return Checkpoint(ids, [], len(reasoning))
    return None
