"""What administrators have said of backends. It outranks the file and discovery."""

from collections import deque
from typing import Literal

import msgspec

from router.config.schema import BackendConfig
from router.pool.pool import Pool


class Override(msgspec.Struct, frozen=True):
    """One backend's state, and its settings if an administrator added it."""

    state: Literal["active", "drained", "removed"]
    added: BackendConfig | None = None


class Overrides:
    """By backend name. Replicas share them."""

    def __init__(self, pool: Pool) -> None:
        self.by_name: dict[str, Override] = {}
        self.unshared: deque[tuple[str, Override]] = deque(maxlen=1024)
        """Not yet told to the other replicas."""
        self._pool = pool

    def change(self, name: str, override: Override) -> None:
        self.unshared.append((name, override))
        self.replace(self.by_name | {name: override})

    def replace(self, overrides: dict[str, Override]) -> None:
        self.by_name = overrides
        self._pool.set_source("admin", [one.added for one in overrides.values() if one.added])
        self._pool.set_overrides(
            drained=[name for name, one in overrides.items() if one.state == "drained"],
            removed=[name for name, one in overrides.items() if one.state == "removed"],
        )
