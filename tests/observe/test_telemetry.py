import asyncio
import json
import logging
import re
import subprocess

import pytest
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest
from prometheus_client.parser import text_string_to_metric_families

from router.observe.logs import configure_logs
from tests.support.commands import ROOT, argus_aside
from tests.support.fake import replies
from tests.support.programs import require_program
from tests.support.rig import ask, configure, eventually

MONITORING = ROOT / "deploy/monitoring"


def samples(page):
    families = text_string_to_metric_families(page)
    return {(sample.name, *sample.labels.values()): sample.value for one in families for sample in one.samples}


async def test_metrics_count_what_happened_and_pass_promtool(rig):
    fakes = [await rig.backend(f'odd "name" \\ {number}') for number in range(12)]
    router = await rig.router(*({"name": f.name, "url": f.url, "price": 2} for f in fakes), policy="round-robin")
    for _ in range(12):
        await router.chat(stream=True)
    for number in range(5):
        await router.chat(model=f"made-up-{number}")
    page = (await router.get("/metrics")).text
    found, name = samples(page), fakes[11].name
    assert found["argus_requests_total", name, "balanced", "completed"] == 1
    assert found["argus_time_to_first_token_seconds_count", name] == 1
    assert found["argus_cost_total", name] == pytest.approx(2 * 19 / 1e6)
    assert (found["argus_turned_away_total", "404"], "made-up" in page) == (5, False)
    subprocess.run([require_program("promtool"), "check", "metrics"], input=page.encode(), check=True)
    router.app.apply(configure(fakes[0]))
    assert not any(name in key for key in samples((await router.get("/metrics")).text))


async def test_the_alerts_and_the_grafana_dashboard_use_only_real_metrics(rig, tmp_path):
    page = (await (await rig.pair()).get("/metrics")).text
    queries = [t["expr"] for p in json.loads((MONITORING / "grafana.json").read_text())["panels"] for t in p["targets"]]
    used = set(re.findall(r"argus_\w+", str(queries) + (MONITORING / "alerts.yaml").read_text()))
    assert {re.sub("_(bucket|count)$", "", name) for name in used} <= set(re.findall(r"# TYPE (\w+)", page))
    rules = [{"record": f"query{n}", "expr": q.replace("$__rate_interval", "1m")} for n, q in enumerate(queries)]
    (tmp_path / "queries.yaml").write_text(json.dumps({"groups": [{"name": "queries", "rules": rules}]}))
    files = MONITORING / "alerts.yaml", tmp_path / "queries.yaml"
    subprocess.run([require_program("promtool"), "check", "rules", *files], check=True)


async def test_the_request_log_has_the_id_and_never_the_prompt(rig, capsys):
    handlers = logging.root.handlers[:]
    configure_logs("json")
    try:
        router = await rig.pair(observe={"request_log": True})
        await router.chat({"x-request-id": 'a"b'}, messages=[{"role": "user", "content": "xyzzy"}])
    finally:
        logging.root.handlers[:] = handlers
    [line] = [line for line in capsys.readouterr().err.splitlines() if '"request"' in line]
    assert json.loads(line).items() >= {"request_id": 'a"b', "outcome": "completed", "output_tokens": 12}.items()
    assert "xyzzy" not in line


async def test_a_trace_runs_from_the_client_through_the_router_to_the_backend(rig):
    backend, collector = await rig.backend(), await rig.backend("collector")
    collector.default = replies(200, b" ")
    router = await rig.router(backend, observe={"otlp_endpoint": collector.url})
    trace, parent = "ab" * 16, "cd" * 8
    await router.chat({"traceparent": f"00-{trace}-{parent}-01"}, stream=True)
    await asyncio.to_thread(router.app.traces.close)
    [export] = await eventually(lambda: collector.calls)
    [span] = ExportTraceServiceRequest.FromString(export.raw).resource_spans[0].scope_spans[0].spans
    assert (export.target, span.trace_id.hex(), span.parent_span_id.hex()) == ("/v1/traces", trace, parent)
    assert backend.calls[0].headers["traceparent"] == f"00-{trace}-{span.span_id.hex()}-01"
    assert {one.key: one.value.int_value for one in span.attributes}["gen_ai.usage.output_tokens"] == 12


async def test_explain_sends_nothing_and_names_the_backend_that_then_gets_the_request(rig, monkeypatch):
    monkeypatch.setenv("COLUMNS", "200")
    edge, cloud = await rig.backend("edge", models=["small"]), await rig.backend("cloud", models=["large"])
    router = await rig.router({"name": "edge", "url": edge.url, "tier": "edge"}, cloud, api_keys=[{"key": "k"}])
    options = "--url", router.url, "--api-key", "k"
    assert "It would go to cloud." in await argus_aside("explain", "Hello", "--class", "best", *options)
    answer = json.loads(await argus_aside("explain", "Hello", "--class", "best", "--json", *options))
    assert (set(answer["forecasts"]), len(answer["candidates"]), rig.calls) == ({"small", "large"}, 2, [])
    reply = await router.chat({"x-api-key": "k", "x-argus-class": "best"}, **ask(model="auto"))
    assert reply.headers["x-argus-backend"] == "cloud"
    assert re.search(r"cloud +up +large .* 1 *\n", await argus_aside("status", *options))
    assert "401" in await argus_aside("status", "--url", router.url, status=1)
