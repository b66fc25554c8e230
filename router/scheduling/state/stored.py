"""What the scheduler has learned, in the form in which it is stored and shared."""

from typing import Annotated, Any

import msgspec

from router.errors import ArgusError
from router.scheduling.state.backend import BackendState

_VERSION = 1
# Stored speeds are a good guess, no more: the backend may have been restarted with other flags.
_DOUBT = 0.3

_Seconds = Annotated[float, msgspec.Meta(gt=0, lt=1e6)]


class Learned(msgspec.Struct):
    """Of one backend. The field names are those of the file."""

    speeds: tuple[_Seconds, _Seconds, _Seconds, _Seconds, _Seconds, _Seconds]
    samples: Annotated[int, msgspec.Meta(ge=0)]
    seats: Annotated[int, msgspec.Meta(ge=1)] | None = None
    debt_s: Annotated[float, msgspec.Meta(ge=0, lt=1e9)] = 0.0
    peak: Annotated[int, msgspec.Meta(ge=0, lt=1 << 30)] = 0
    """The most requests that it was seen to run. Files of release 0.1 lack it, and the next."""
    later_speeds: tuple[_Seconds, Annotated[float, msgspec.Meta(ge=0, lt=1e6)]] | None = None
    """The coefficients for attention and for experts."""

    @classmethod
    def of(cls, backend: BackendState) -> "Learned":
        model, seats = backend.timing.model, backend.seats
        speeds = model.coefficients
        return cls(speeds[:6], model.samples, seats.known, backend.budget.debt_s, seats.peak, speeds[6:])

    def restore(self, backend: BackendState) -> None:
        model = backend.timing.model
        model.start_from((*self.speeds, *(self.later_speeds or model.coefficients[6:])), _DOUBT)
        model.samples = self.samples
        backend.seats.known = self.seats
        backend.budget.queue.debt_s = self.debt_s
        backend.seats.peak = max(backend.seats.peak, self.peak)


def encode(learned: dict[str, Learned]) -> dict[str, Any]:
    return {"version": _VERSION, "backends": msgspec.json.decode(msgspec.json.encode(learned))}


def decode(state: dict[str, Any]) -> dict[str, Learned]:
    version = state.get("version") if isinstance(state, dict) else None
    if version != _VERSION:
        raise ArgusError(f"the scheduler's state has version {version!r}; this release reads version {_VERSION}")
    try:
        return msgspec.convert(state.get("backends"), dict[str, Learned])
    except msgspec.ValidationError as error:
        raise ArgusError(f"the scheduler's state is damaged: {error}") from error
