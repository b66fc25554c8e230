"""An answer in no API's words: reasoning, text and tool calls, in the order in which they came."""

import json
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass, field
from enum import Enum
from typing import NamedTuple

_PART_BYTES = 500


class Channel(Enum):
    """What a piece of an answer is."""

    REASONING = "reasoning"
    TEXT = "text"
    TOOL_CALL = "tool call"


class Piece(NamedTuple):
    """What one event adds to an answer."""

    channel: Channel
    text: str
    """Of a tool call, more of its arguments."""
    tool: str = ""
    """The tool's name, in the piece that opens a call and only there."""
    call_id: str = ""
    item_id: str = ""
    """The Responses API gives each part an id of its own."""


@dataclass(slots=True)
class Part:
    """A run of reasoning or of text, or one tool call."""

    first: Piece
    escaped: bytearray = field(default_factory=bytearray)
    """Its text as it stands inside a JSON string, so that most events can be added without being parsed."""

    @property
    def channel(self) -> Channel:
        return self.first.channel

    @property
    def text(self) -> str:
        text: str = json.loads(f'"{self.escaped.decode(errors="replace")}"', strict=False)
        return text

    def whole(self) -> Piece:
        return self.first._replace(text=self.text)


class Transcript:
    """The parts of one answer so far."""

    def __init__(self) -> None:
        self.parts: list[Part] = []
        self.obstacle = ""
        """Why `parts` is not all that the client has been sent, if it is not."""

    @property
    def size_bytes(self) -> int:
        """About what it takes in memory."""
        return sum(len(part.escaped) + len(part.first.text) + len(part.first.tool) + _PART_BYTES for part in self.parts)

    def has(self, channel: Channel) -> bool:
        return any(part.channel is channel for part in self.parts)

    @property
    def text(self) -> str:
        return "".join(part.text for part in self.parts if part.channel is Channel.TEXT)

    def opens_part(self, piece: Piece) -> bool:
        if not self.parts or piece.tool:
            return True
        last = self.parts[-1].first
        return last.channel is not piece.channel or piece.item_id not in ("", last.item_id)

    def add(self, piece: Piece) -> None:
        if self.opens_part(piece):
            self.parts.append(Part(piece))
        self.parts[-1].escaped += json.dumps(piece.text).encode()[1:-1]


class Diverged(Exception):
    """A second backend's answer is not the one of which the client already has a part."""


class Overlap:
    """What a resumed stream will repeat. It is checked against what the client has, and skipped."""

    def __init__(self, expected: Iterable[Piece]) -> None:
        self._expected = deque(piece for piece in expected if piece.text or piece.tool)
        self._matched: int | None = None
        """Characters of the first expected piece. None until it has begun."""

    def __bool__(self) -> bool:
        return bool(self._expected)

    def skip(self, pieces: Iterable[Piece]) -> list[Piece]:
        """Gives what is new."""
        new = []
        for piece in pieces:
            while self._expected and (piece.text or piece.tool):
                piece = self._match(piece)
            if piece.text or piece.tool:
                new.append(piece._replace(item_id=""))
        return new

    def _match(self, piece: Piece) -> Piece:
        """Gives the part of `piece` that lies beyond the first expected one."""
        expected, start = self._expected[0], self._matched or 0
        common = expected.text[start : start + len(piece.text)]
        tool = expected.tool if self._matched is None else ""
        if (piece.channel, piece.tool) != (expected.channel, tool) or not piece.text.startswith(common):
            raise Diverged(f"its {expected.channel.value} came out differently")
        self._matched = start + len(common)
        if self._matched == len(expected.text):
            self._expected.popleft()
            self._matched = None
        return Piece(piece.channel, piece.text[len(common) :])
