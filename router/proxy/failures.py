"""Why an attempt failed, whose fault that is, and so what may follow."""

import time
from email.utils import parsedate_to_datetime
from enum import Enum, auto
from typing import NamedTuple

from router import engines
from router.http.client import Headers
from router.protocols.errors import BackendError

_LONGEST_RETRY_AFTER_S = 3600.0


class Fault(Enum):
    """The kinds of failure. `Retries` says what follows each."""

    CONNECTION = auto()
    """Refused, reset, cut short or silent. The backend's fault."""
    ENGINE_STOPPED = auto()
    """The engine died, or aborted the request as it drains. It would do the same to the next one."""
    SERVER_ERROR = auto()
    """A 5xx. Some requests draw one everywhere, so it is the backend's fault only if another then succeeds."""
    RATE_LIMITED = auto()
    NOT_HERE = auto()
    """The backend lacks the route, the model or the stored response."""
    TOO_LONG = auto()
    """For this backend's context."""
    DIVERGED = auto()
    """A resumed answer did not repeat what the client has. Nobody's fault; another method may work."""
    OVERSIZED = auto()
    """The reply is more than the router may hold. Another backend's would be as large."""
    BAD_REQUEST = auto()
    """The client's fault, so no other backend is tried."""


BACKENDS_FAULTS = Fault.CONNECTION, Fault.ENGINE_STOPPED, Fault.SERVER_ERROR, Fault.RATE_LIMITED
REFUSALS = Fault.BAD_REQUEST, Fault.TOO_LONG, Fault.NOT_HERE, Fault.RATE_LIMITED


class Reply(NamedTuple):
    """A backend's reply, ready for the client."""

    status: int
    headers: bytes
    body: bytes


class Failure(NamedTuple):
    """How one attempt ended badly."""

    fault: Fault
    cause: str
    """Follows the backend's name in a sentence."""
    reply: Reply | None = None
    """The backend's own answer, which the client gets if no other backend does better."""
    error: BackendError | None = None
    retry_after_s: float | None = None


def fault_of(status: int | None, body: bytes) -> Fault:
    """Of an error reply, or of an error event, whose status may be unknown."""
    # A validation error quotes the request, so a client could put an engine's last words into one.
    if engines.says_engine_died(body) and (status is None or status >= 500 or _is_only_a_message(body)):
        return Fault.ENGINE_STOPPED
    if status in (400, 413, 422) and engines.says_prompt_too_long(body):
        return Fault.TOO_LONG
    if status in (404, 405, 501):
        return Fault.NOT_HERE
    if status == 429:
        return Fault.RATE_LIMITED
    return Fault.SERVER_ERROR if status is None or status >= 500 or status == 408 else Fault.BAD_REQUEST


def _is_only_a_message(body: bytes) -> bool:
    return engines.says_engine_died(BackendError.read(body).message[:30].encode(errors="replace"))


def retry_after_s(headers: Headers) -> float | None:
    value = dict(headers).get(b"retry-after", b"").decode("latin-1")
    try:
        seconds = float(value) if value[:1].isdigit() else parsedate_to_datetime(value).timestamp() - time.time()
    except (ValueError, OverflowError):
        return None
    return min(seconds, _LONGEST_RETRY_AFTER_S) if seconds > 0 else None
