"""Child processes that end with their owner."""

import contextlib
import json
import os
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import httpx

from router.errors import ArgusError

ARGUS = sys.executable, "-m", "router"
_GUARD = "sh", "-c", "trap '' HUP INT TERM USR1 USR2; read line; kill -KILL 0"
_STOP_S = 8.0


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return int(listener.getsockname()[1])


class Child:
    """It leads a process group, so that its own children end with it."""

    def __init__(self, command: Sequence[object], log: Path, env: Mapping[str, str], url: str) -> None:
        self.url, self.log = url, log
        with log.open("ab") as output:
            self.process = subprocess.Popen(
                [str(word) for word in command],
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=subprocess.STDOUT,
                env={**os.environ, **env},
                process_group=0,
            )
        # If this process is killed, it cannot stop its children. Then the guard's pipe closes, and the guard does.
        self._guard = subprocess.Popen(_GUARD, stdin=subprocess.PIPE, process_group=self.process.pid)

    def check_alive(self) -> None:
        if self.process.poll() is not None:
            tail = "\n".join(self.log.read_text(errors="replace").splitlines()[-15:])
            raise ArgusError(f"{self.log.stem} stopped with status {self.process.returncode}:\n{tail}")

    def wait_ready(self, path: str, timeout_s: float = 60.0) -> Self:
        deadline = time.monotonic() + timeout_s
        with httpx.Client(trust_env=False) as client:
            while time.monotonic() < deadline:
                self.check_alive()
                with contextlib.suppress(httpx.TransportError):
                    if client.get(self.url + path).is_success:
                        return self
                time.sleep(0.02)
        raise ArgusError(f"{self.log.stem} was not ready at {self.url}{path} after {timeout_s:g} s")

    def signal(self, number: int) -> None:
        if self.process.returncode is None:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(self.process.pid, number)

    def kill(self) -> None:
        self.signal(signal.SIGKILL)
        self.process.wait()
        if self._guard.returncode is None:
            self._guard.communicate()


class Children:
    """Starts processes, and stops them all when its `with` block ends."""

    def __init__(self) -> None:
        self._scratch = tempfile.TemporaryDirectory(prefix="argus-")
        self.folder = Path(self._scratch.name)
        self.all: list[Child] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        deadline = time.monotonic() + _STOP_S
        try:
            for child in self.all:
                child.signal(signal.SIGTERM)
            for child in self.all:
                # Not reaped yet, so that its group's id stays its own until the kill below.
                while child.process.returncode is None and time.monotonic() < deadline:
                    if os.waitid(os.P_PID, child.process.pid, os.WEXITED | os.WNOHANG | os.WNOWAIT):
                        break
                    time.sleep(0.01)
        finally:
            for child in self.all:
                child.kill()
            self._scratch.cleanup()

    def write(self, name: str, text: str) -> Path:
        path = self.folder / f"{len(self.all)}-{name}"
        path.write_text(text)
        return path

    def start(self, name: str, command: Sequence[object], port: int = 0, env: Mapping[str, str] = {}) -> Child:
        self.all.append(Child(command, self.folder / f"{name}-{len(self.all)}.log", env, f"http://127.0.0.1:{port}"))
        return self.all[-1]

    def router(self, config: Mapping[str, Any], *arguments: object, port: int = 0) -> Child:
        path, port = self.write("backends.yaml", json.dumps(config)), port or free_port()
        return self.start("argus", [*ARGUS, "serve", "--config", path, "--port", port, *arguments], port)

    def emulators(self, servers: Sequence[str], count: int, *arguments: object) -> list[dict[str, str]]:
        """The name, model and URL of each of the `count` servers, once all are listening."""
        child = self.start("emulator", [*ARGUS, "emulate", *(f"--server={one}" for one in servers), *arguments])
        while len(lines := [line for line in child.log.read_text().split("\n")[:-1] if line[:1] == "{"]) < count:
            child.check_alive()
            time.sleep(0.02)
        return [json.loads(line) for line in lines]
