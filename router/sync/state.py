"""What the router has learned and counted, kept in a folder across restarts."""

import asyncio
import contextlib
import json
import logging
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from argus_files import write_atomically
from predictor import Predictor, PredictorError
from router.errors import ArgusError, is_worth_logging
from router.scheduling.scheduler import Scheduler

_SAVE_EVERY_S = 10.0
_ABANDONED_S = 600.0

_log = logging.getLogger(__name__)


class StateFile(NamedTuple):
    """One thing that outlives a restart. Its bytes carry their own version."""

    dump: Callable[[], bytes]
    load: Callable[[bytes], None]
    """Takes over whatever the bytes know better."""


def learned_files(scheduler: Scheduler, predictor: Predictor | None) -> dict[str, StateFile]:
    """By file name."""
    kept = {
        "scheduler.json": StateFile(
            lambda: json.dumps(scheduler.backends.export_state()).encode(),
            lambda data: scheduler.backends.import_state(json.loads(data)),
        )
    }
    if predictor is not None:
        kept["predictor.safetensors"] = StateFile(predictor.export_state, predictor.import_state)
    return kept


UNREADABLE = ArgusError, PredictorError, ValueError, RecursionError


class StateFolder:
    """`--state-dir`."""

    def __init__(self, folder: Path, kept: dict[str, StateFile]) -> None:
        self._folder, self._kept = folder, kept
        self._saved: dict[str, bytes] = {}
        self.failures = 0
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise ArgusError(f"--state-dir {folder} cannot be made: {error.strerror}") from error

    def load(self) -> None:
        """A file that cannot be read is set aside, not overwritten: a newer release may have written it."""
        for name, file in self._kept.items():
            path = self._folder / name
            try:
                self._remove_drafts(name)
                file.load(path.read_bytes())
            except FileNotFoundError:
                continue
            except OSError as error:
                _log.warning("%s cannot be read, so it starts afresh: %s", path, error)
            except UNREADABLE as error:
                aside = path.with_name(f"{name}.unread-{time.time_ns()}")
                _log.warning("%s: %s. It is kept as %s, and starts afresh", path, error, aside.name)
                with contextlib.suppress(OSError):
                    path.rename(aside)

    def _remove_drafts(self, name: str) -> None:
        for draft in self._folder.glob(f".{name}.*"):
            if draft.stat().st_mtime < time.time() - _ABANDONED_S:
                draft.unlink()

    async def save(self) -> None:
        for name, file in self._kept.items():
            if (data := file.dump()) == self._saved.get(name):
                continue
            try:
                await asyncio.to_thread(write_atomically, self._folder / name, data)
                self._saved[name] = data
            except OSError as error:
                self.failures += 1
                if is_worth_logging(self.failures):
                    _log.warning("%s cannot be saved, and stays as it was: %s", self._folder / name, error)

    async def keep_saving(self) -> None:
        while True:
            await asyncio.sleep(_SAVE_EVERY_S)
            await self.save()
