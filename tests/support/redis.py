"""A real redis-server for one test."""

import asyncio
import contextlib

from redis import RedisError
from redis.asyncio import Redis

from router.tools.demo.processes import free_port
from tests.support.programs import require_program

PASSWORD = "a/b@c"


class RedisServer:
    def __init__(self, children):
        self._children, self._port = children, free_port()
        self.settings = {"redis_url": f"redis://127.0.0.1:{self._port}", "password": PASSWORD, "expiry_s": 2}
        self.start()

    def start(self):
        command = [require_program("redis-server"), "--bind", "127.0.0.1", "--port", self._port, "--save", ""]
        self.child = self._children.start(
            "redis", [*command, "--dir", self._children.folder, "--requirepass", PASSWORD]
        )

    async def client(self):
        """Once the server answers."""
        client = Redis.from_url(self.settings["redis_url"], password=PASSWORD)
        while True:
            self.child.check_alive()
            with contextlib.suppress(RedisError):
                await client.ping()
                return client
            await asyncio.sleep(0.02)
