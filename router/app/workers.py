"""Several routers on one port. The kernel spreads the connections, and Redis shares the load's picture."""

import logging
import multiprocessing
import os
import signal
import socket
import threading
import time
from multiprocessing.connection import wait
from multiprocessing.process import BaseProcess

from router.app.process import Launch, serve
from router.config.load import load_config
from router.errors import ArgusError
from router.observe.logs import configure_logs

# A worker that dies sooner than this would only die again.
_SHORTEST_LIFE_S = 5.0

_log = logging.getLogger(__name__)


def _work(launch: Launch) -> None:
    # Ctrl-C then reaches the supervisor alone, and so each worker once.
    os.setpgrp()
    configure_logs(launch.log_format)
    threading.Thread(target=_stop_with_parent, daemon=True).start()
    try:
        serve(launch)
    except ArgusError as error:
        raise SystemExit(f"Error: {error}") from error


def _stop_with_parent() -> None:
    if (parent := multiprocessing.parent_process()) is not None:
        parent.join()
        os.kill(os.getpid(), signal.SIGTERM)


def run_workers(launch: Launch) -> None:
    if load_config(launch.config_file, launch.urls).replicas is None:
        raise ArgusError("--workers needs `replicas.redis_url`, or each would keep its own key limits and budgets")
    try:
        # Workers share a port, and would silently share it with another router too.
        with socket.create_server(
            (launch.host, launch.port), family=socket.AF_INET6 if ":" in launch.host else socket.AF_INET
        ) as trial:
            launch = launch._replace(port=trial.getsockname()[1])
    except OSError as error:
        raise ArgusError(f"cannot listen on {launch.host}:{launch.port}: {error.strerror}") from error
    workers: dict[BaseProcess, float] = {}
    stopping = failed = False

    def start() -> None:
        worker = multiprocessing.get_context("spawn").Process(target=_work, args=(launch,))
        worker.start()
        workers[worker] = time.monotonic()

    def pass_on(number: int, _: object = None) -> None:
        nonlocal stopping
        stopping |= number != signal.SIGHUP
        for worker in workers:
            if worker.pid and worker.is_alive():
                os.kill(worker.pid, number)

    for number in signal.SIGINT, signal.SIGTERM, signal.SIGHUP:
        signal.signal(number, pass_on)
    for _ in range(launch.workers):
        start()
    while workers:
        wait([worker.sentinel for worker in workers])
        for worker in [worker for worker in workers if not worker.is_alive()]:
            lived_s = time.monotonic() - workers.pop(worker)
            if not stopping and lived_s < _SHORTEST_LIFE_S and (worker.exitcode or 0) > 0:
                failed = True
                pass_on(signal.SIGTERM)
            elif not stopping:
                code = worker.exitcode or 0
                cause = f"was killed by {signal.Signals(-code).name}" if code < 0 else f"ended with status {code}"
                _log.warning("worker %s %s, and is replaced", worker.pid, cause)
                start()
    if failed:
        raise ArgusError("a worker failed to start")
