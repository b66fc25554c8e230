"""For endless tasks that call libraries."""

import asyncio


def heed_cancellation() -> None:
    """Raises a cancellation that a library swallowed, as Python 3.11's `wait_for` does if its result comes too."""
    if (task := asyncio.current_task()) is not None and task.cancelling():
        raise asyncio.CancelledError
