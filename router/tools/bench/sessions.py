"""Sessions for a closed loop: each turn is sent when the last has been answered and the agent's pause is over."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from random import Random

from router.tools.bench.traces import RecordedSession, RecordedTurn
from router.tools.bench.workload import Messages, Planned, block_text, filler

_SYSTEM_TOKENS = 2000
_FIRST_TOKENS = 6000
_LAST_TOKENS = 20_000, 60_000
# People leave a session for hours. That would only make the run long.
_LONGEST_PAUSE_S = 300.0


@dataclass(frozen=True)
class ClosedLoop:
    """`agents` sessions are open at once, and each that ends gives way to the next."""

    sessions: Sequence[Sequence[Planned]]
    """A turn's `start_s` counts from the end of the turn before."""
    agents: int

    def __len__(self) -> int:
        """Its turns."""
        return sum(map(len, self.sessions))

    def faster(self, speedup: float) -> "ClosedLoop":
        sessions = [[turn._replace(start_s=turn.start_s / speedup) for turn in turns] for turns in self.sessions]
        return ClosedLoop(sessions, self.agents)


def made_up_sessions(count: int, draw: Random, scale: float = 1.0) -> list[list[Planned]]:
    """Busy coding agents. Each turn adds an answer and a tool's output to the history, after a second or two."""
    system = {"role": "system", "content": filler(round(_SYSTEM_TOKENS * scale), draw)}
    return [list(_made_up_turns(system, draw, scale)) for _ in range(count)]


def _made_up_turns(system: dict[str, str], draw: Random, scale: float) -> Iterator[Planned]:
    tokens, last_tokens = float(_FIRST_TOKENS), draw.uniform(*_LAST_TOKENS)
    messages = [system, {"role": "user", "content": filler(round((tokens - _SYSTEM_TOKENS) * scale), draw)}]
    while tokens < last_tokens:
        answer, output = min(draw.lognormvariate(5.2, 0.7), 2000), min(draw.lognormvariate(6.8, 0.9), 10_000)
        tokens += answer + output
        yield Planned(draw.lognormvariate(0.3, 0.7), messages, forced_tokens=1 + round(answer * scale))
        messages = [
            *messages,
            {"role": "assistant", "content": filler(round(answer * scale), draw)},
            {"role": "user", "content": filler(round(output * scale), draw)},
        ]


def replayed_sessions(recorded: Sequence[RecordedSession], scale: float = 1.0) -> list[list[Planned]]:
    """Prompts of filler that share exactly what the recorded ones did. `scale` shrinks or grows them."""
    writers = [_Writer(number, session, scale) for number, session in enumerate(recorded)]
    return [[writer.planned(turn) for turn in session.turns] for writer, session in zip(writers, recorded, strict=True)]


class _Writer:
    """Turns one session's blocks into messages. What an earlier prompt had keeps the messages that it had there."""

    def __init__(self, number: int, session: RecordedSession, scale: float) -> None:
        self._number, self._shared_blocks = number, session.shared_blocks
        self._block_tokens = max(round(session.block_tokens * scale), 1)
        self._parts: dict[tuple[int, int], list[tuple[Sequence[int], Messages]]] = {}
        """By their position and first block."""

    def planned(self, turn: RecordedTurn) -> Planned:
        blocks, messages, at = turn.blocks(), Messages(), 0
        while at < len(blocks):
            known = self._parts.setdefault((at, blocks[at]), [])
            part = next((part for part in known if part[0] == blocks[at : at + len(part[0])]), None)
            if part is None:
                known.append(part := (blocks[at:], self._write(blocks[at:], at)))
            at, messages = at + len(part[0]), messages + part[1]
        return Planned(min(turn.pause_s, _LONGEST_PAUSE_S), messages, forced_tokens=max(turn.output_tokens, 1))

    def _write(self, blocks: Sequence[int], at: int) -> Messages:
        texts = [
            block_text(f"{self._number}:{block}" if position >= self._shared_blocks else str(block), self._block_tokens)
            for position, block in enumerate(blocks, at)
        ]
        if not at:
            return [{"role": "user", "content": "".join(texts)}]
        return [{"role": "assistant", "content": texts[0]}, {"role": "user", "content": "".join(texts[1:]) or "Go on."}]
