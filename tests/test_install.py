"""The product as a user gets it: from a wheel, outside the checkout, with none of the extras."""

import contextlib
import os
import signal
import subprocess
import sys
import time

import httpx
import psutil
import pytest

from router.tools.demo.processes import free_port
from tests.support.commands import ROOT
from tests.support.rig import CHAT, ask
from tests.support.tutorial import follow_tutorial


@pytest.mark.timeout(900)
def test_the_wheel_serves_its_tutorial_works_and_the_demo_stops_all_that_it_started(tmp_path, children, monkeypatch):
    monkeypatch.chdir(tmp_path)
    subprocess.run([sys.executable, "-m", "build", "--wheel", "--outdir", tmp_path, ROOT], check=True)
    subprocess.run([sys.executable, "-m", "venv", "env"], check=True)
    subprocess.run(["env/bin/pip", "install", "-q", "--no-compile", *tmp_path.glob("*.whl")], check=True)
    assert not list(tmp_path.glob("env/lib/*/site-packages/torch"))

    follow_tutorial(children, tmp_path, f"{tmp_path}/env/bin:{os.environ['PATH']}")

    port = free_port()
    demo = children.start("demo", ["env/bin/argus", "demo", "--emulated", "--port", port], port).wait_ready("/ready")
    while "Ctrl-C" not in demo.log.read_text():
        demo.check_alive()
        time.sleep(0.05)
    assert "EMULATED" in demo.log.read_text()

    port = free_port()
    serve = children.start("serve", ["env/bin/argus", "serve", "--backend", demo.url, "--port", port], port)
    reply = httpx.post(serve.wait_ready("/ready").url + CHAT, json=ask(model="emulated-8b", max_tokens=4))
    assert reply.json()["usage"]["completion_tokens"] == 4
    assert "<title>Argus" in httpx.get(serve.url + "/dashboard").text

    started = psutil.Process(demo.process.pid).children(recursive=True)
    demo.signal(signal.SIGINT)
    # The emulator and the router, each with its guard.
    assert (demo.process.wait(), len(started)) == (0, 4)
    assert not any(process.is_running() for process in started)


def test_children_end_even_if_their_owner_is_killed(children):
    code = "from router.tools.demo.processes import *; c = Children(); print(c.start('x', ['sleep', 60]).process.pid)"
    owner = children.start("owner", [sys.executable, "-uc", f"{code}; time.sleep(60)"])
    while not (pid := owner.log.read_text()).endswith("\n"):
        owner.check_alive()
        time.sleep(0.02)
    child = psutil.Process(int(pid))
    owner.kill()
    with contextlib.suppress(psutil.NoSuchProcess):
        deadline = time.monotonic() + 20
        while child.status() != psutil.STATUS_ZOMBIE:
            assert time.monotonic() < deadline
            time.sleep(0.02)
