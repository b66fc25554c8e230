"""Runs a slow encoder off the event loop. Prompts that arrive while it works form its next batch."""

import asyncio
from concurrent.futures import ThreadPoolExecutor

from predictor.encoders import Encoder, Features
from predictor.prompt import Prompt

_LARGEST_BATCH = 16


class Batcher:
    """Runs a slow encoder in a thread, on the prompts that have gathered meanwhile."""

    def __init__(self, encoder: Encoder) -> None:
        self._encoder = encoder
        self._executor = ThreadPoolExecutor(1, thread_name_prefix="argus-encoder")
        self._pending: dict[asyncio.Future[Features | None], Prompt] = {}
        self._worker: asyncio.Task[None] | None = None

    async def encode(self, prompt: Prompt, deadline_s: float) -> Features | None:
        """None if the encoder is late or fails."""
        future: asyncio.Future[Features | None] = asyncio.get_running_loop().create_future()
        self._pending[future] = prompt
        if self._worker is None or self._worker.done():
            self._worker = asyncio.create_task(self._work())
        try:
            async with asyncio.timeout(deadline_s):
                return await future
        except TimeoutError:
            return None
        finally:
            self._pending.pop(future, None)

    async def _work(self) -> None:
        while self._pending:
            # The newest have the best chance of being in time.
            futures = list(self._pending)[-_LARGEST_BATCH:]
            prompts = [self._pending.pop(future) for future in futures]
            encoded = asyncio.wrap_future(self._executor.submit(self._encoder.encode, prompts))
            await asyncio.wait([encoded])
            failed = encoded.exception() is not None
            for index, future in enumerate(futures):
                if not future.done():
                    future.set_result(None if failed else encoded.result()[index])
