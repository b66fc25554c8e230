"""What each tenant has used, by day and model.

Every run of a router counts in rows of its own, which only grow. So copies from a file or from other replicas can be
merged in any order, and any number of times, and nothing is lost or counted twice.
"""

import os
import time
from collections import defaultdict
from collections.abc import Callable, Iterable
from datetime import UTC, datetime, timedelta
from typing import Annotated, NamedTuple

import msgspec

from router.errors import ArgusError

KEPT_DAYS = 93
_VERSION = 1
_DAY_S = 86_400

_Amount = Annotated[float, msgspec.Meta(ge=0)]


class Used(msgspec.Struct, array_like=True, gc=False):
    """Requests, their tokens, and what those cost at the backends' prices."""

    requests: _Amount = 0
    prompt_tokens: _Amount = 0
    output_tokens: _Amount = 0
    cost: _Amount = 0.0

    @property
    def tokens(self) -> float:
        return self.prompt_tokens + self.output_tokens

    def add(self, more: "Used", sign: int = 1) -> None:
        self.requests += sign * more.requests
        self.prompt_tokens += sign * more.prompt_tokens
        self.output_tokens += sign * more.output_tokens
        self.cost += sign * more.cost


class RowKey(NamedTuple):
    """The day is in UTC, as 2026-01-31."""

    day: str
    tenant: str
    model: str
    router: str


Row = tuple[RowKey, Used]


class _File(msgspec.Struct):
    version: int
    rows: list[Row] = []


class UsageLedger:
    """The rows of all routers, and each tenant's totals by day and by month."""

    def __init__(self, clock: Callable[[], float] = time.time) -> None:
        self.rows: dict[RowKey, Used] = {}
        self.unshared: set[RowKey] = set()
        """This router's rows that have changed since the other replicas were told."""
        self._clock, self._router = clock, os.urandom(6).hex()
        self._totals: defaultdict[tuple[str, str], Used] = defaultdict(Used)
        self._day_number, self._today, self.oldest_day = -1, "", ""

    @property
    def today(self) -> str:
        if (number := int(self._clock() // _DAY_S)) != self._day_number:
            date = datetime.fromtimestamp(number * _DAY_S, UTC).date()
            self._day_number, self._today = number, date.isoformat()
            self.oldest_day = (date - timedelta(KEPT_DAYS)).isoformat()
            self.rows = {key: used for key, used in self.rows.items() if key.day >= self.oldest_day}
            self.unshared &= self.rows.keys()
        return self._today

    def period(self, unit: str) -> tuple[str, float]:
        """The present day or month as a date begins with it, and the seconds until it ends."""
        today = datetime.fromisoformat(self.today).replace(tzinfo=UTC)
        ends = today + timedelta(1) if unit == "day" else (today.replace(day=28) + timedelta(4)).replace(day=1)
        return self._today if unit == "day" else self._today[:7], ends.timestamp() - self._clock()

    def total(self, tenant: str, period: str) -> Used:
        return self._totals.get((tenant, period)) or Used()

    def add(self, tenant: str, model: str, used: Used) -> None:
        self.unshared.add(key := RowKey(self.today, tenant, model, self._router))
        self._grow(key, used)

    def _grow(self, key: RowKey, more: Used) -> None:
        self.rows.setdefault(key, Used()).add(more)
        self._totals[key.tenant, key.day].add(more)
        self._totals[key.tenant, key.day[:7]].add(more)

    def merge(self, rows: Iterable[Row]) -> None:
        for key, used in rows:
            known = self.rows.get(key) or Used()
            if (
                self.today
                and key.day >= self.oldest_day
                and (used.requests, used.tokens) > (known.requests, known.tokens)
            ):
                used.add(known, -1)
                self._grow(key, used)

    def by_tenant_and_model(self, first_day: str, last_day: str) -> dict[tuple[str, str], Used]:
        sums: defaultdict[tuple[str, str], Used] = defaultdict(Used)
        for key, used in self.rows.items():
            if first_day <= key.day <= last_day:
                sums[key.tenant, key.model].add(used)
        return dict(sorted(sums.items()))

    def dump(self) -> bytes:
        return msgspec.json.encode(_File(_VERSION, list(self.rows.items())))

    def load(self, data: bytes) -> None:
        stored = msgspec.json.decode(data, type=_File)
        if stored.version != _VERSION:
            raise ArgusError(f"the usage has version {stored.version}; this release reads version {_VERSION}")
        self.merge(stored.rows)
