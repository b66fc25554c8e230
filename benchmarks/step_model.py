"""Checks the emulator against runs of vLLM on real GPUs, and the router's step model against the emulator."""

import csv
from pathlib import Path
from random import Random
from statistics import fmean

import click

from argus_files import read_text
from benchmarks.common import data_file, data_option, out_option, save_result
from benchmarks.suite.rules import without
from router.scheduling.policies import make_policy
from router.scheduling.scheduler import Scheduler
from router.scheduling.settings import SchedulerSettings
from router.tools.bench import workload
from router.tools.bench.traces import Arrival
from router.tools.emulator.engine import Engine, Generation
from router.tools.emulator.profiles import Profile, parse_machines
from router.tools.simulation import Clients, Simulation

_REAL_RUNS = {"RTX4090/Llama-3.1-8B": "rtx4090/8b", "RTXPRO6000/Llama-3.1-8B": "rtx-pro-6000/8b"}


def _table(data: Path, name: str, run: str) -> list[dict[str, float]]:
    rows = csv.DictReader(read_text(data_file(data, f"timings/{name}.csv.gz"), OSError).splitlines())
    return [
        {k: float(v or 0) for k, v in row.items() if k not in ("run", "request_id")}
        for row in rows
        if row["run"] == run
    ]


def _against_real_run(data: Path, run: str, profile: str) -> dict[str, list[float]]:
    """Real and emulated means. Seats and KV memory are read off the run's own gauges; nothing is fitted."""
    requests = sorted(_table(data, "llmservingsim_vllm_requests", run), key=lambda row: row["queued_ts"])
    gauges = _table(data, "llmservingsim_vllm_timeseries", run)
    began = requests[0]["queued_ts"]

    def held_tokens(at_s: float) -> float:
        running = [row for row in requests if row["first_token_ts"] <= began + at_s < row["last_token_ts"]]
        done = [(began + at_s - r["first_token_ts"]) / (r["last_token_ts"] - r["first_token_ts"]) for r in running]
        return sum(row["input_toks"] + share * row["output_toks"] for row, share in zip(running, done, strict=True))

    sizes = sorted(100 * held_tokens(row["t"]) / row["kv_cache_pct"] for row in gauges if row["kv_cache_pct"] > 20)
    limits = f"seats={max(row['running'] for row in gauges):.0f}"
    limits += f",kv_tokens={sizes[len(sizes) // 2]:.0f}" if sizes else ""
    [machine] = parse_machines([f"{profile},{limits},timings={data / 'timings'}"])
    real = [(row["first_token_ts"] - row["queued_ts"], row["last_token_ts"] - row["queued_ts"]) for row in requests]
    trace = [Arrival(row["queued_ts"] - began, int(row["input_toks"]), int(row["output_toks"])) for row in requests]
    both = real, _emulate(machine.speeds(), trace)
    return {
        name: [fmean(one[at] for one in times) for times in both] for at, name in enumerate(("ttft_s", "latency_s"))
    }


def _emulate(profile: Profile, trace: list[Arrival]) -> list[tuple[float, float]]:
    """Each request's TTFT and latency, with no router in front."""
    engine: Engine[float] = Engine(profile)
    coming, now, ttft_s, times = trace[::-1], 0.0, dict[object, float](), list[tuple[float, float]]()
    while len(times) < len(trace):
        while coming and coming[-1].seconds <= now:
            engine.waiting.append(Generation(*coming.pop()[:3]))
        if (step_s := engine.begin_step()) is None:
            now = coming[-1].seconds
            continue
        now += step_s
        started, ended = engine.end_step()
        ttft_s |= {one: now - one.owner for one in started}
        times += [(ttft_s[one], now - one.owner) for one in ended]
    return times


def _learned(data: Path, profile: str, rate: float, prompt_tokens: int) -> tuple[Scheduler, Profile]:
    [machine] = parse_machines([f"{profile},context=131072,timings={data / 'timings'}"])
    simulation = Simulation(Scheduler(SchedulerSettings(), make_policy("argus")), None, Clients())
    simulation.add(machine)
    draw = Random(0)
    starts = workload.arrivals(200, rate, 1.0, draw)
    trace = [Arrival(at, round(prompt_tokens * draw.uniform(0.05, 2)), draw.randint(50, 400)) for at in starts]
    simulation.run(workload.from_trace(trace, draw))
    return simulation.scheduler, machine.speeds()


def _step_ratios(data: Path, profile: str) -> dict[str, float]:
    """Predicted over true step time, having seen only small batches."""
    scheduler, truth = _learned(data, profile, 2.0, 500)
    speed = next(iter(scheduler.backends.by_name.values())).timing.model.coefficients
    assert truth.table is not None
    return {
        f"batch of {n}": speed.decode_step_s(n, 600 * n) / (truth.overhead_s + truth.table.step_s(n, 600 * n, ()))
        for n in (1, 8, 64, 128)
    }


def _prefill_ratios(data: Path, profile: str) -> dict[str, float]:
    """Predicted over true prefill time, having seen prompts of up to 32,000 tokens."""
    scheduler, truth = _learned(data, profile, 0.1, 16_000)
    speed, ratios = next(iter(scheduler.backends.by_name.values())).timing.model.coefficients, {}
    assert truth.table is not None
    for new, cached in (2000, 0), (100_000, 0), (1000, 100_000):
        chunks = [(min(2048, new - at), cached + at) for at in range(0, new, 2048)]
        true_s = sum(truth.overhead_s + truth.table.step_s(0, 0, [chunk]) for chunk in chunks)
        ratios[f"{new} after {cached}"] = new * (speed.prefill_s + speed.attention_s * (cached + new / 2)) / true_s
    return ratios


@click.command(help=__doc__)
@data_option
@out_option
def main(data: Path, out: Path) -> None:
    path = out / "step-model.json"
    for run, profile in _REAL_RUNS.items():
        save_result(path, run, _against_real_run(data, run, profile))
    for rule, ratios, profile in (
        ("experts", _step_ratios, "h100/30b"),
        ("experts", _step_ratios, "h100/8b"),
        ("attention", _prefill_ratios, "h100/8b"),
    ):
        with without(rule):
            lacking = ratios(data, profile)
        save_result(path, f"{rule}, {profile}", {"with": ratios(data, profile), "without": lacking})


if __name__ == "__main__":
    main()
