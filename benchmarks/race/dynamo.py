"""Busy agents on NVIDIA Dynamo's mocker, an engine model that is not ours, against Dynamo's own KV router."""

import json
import os
import shutil
import socket
import subprocess
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from random import Random
from statistics import fmean
from typing import Any

import click
import httpx
import uvloop

from benchmarks import peers
from benchmarks.common import CACHE, out_option, save_result
from router.tools.bench.generator import Target, generate
from router.tools.bench.results import Run
from router.tools.bench.sessions import ClosedLoop, made_up_sessions
from router.tools.demo import vllm
from router.tools.demo.processes import Child, Children, free_port

_VERSION = "1.6.1"
_HOME = CACHE / "argus-dynamo"
_PYTHON, _TOKENIZER = _HOME / "venv/bin/python", _HOME / "model"
# All that the frontend and the mocker import. Dynamo's other dependencies are left out, `aisimulate` on purpose.
_IMPORTS = "msgspec", "packaging", "pydantic<=2.13.5", "pyyaml", "pyzmq", "uvloop"
_HOSTS = "EVENT_PLANE", "HTTP", "SYSTEM", "TCP_RESPONSE_STREAM", "TCP_RPC"
_BROKER = """
import sys, zmq
context = zmq.Context()
inward, outward = context.socket(zmq.XSUB), context.socket(zmq.XPUB)
inward.bind(sys.argv[1])
outward.bind(sys.argv[2])
zmq.proxy(inward, outward)
"""
_READY_S = 120.0

_MODEL = "mocker"
_CONTEXT_TOKENS = 32_768
_BLOCK_TOKENS = 64
_WORKERS = 2
_SCALE = 0.25
_OVERLOAD = 1.5
"""The agents' contexts, as a multiple of the pool's KV memory."""


def _install() -> None:
    if (_TOKENIZER / "config.json").exists():
        return
    if not (source := vllm.home() / "model").exists():
        raise click.ClickException(f"the mocker needs the tokenizer in {source}; `argus demo` installs it")
    click.echo(f"Installing Dynamo {_VERSION} into {_HOME}")
    pip = _PYTHON, "-m", "pip", "install", "-q"
    subprocess.run([sys.executable, "-m", "venv", _HOME / "venv"], check=True)
    subprocess.run([*pip, *_IMPORTS], check=True)
    subprocess.run([*pip, "--no-deps", f"ai-dynamo=={_VERSION}", f"ai-dynamo-runtime=={_VERSION}"], check=True)
    _TOKENIZER.mkdir(exist_ok=True)
    for name in ("tokenizer.json", "tokenizer_config.json", "chat_template.jinja"):
        shutil.copy(source / name, _TOKENIZER)
    config = json.loads((source / "config.json").read_text()) | {"max_position_embeddings": _CONTEXT_TOKENS}
    (_TOKENIZER / "config.json").write_text(json.dumps(config))


def _isolate() -> None:
    """Runs this command again in a network namespace that has only loopback, unless it is in one."""
    if [name for _, name in socket.if_nameindex()] != ["lo"]:
        # Root there is given up once loopback is up: as root, nginx would hand its folders to a user who is not mapped.
        script = 'ip link set lo up && exec unshare --map-user=1000 --map-group=1000 "$@"'
        os.execvp("unshare", ["unshare", "-rn", "sh", "-c", script, "sh", sys.executable, *sys.orig_argv[1:]])


def _deploy(children: Children, workers: int, blocks: int, *options: str) -> Child:
    """A frontend and its workers, with a discovery folder and an event broker of their own."""
    inward, outward = (f"tcp://127.0.0.1:{free_port()}" for _ in range(2))
    children.start("broker", [_PYTHON, "-c", _BROKER, inward, outward])
    env = {f"DYN_{name}_HOST": "127.0.0.1" for name in _HOSTS} | {
        "DYN_DISCOVERY_BACKEND": "file",
        "DYN_FILE_KV": str(children.folder / f"discovery-{len(children.all)}"),
        "DYN_REQUEST_PLANE": "tcp",
        "DYN_EVENT_PLANE": "zmq",
        "DYN_ZMQ_BROKER_URL": f"xsub={inward},xpub={outward}",
        "DYN_LOG": "warn",
        "HF_HUB_OFFLINE": "1",
    }
    mocker = [_PYTHON, "-m", "dynamo.mocker", f"--model-path={_TOKENIZER}", f"--model-name={_MODEL}"]
    mocker += [f"--num-gpu-blocks-override={blocks}", f"--block-size={_BLOCK_TOKENS}"]
    for _ in range(workers):
        children.start("mocker", [*mocker, f"--max-model-len={_CONTEXT_TOKENS}"], env=env)
    port = free_port()
    command = [_PYTHON, "-m", "dynamo.frontend", f"--http-port={port}", *options]
    frontend = children.start("frontend", command, port, env).wait_ready("/health", _READY_S)
    deadline = time.monotonic() + _READY_S
    while not _serves(frontend.url, workers):
        for child in children.all:
            child.check_alive()
        if time.monotonic() > deadline:
            raise click.ClickException(f"Dynamo's frontend did not find its workers in {_READY_S:g} s")
        time.sleep(0.5)
    return frontend


