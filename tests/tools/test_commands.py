import itertools
import json
from random import Random
from statistics import fmean, pstdev

import pytest

from router.errors import ArgusError
from router.tools.bench import workload
from router.tools.bench.results import Run, Sample, Targets, load_runs
from router.tools.bench.traces import Arrival, read_trace
from router.tools.emulator.profiles import parse_machines
from router.tools.emulator.server import EmulatedServer
from tests.support.commands import argus, argus_aside
from tests.support.fake import dies_after, replies

AZURE = (
    "TIMESTAMP,ContextTokens,GeneratedTokens\n2023-11-16 18:15:46.6805900,374,44\n2023-11-16 18:15:46.9305900,39,9\n"
)


@pytest.fixture
def trace(tmp_path):
    (path := tmp_path / "trace.csv").write_text(AZURE)
    return path


@pytest.mark.parametrize(
    "text",
    [
        AZURE,
        "\ufeffExport of today\n\n" + AZURE.replace(",", ";").replace("\n", "\r\n") + ";;\n",
        "seconds,client,input_tokens,output_tokens\n10.25,1,39,9\n10,2,374,44",
        'Output tokens;Input tokens;Seconds\n4.4E+01;"374";0\n9;39.0;0,25\n',
        "timestamp,input_tokens,output_tokens\n1700000000000,374,44\n1700000000250,39,9",
        "timestamp,input_tokens,output_tokens\n1700000000000000,374,44\n1700000000250000,39,9",
        "Time (ms),prompt_tokens,completion_tokens\n0,374,44\n250,39,9",
        "Timestamp,Model,Request tokens,Response tokens,Total tokens,Log Type\n5,x,374,44,418,y\n5.25,x,39,9,48,y",
        '{"timestamp":0,"input_length":374,"output_length":44}\n{"timestamp":250,"input_length":39,"output_length":9}',
    ],
)
def test_traces_as_people_save_them(trace, text):
    trace.write_text(text, newline="")
    assert read_trace(trace) == [Arrival(0, 374, 44), Arrival(0.25, 39, 9)]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("39,", "1.234,", "line 3: '1.234'"),
        ("39,", "1,234,", "line 3: more cells"),
        ("2023-11-16", "01/02/2024", "line 2"),
        ("Context", "", "no header"),
        ("2023-11-16 18:15:46.9305900", "1700000000000", "cannot all be in one unit"),
    ],
)
def test_a_doubtful_trace_is_refused_with_its_line(trace, old, new, cause):
    trace.write_text(AZURE.replace(old, new))
    with pytest.raises(ArgusError, match=cause):
        read_trace(trace)


@pytest.mark.parametrize("burstiness", [1, 3])
def test_arrivals_have_the_rate_and_burstiness_asked_for(burstiness):
    starts = list(workload.arrivals(20_000, 50, burstiness, Random(1)))
    gaps = [later - earlier for earlier, later in itertools.pairwise(starts)]
    assert (1 / fmean(gaps), pstdev(gaps) / fmean(gaps)) == pytest.approx((50, burstiness), rel=0.05)


def test_the_summary():
    samples = [
        Sample(0, 2.0, 1.0, prompt_tokens=89, output_tokens=11, backend="a", quality=1),
        Sample(0, 4.0, 3.0, output_tokens=21, backend="b", quality=0),
        Sample(1, 9.0, error="HTTP 503"),
    ]
    summary = Run("", samples, Targets(2.0, 0.1), {"a": 1e4}).summary()
    assert (summary["latency_s"]["mean"], summary["token_s"]["mean"]) == pytest.approx((3, 0.075))
    assert (summary["goodput_per_s"], summary["quality"], summary["errors"]) == (0.1, 0.5, {"HTTP 503": 1})
    assert summary["backends"]["a"] == {"share": 0.5, "latency_s": 2.0, "quality": 1, "cost": 1.0}


async def test_a_trace_is_replayed_reported_and_compared(rig, trace, tmp_path):
    server = EmulatedServer(*parse_machines(["h100/8b"]), speedup=5)
    router = await rig.router({"name": "<b>gpu</b>", "url": await server.start()})
    await argus_aside("bench", router.url, "--trace", trace, "--json", tmp_path / "a.json")
    server.http.close()
    [run] = load_runs(tmp_path / "a.json")
    assert [(one.prompt_tokens, one.output_tokens, one.start_s) for one in run.samples] == [(377, 44, 0), (42, 9, 0.25)]
    assert all(0 < one.ttft_s <= one.latency_s for one in run.samples)
    argus("bench", *[f"--compare={tmp_path}/a.json"] * 2, "--html", tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert ("<svg" in page, page.count(f"<th>{router.url}</th>"), 'src="http' in page) == (True, 2, False)


async def test_failures_are_counted_by_kind(rig, tmp_path):
    backend = await rig.backend(scripts=[replies(503), dies_after(3, lambda call: call.send(b""))])
    await argus_aside("bench", backend.url, "--requests=4", "--rate=100", "--json", tmp_path / "a.json")
    assert load_runs(tmp_path / "a.json")[0].summary()["errors"] == {"HTTP 503": 1, "stream cut short": 1}
    await backend.stop()
    assert "cannot connect" in await argus_aside("bench", backend.url, status=1)


def test_a_simulation_is_repeatable_and_answers_what_another_jetson_would_do(tmp_path):
    def latency(jetsons):
        server = f"--server=orin-nx/3b-int4,count={jetsons}"
        argus("simulate", server, "--policy=argus", "--requests=80", "--rate=2", "--json", tmp_path / "a.json")
        return json.loads((tmp_path / "a.json").read_text())["runs"][0]["summary"]["latency_s"]["mean"]

    assert latency(3) == latency(3) < latency(2)
