"""Tasks that run for as long as the router does."""

import asyncio
import logging
from collections import Counter
from collections.abc import Awaitable, Callable

from router.errors import is_worth_logging

_RESTART_S = 0.5

_log = logging.getLogger(__name__)


class Supervisor:
    """Runs background work, and logs, counts and restarts any that raises."""

    def __init__(self) -> None:
        self.failures: Counter[str] = Counter()
        """By the name of the work."""
        self._tasks: set[asyncio.Task[None]] = set()

    def run(self, name: str, work: Callable[[], Awaitable[None]]) -> asyncio.Task[None]:
        self._tasks.add(task := asyncio.create_task(self._keep_running(name, work), name=name))
        task.add_done_callback(self._tasks.discard)
        return task

    async def _keep_running(self, name: str, work: Callable[[], Awaitable[None]]) -> None:
        while True:
            try:
                return await work()
            except Exception:
                self.failures[name] += 1
                if is_worth_logging(self.failures[name]):
                    _log.exception("the background task %r failed, and is restarted", name)
            heed_cancellation()
            await asyncio.sleep(_RESTART_S)

    async def stop(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)


def heed_cancellation() -> None:
    """Raises a cancellation that a library swallowed, as Python 3.11's `wait_for` does if its result comes too."""
    if (task := asyncio.current_task()) is not None and task.cancelling():
        raise asyncio.CancelledError
