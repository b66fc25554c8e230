"""Whether a session that has just had a turn will soon want another."""

from router.scheduling.jobs import Session

_RATE = 0.02
# Below a half, since a history that is lost costs more than memory that is kept for nothing.
_LIKELY = 0.35


class ReturnRate:
    """The share of turns that were followed by another while their history was still worth keeping.

    It is learned apart for first turns, most of which are no session at all, and for answers that end in a tool call,
    which a program follows up and not a person.
    """

    def __init__(self) -> None:
        self._shares = {(False, False): 0.9, (False, True): 0.9, (True, True): 0.9, (True, False): 0.2}
        """By whether it was a first turn, and whether it called a tool."""

    def is_likely(self, turns: int, called_tool: bool) -> bool:
        return self._shares[turns <= 1, called_tool] > _LIKELY

    def observe(self, session: Session, came_back: bool) -> None:
        kind = session.turns <= 1, session.called_tool
        self._shares[kind] += _RATE * (came_back - self._shares[kind])
