"""Which backend holds each stored response, and whose it is."""

import hashlib
import os
import re
from collections import OrderedDict, deque
from collections.abc import Awaitable, Callable
from typing import NamedTuple

import msgspec

from router.errors import ArgusError

_VERSION = 1
_MOST = 100_000
_MOST_UNSHARED = 4096
_MARKED_ID = re.compile(r"resp_([0-9a-f]{24})_([0-9a-f]{16})")


class Holder(NamedTuple):
    """A tenant of None is anyone: release 0.1 did not record it."""

    backend: str
    tenant: str | None = None


class _File(msgspec.Struct):
    version: int
    responses: dict[str, Holder] = {}


def marked_id(tenant: str) -> str:
    """An id that shows whose it is, so that its owner can still use it when no router remembers it."""
    unique = os.urandom(12).hex()
    return f"resp_{unique}_{_mark(unique, tenant)}"


def _mark(unique: str, tenant: str) -> str:
    return hashlib.sha256(f"{unique}{tenant}".encode()).hexdigest()[:16]


class ResponseAffinity:
    """By response id. For one that is not here, backends are tried until one does not say 404."""

    def __init__(self) -> None:
        self.known: OrderedDict[str, Holder] = OrderedDict()
        self.unshared: deque[tuple[str, Holder]] = deque(maxlen=_MOST_UNSHARED)
        """Not yet told to the other replicas."""
        self.catch_up: Callable[[], Awaitable[None]] | None = None
        """With replicas: waits until what the others knew a moment ago is known here."""

    def remember(self, response_id: str, holder: Holder, own: bool = True) -> None:
        before = self.known.get(response_id)
        if before is not None and holder.tenant is None:
            holder = holder._replace(tenant=before.tenant)
        if own and holder != before:
            self.unshared.append((response_id, holder))
        self.known[response_id] = holder
        if len(self.known) > _MOST:
            self.known.popitem(last=False)

    def belongs_to(self, response_id: str, tenant: str) -> bool | None:
        """None if nothing shows whose it is."""
        if (holder := self.known.get(response_id)) is not None:
            return holder.tenant in (None, "", tenant)
        marked = _MARKED_ID.fullmatch(response_id)
        return None if marked is None else marked[2] == _mark(marked[1], tenant)

    def dump(self) -> bytes:
        return msgspec.json.encode(_File(_VERSION, self.known))

    def load(self, data: bytes) -> None:
        stored = msgspec.json.decode(data, type=_File)
        if stored.version != _VERSION:
            raise ArgusError(f"the responses have version {stored.version}; this release reads version {_VERSION}")
        for response_id, holder in stored.responses.items():
            self.remember(response_id, holder, own=False)
