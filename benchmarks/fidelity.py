"""Fits the emulator's engine to a real vLLM server on the CPU, and checks it and `argus bench` against vLLM."""

import json
import os
import subprocess
from collections.abc import Sequence
from pathlib import Path
from random import Random
from statistics import fmean
from typing import Any

import click
import numpy as np
import uvloop

from benchmarks.common import out_option, save_result
from router.scheduling.policies import make_policy
from router.scheduling.scheduler import Scheduler
from router.scheduling.settings import SchedulerSettings
from router.tools.bench import workload
from router.tools.bench.generator import Target, generate
from router.tools.bench.results import Run, Sample
from router.tools.bench.traces import Arrival
from router.tools.demo import vllm
from router.tools.demo.processes import Child, Children
from router.tools.emulator.profiles import Machine, Profile
from router.tools.simulation import Clients, Simulation

# Requests at once, and their prompt and answer tokens.
_BURSTS = (1, 16, 24), (1, 400, 12), (4, 40, 24), (12, 20, 24), (6, 200, 24), (24, 24, 16)
_FIRST_GUESS = Profile(0.04, 0.01, 0.002, 0.002, 2e-6, kv_tokens=20_000, seats=32, request_s=0.02)
_FITTED = "overhead_s", "weights_s", "token_s", "sequence_s", "context_s", "request_s"

Plan = list[workload.Planned]


def _burst(count: int, prompt: int, answer: int, seed: int) -> Plan:
    return workload.from_trace([Arrival(0.0, prompt, answer)] * count, Random(seed))


def _poisson(rate: float, seconds: float) -> Plan:
    draw = Random(rate)
    starts = workload.arrivals(int(rate * seconds), rate, 1.0, draw)
    return workload.from_trace([Arrival(at, draw.randint(10, 120), draw.randint(8, 56)) for at in starts], draw)


def _measure(server: Child, plan: Plan) -> tuple[Plan, list[Sample]]:
    """Gives the plan again with prompts of the size that the server counted, template and all."""
    samples = uvloop.run(generate(Target(server.url, vllm.MODEL), plan))
    sizes = [Arrival(one.start_s, one.prompt_tokens - 3, one.output_tokens) for one in samples]
    return workload.from_trace(sizes, Random(0)), samples


def _emulate(profile: Profile, plan: Plan) -> list[Sample]:
    simulation = Simulation(Scheduler(SchedulerSettings(), make_policy("round-robin")), None, Clients())
    simulation.add(Machine("t4/1b", "cpu"), profile)
    return simulation.run(plan)


def _times(samples: Sequence[Sample]) -> list[float]:
    return [fmean(one.ttft_s or 0 for one in samples), fmean(one.latency_s for one in samples)]


def fit(measured: Sequence[tuple[Plan, list[Sample]]]) -> Profile:
    """Gauss-Newton on the logarithms, held lightly to the first guess."""
    truth = np.log([_times(samples) for _, samples in measured]).ravel()
    start = np.log([getattr(_FIRST_GUESS, name) for name in _FITTED])

    def profile(logs: np.ndarray) -> Profile:
        return _FIRST_GUESS._replace(**dict(zip(_FITTED, np.exp(logs).tolist(), strict=True)))

    def errors(logs: np.ndarray) -> np.ndarray:
        emulated = np.log([_times(_emulate(profile(logs), plan)) for plan, _ in measured]).ravel()
        return np.concatenate([emulated - truth, 0.03 * (logs - start)])

    logs = start.copy()
    for _ in range(12):
        now = errors(logs)
        slopes = np.array([(errors(logs + step) - now) / 0.05 for step in 0.05 * np.eye(len(logs))]).T
        logs -= np.linalg.lstsq(slopes, now, rcond=None)[0].clip(-0.5, 0.5)
    return profile(logs)


def _against_vllm_bench(server: Child, folder: Path) -> dict[str, Any]:
    """Both send sixteen requests at once, with prompts of the same size."""
    _, samples = _measure(server, _burst(16, 64, 48, seed=77))
    options = {
        "base-url": server.url,
        "model": vllm.MODEL,
        "tokenizer": vllm.home() / "model",
        "backend": "openai-chat",
        "endpoint": "/v1/chat/completions",
        "dataset-name": "random",
        "random-input-len": 64,
        "random-output-len": 48,
        "num-prompts": 16,
        "percentile-metrics": "ttft,tpot,e2el",
        "result-filename": folder / "theirs.json",
    }
    command = [str(vllm.home() / "venv/bin/vllm"), "bench", "serve", "--ignore-eos", "--save-result"]
    command += [f"--{name}={value}" for name, value in options.items()]
    subprocess.run(command, check=True, capture_output=True, env=os.environ | vllm.OFFLINE)
    theirs, ours = json.loads((folder / "theirs.json").read_text()), Run("", samples).summary()
    names = {"ttft_s": "mean_ttft_ms", "token_s": "mean_tpot_ms", "latency_s": "mean_e2el_ms"}
    return {own: {"argus": ours[own]["mean"], "vllm": theirs[name] / 1000} for own, name in names.items()}


@click.command(help=__doc__)
@out_option
def main(out: Path) -> None:
    vllm.install(click.echo)
    with Children() as children:
        server = vllm.start(children, "large", "--no-enable-prefix-caching").wait_ready("/health", vllm.READY_S)
        _measure(server, _burst(4, 50, 8, seed=99))
        profile = fit([_measure(server, _burst(*burst, seed)) for seed, burst in enumerate(_BURSTS)])
        save_result(out / "fidelity.json", "profile", profile._asdict())
        for rate in 0.5, 1.0, 1.5:
            plan, samples = _measure(server, _poisson(rate, 16))
            means = {"real_s": _times(samples)[1], "emulated_s": _times(_emulate(profile, plan))[1]}
            save_result(out / "fidelity.json", f"{rate} a second", means)
        save_result(out / "fidelity.json", "vllm bench serve", _against_vllm_bench(server, children.folder))


if __name__ == "__main__":
    main()
