import gzip
import json
from random import Random

import pytest

from router.errors import ArgusError
from router.tools.bench import workload
from router.tools.bench.results import Run, Sample
from router.tools.bench.sessions import replayed_sessions
from router.tools.bench.traces import read_sessions, read_trace
from router.tools.emulator.profiles import parse_machines
from router.tools.emulator.server import EmulatedServer
from tests.support.commands import argus, argus_aside
from tests.support.simulation import pool

HELPER = {"type": "subagent", "requests": [{"out": 3, "hash_ids": [90, 91]}]}
TURNS = [{"out": 5, "think_time": 2, "hash_runs": runs} for runs in ([[1, 20]], [[1, 30]], [[1, 25], [40, 15]])]


def summaries(path):
    return [run["summary"] for run in json.loads(path.read_text())["runs"]]


def test_recorded_sessions_share_what_the_recorded_prompts_did(tmp_path):
    (path := tmp_path / "sessions").write_text(json.dumps([{"tool_tokens": 128, "requests": [*TURNS, HELPER]}] * 2))
    first, helper, second, _ = replayed_sessions(read_sessions(path))
    plan = [turn._replace(start_s=10.0 * number) for number, turn in enumerate([*first, second[0], *helper])]
    blocks = [sample.cached_tokens / 64 for sample in pool("h100/8b").run(plan)]
    assert blocks == pytest.approx([0, 20, 25, 2, 0], abs=0.6)


def test_a_trace_with_block_hashes_shares_its_blocks(tmp_path):
    rows = [
        {"timestamp": 9000 * n, "input_length": 1200, "output_length": 3, "hash_ids": [0, 1, n + 2]} for n in (0, 1)
    ]
    (path := tmp_path / "trace").write_text("\n".join(map(json.dumps, rows)))
    first, second = pool("h100/8b").run(workload.from_trace(read_trace(path), Random(0)))
    assert (second.start_s, first.cached_tokens, second.cached_tokens) == (9, 0, 1024)


def test_turns_are_counted_while_every_agent_is_busy():
    ends = {0: (2, 4), 1: (3, 6, 9), 2: (7, 20)}
    samples = [Sample(end - 1, 1.0, session=session) for session, own in ends.items() for end in own]
    summary = Run("", samples).summary()
    assert (summary["turns_per_s"], summary["task_s"]["mean"]) == (6 / 9, pytest.approx((3 + 7 + 14) / 3))


async def test_bench_and_simulate_run_the_same_sessions(tmp_path):
    server = EmulatedServer(parse_machines(["h100/1b"])[0], speedup=50)
    (path := tmp_path / "sessions").write_text(json.dumps({"requests": [turn | {"think_time": 0} for turn in TURNS]}))
    options = "--agents=2", f"--trace={path}", "--json"
    await argus_aside("bench", await server.start(), *options, tmp_path / "live")
    argus("simulate", "--server=h100/1b", "--policy=argus", *options, tmp_path / "virtual")
    server.http.close()
    [live], [virtual] = summaries(tmp_path / "live"), summaries(tmp_path / "virtual")
    assert (live["requests"], live["cache_hits"]) == (3, virtual["cache_hits"])
    assert 0.45 < live["cache_hits"] < 0.5


@pytest.fixture
def timings(tmp_path):
    decode = [
        f"{n},{context},{10 + n + n * context / 1000},h100_sxm,llama-3-8b" for n in (1, 8) for context in (0, 4000)
    ]
    prefill = [f"h100_sxm,llama-3-8b,{n},{n / 10 + n * n / 1e5},{n * n / 1e5}" for n in (128, 2048, 4096, 8192)]
    for name, lines in {
        "decode_steps": ["batch_size,context,step_ms,gpu,model", *decode],
        "prefill": ["gpu,model,tokens,prefill_ms,attention_ms", *prefill],
    }.items():
        (tmp_path / f"aiconfigurator_{name}.csv.gz").write_bytes(gzip.compress("\n".join(lines).encode()))
    return tmp_path


def test_an_engine_takes_the_times_in_its_tables(timings):
    table = parse_machines([f"h100/8b,timings={timings}"])[0].speeds().table
    assert table.step_s(4, 4 * 2000, []) == pytest.approx(0.022)
    in_chunks = sum(table.step_s(0, 0, [(2048, before)]) for before in (0, 2048))
    assert in_chunks == pytest.approx((409.6 + 4096**2 / 1e5) / 1000)


def test_missing_or_damaged_tables_are_named(timings):
    for profile, cause in ("t4/1b", "no measured timings"), ("a100/8b", "lack a column or rows"):
        with pytest.raises(ArgusError, match=cause):
            parse_machines([f"{profile},timings={timings}"])
