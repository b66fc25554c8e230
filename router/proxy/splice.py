"""Joining a second backend's stream to the part of an answer that the client already has."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from router.protocols.endpoints import Endpoint
from router.protocols.replies import Reader, Usage, Writer
from router.protocols.transcript import Channel, Diverged, Overlap, Piece


@dataclass(slots=True)
class Plan:
    """How one backend is asked for the rest of an answer."""

    endpoint: Endpoint
    body: bytes
    overlap: Sequence[Piece] = ()
    """What it will repeat."""
    earlier_tokens: int = 0
    """The tokens of the answer that it takes for prompt."""
    earlier_reasoning_tokens: int = 0
    earlier_ids: list[int] | None = None
    """The ids of those tokens, if they are known."""
    expected_prompt: list[int] | None = None
    """The ids that it must echo as its prompt. If it does not, it has ignored or changed what it was sent."""
    ready_events: bytes = b""
    """The stream itself, if it has been generated already. Then nothing is sent."""
    new_model: str = ""
    """If it is not the one that began the answer."""


def parse_ids(numbers: bytes | bytearray) -> list[int] | None:
    try:
        return [int(number) for number in numbers.split(b",") if number]
    except ValueError:
        return None


@dataclass(slots=True)
class Splice:
    """Raises `Diverged`, before anything wrong is sent, if the two do not fit."""

    plan: Plan
    writer: Writer
    ignored_ids: bool = False
    has_added: bool = False
    _overlap: Overlap = field(init=False)
    _is_prompt_checked: bool = False

    def __post_init__(self) -> None:
        self._overlap = Overlap(self.plan.overlap)
        self.writer.earlier_tokens = self.plan.earlier_tokens

    def take(self, reader: Reader) -> bytes:
        """What the client gets of the token that `reader` has just read."""
        pieces = self._new(reader, reader.pieces)
        return self.writer.write(pieces, reader.event) if pieces else b""

    def close(self, reader: Reader, usage: Usage, hide_usage: bool) -> bytes:
        pieces = self._new(reader, reader.final_pieces)
        if self._overlap or reader.finish_reason is None:
            raise Diverged("it ended sooner")
        return self.writer.close(pieces, reader, usage, hide_usage)

    def _new(self, reader: Reader, pieces: Sequence[Piece]) -> list[Piece]:
        if not self._is_prompt_checked and self.plan.expected_prompt is not None and not self.plan.ready_events:
            self._is_prompt_checked = True
            if parse_ids(reader.prompt_ids) != self.plan.expected_prompt:
                self.ignored_ids = True
                raise Diverged("it read the prompt differently")
        if reader.transcript.obstacle:
            raise Diverged(reader.transcript.obstacle)
        new = self._overlap.skip(pieces)
        if new and not self.has_added:
            if new[0].channel is Channel.REASONING and self.writer.seen.parts[-1].channel is not Channel.REASONING:
                raise Diverged("it began to reason again")
            self.has_added = True
            if self.plan.new_model:
                self.writer.name_model(self.plan.new_model)
        return new

    def whole_usage(self, rest: Usage) -> Usage:
        """From the usage of the second backend, which took the first part of the answer for prompt."""
        earlier, reasoning = self.plan.earlier_tokens, rest.reasoning_tokens
        prompt = max((rest.prompt_tokens or 0) - earlier, 0)
        return Usage(
            prompt_tokens=prompt,
            output_tokens=(rest.output_tokens or 0) + earlier,
            cached_tokens=None if rest.cached_tokens is None else min(rest.cached_tokens, prompt),
            reasoning_tokens=None if reasoning is None else reasoning + self.plan.earlier_reasoning_tokens,
        )