def _serves(url: str, workers: int) -> bool:
    with httpx.Client(base_url=url, trust_env=False) as client:
        found = sum(one["endpoint"] == "generate" for one in client.get("/health").json().get("instances", ()))
        return found == workers and bool(client.get("/v1/models").json()["data"])


def _separate(children: Children, blocks: int) -> peers.Backends:
    """Each worker behind a frontend of its own, which then has nothing to choose."""
    return peers.Backends([_deploy(children, 1, blocks).url for _ in range(_WORKERS)], _MODEL)


_CONTENDERS: dict[str, Callable[[Children, int], Child]] = {
    "dynamo kv": lambda children, blocks: _deploy(children, _WORKERS, blocks, "--router-mode=kv"),
    "argus": lambda children, blocks: peers.argus(children, _separate(children, blocks)),
    "nginx by session": lambda children, blocks: peers.nginx_by_session(children, _separate(children, blocks)),
}


def _context_tokens(plan: ClosedLoop) -> float:
    """What the agents' contexts need together, at the mean turn. A word of filler is a token."""
    turns = (turn for session in plan.sessions for turn in session)
    return plan.agents * fmean(sum(len(message["content"].split()) for message in turn.messages) for turn in turns)


def _events_applied(url: str) -> float:
    """The KV events that Dynamo's router has taken in. Without any, it would have been routing blind."""
    lines = httpx.get(f"{url}/metrics", trust_env=False).text.splitlines()
    applied = (line for line in lines if line.startswith("dynamo_component_kv_cache_events_applied"))
    return sum(float(line.split()[-1]) for line in applied if 'status="ok"' in line)


def _run(name: str, plan: ClosedLoop, blocks: int) -> dict[str, Any]:
    """On a fresh pool. Only nginx gets a session header."""
    with Children() as children:
        url = _CONTENDERS[name](children, blocks).url
        target = Target(url, _MODEL, session_header=peers.SESSION_HEADER if name == "nginx by session" else None)
        run, checks = Run(name, uvloop.run(generate(target, plan))), {}
        if name == "dynamo kv":
            checks["kv_events"] = _events_applied(url)
    summary = run.summary()
    return {
        "turns_per_s": summary["turns_per_s"],
        "task_p95_s": summary["task_s"]["p95"],
        "mean_s": summary["latency_s"]["mean"],
        "ttft_s": summary["ttft_s"]["mean"],
        "ttft_p99_s": summary["ttft_s"]["p99"],
        "cache_hits": summary["cache_hits"],
        "errors": sum(summary["errors"].values()),
        "prompt_tokens": sum(run.values("prompt_tokens")),
        "output_tokens": sum(run.values("output_tokens")),
        **checks,
    }


@click.command(help=__doc__)
@click.option("--agents", default=16, type=click.IntRange(min=4))
@click.option("--seed", default=0)
@out_option
def main(agents: int, seed: int, out: Path) -> None:
    _install()
    _isolate()
    plan = ClosedLoop(made_up_sessions(2 * agents, Random(seed), _SCALE), agents)
    blocks = round(_context_tokens(plan) / _OVERLOAD / _WORKERS / _BLOCK_TOKENS)
    # The mocker runs in real time and takes little CPU, so the contenders run at once.
    with ThreadPoolExecutor(len(_CONTENDERS)) as threads:
        routers = dict(zip(_CONTENDERS, threads.map(partial(_run, plan=plan, blocks=blocks), _CONTENDERS), strict=True))
    heat = {"dynamo": _VERSION, "seed": seed, "turns": len(plan), "worker_kv_tokens": blocks * _BLOCK_TOKENS}
    save_result(out / "dynamo.json", f"busy agents, {agents}", heat | {"routers": routers})


if __name__ == "__main__":
    main()
