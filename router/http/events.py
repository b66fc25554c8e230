"""Server-sent events: finding where each ends, wherever the packets split them."""

import re
from collections.abc import Sequence

EVENT_STREAM = b"content-type: text/event-stream; charset=utf-8\r\n"

_BLANK_LINE = re.compile(rb"(?>\r\n|\n|\r){2}")
_LONGEST_BLANK_LINE = 4


class EventSplitter:
    """Joined, the events and `pending` are exactly the bytes that were fed."""

    __slots__ = ("pending",)

    def __init__(self) -> None:
        self.pending = bytearray()

    def feed(self, data: bytes) -> Sequence[bytes]:
        """The events that `data` completes, each with its blank line."""
        pending = self.pending
        if not pending and b"\r" not in data and data.endswith(b"\n\n"):
            if data.find(b"\n\n") == len(data) - 2:
                return (data,)
            *events, rest = data.split(b"\n\n")
            pending += rest
            return [event + b"\n\n" for event in events]
        searched = max(len(pending) - _LONGEST_BLANK_LINE, 0)
        pending += data
        if b"\n" not in data and b"\r" not in data and not pending.startswith(b"\r", len(pending) - len(data) - 1):
            return ()
        events, start = [], 0
        for end in [match.end() for match in _BLANK_LINE.finditer(pending, searched)]:
            # A line feed may yet follow a last carriage return, if that is how this stream ends its lines.
            if end == len(pending) and pending.endswith(b"\r\n\r"):
                break
            events.append(bytes(pending[start:end]))
            start = end
        del pending[:start]
        return events


def data_of(event: bytes) -> bytes:
    if event.startswith(b"data: ") and event.find(b"\n") == len(event) - 2:
        return event[6:-2].removesuffix(b"\r")
    return b"\n".join(line[5:].removeprefix(b" ") for line in event.splitlines() if line.startswith(b"data:"))


def encode_event(data: bytes, name: bytes = b"") -> bytes:
    return b"event: %b\ndata: %b\n\n" % (name, data) if name else b"data: %b\n\n" % data
