"""The product as a user gets it: from a wheel, outside the checkout, with none of the extras."""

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


@pytest.mark.timeout(900)
def test_the_wheel_serves_and_the_demo_stops_all_that_it_started(tmp_path, children, monkeypatch):
    monkeypatch.chdir(tmp_path)
    subprocess.run([sys.executable, "-m", "build", "--wheel", "--outdir", tmp_path, ROOT], check=True)
    subprocess.run([sys.executable, "-m", "venv", "env"], check=True)
    subprocess.run(["env/bin/pip", "install", "-q", "--no-compile", *tmp_path.glob("*.whl")], check=True)
    assert not list(tmp_path.glob("env/lib/*/site-packages/torch"))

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
    assert (demo.process.wait(), len(started)) == (0, 2)
    assert not any(process.is_running() for process in started)
