"""The router as a process: limits, signals, and following its configuration file."""

import asyncio
import contextlib
import gc
import logging
import resource
import signal
import sys
from pathlib import Path
from typing import NamedTuple

import uvloop

from router.app.wiring import App
from router.config.load import load_config
from router.errors import ArgusError

_ENOUGH_FILES = 20_100
_WATCH_S = 0.25

_log = logging.getLogger(__name__)


class Launch(NamedTuple):
    """The arguments of `argus serve`."""

    config_file: Path | None
    urls: tuple[str, ...]
    host: str
    port: int
    policy: str
    state_dir: Path | None
    workers: int = 1
    log_format: str = "text"


def raise_file_limit() -> int:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = 1 << 20 if hard == resource.RLIM_INFINITY else hard
    with contextlib.suppress(OSError, ValueError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(wanted, soft), hard))
    return resource.getrlimit(resource.RLIMIT_NOFILE)[0]


def serve(launch: Launch) -> None:
    if (files := raise_file_limit()) < _ENOUGH_FILES:
        _log.warning(
            "the open-file limit is %d, which allows about %d streams; raise it for more", files, files // 2 - 25
        )
    # How long a worker thread can keep the loop waiting.
    sys.setswitchinterval(0.001)
    uvloop.run(_serve(launch))


async def _serve(launch: Launch) -> None:
    loop, stop, hurry = asyncio.get_running_loop(), asyncio.Event(), asyncio.Event()
    for number in signal.SIGINT, signal.SIGTERM:
        loop.add_signal_handler(number, lambda: (hurry if stop.is_set() else stop).set())
    stamp = _stamp(launch.config_file)
    app = App(load_config(launch.config_file, launch.urls), launch.policy, launch.state_dir)
    loop.add_signal_handler(signal.SIGHUP, _reload, app, launch)
    port = await app.start(launch.host, launch.port, shared=launch.workers > 1)
    app.supervisor.run("reloading", lambda: _follow_file(app, launch, stamp))
    # Requests leave no cycles behind, so the collector has little to find, and each pass is a pause.
    gc.freeze()
    gc.set_threshold(20_000, 20, 100)
    _log.info("listening on %s://%s:%d", "https" if app.config.tls else "http", launch.host, port)
    if not app.config.api_keys and launch.host not in ("127.0.0.1", "localhost", "::1"):
        _log.warning("no api_keys are set, so anyone who can reach this port can use the pool")
    await stop.wait()
    _log.info("stopping; %d requests are open", app.accounting.open)
    await app.stop(hurry)


def _stamp(path: Path | None) -> object:
    try:
        return path and ((status := path.stat()).st_mtime_ns, status.st_size, status.st_ino)
    except OSError:
        return None


async def _follow_file(app: App, launch: Launch, applied: object) -> None:
    seen = applied
    while True:
        await asyncio.sleep(_WATCH_S)
        before, seen = seen, _stamp(launch.config_file)
        # A file that is still changing may be half written.
        if seen == before != applied:
            applied = seen
            _reload(app, launch)


def _reload(app: App, launch: Launch) -> None:
    try:
        app.apply(load_config(launch.config_file, launch.urls))
    except ArgusError as error:
        app.reloads["refused"] += 1
        _log.error("the new configuration is refused, and the old one stays: %s", error)
    else:
        app.reloads["applied"] += 1
        _log.info("the configuration is reloaded")
