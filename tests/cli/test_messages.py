"""What the commands print when something is narrow, absent or wrong."""

import json
import sys

import pytest

from router.tools.demo.processes import free_port
from tests.support.commands import argus, argus_aside
from tests.support.rig import eventually

NAME = "a-backend-with-a-long-name.example:8000"


@pytest.mark.parametrize("command", [["status"], ["explain", "Hi"]])
async def test_nothing_breaks_across_lines_at_80_columns(rig, monkeypatch, command):
    router = await rig.router(await rig.backend(NAME), await rig.backend("b"))
    monkeypatch.setenv("COLUMNS", "80")
    output = await argus_aside(*command, "--url", router.url)
    assert (NAME in output, "…" in output, max(map(len, output.splitlines())) <= 80) == (True, False, True)


@pytest.mark.parametrize("command", [["status"], ["explain", "Hi"], ["usage"]])
async def test_another_kind_of_server_is_named_as_such(rig, command):
    assert "no Argus router" in await argus_aside(*command, "--url", (await rig.backend()).url, status=1)


@pytest.mark.parametrize(
    ("package", "config"),
    [
        ("redis", {"backends": ["a:1"], "replicas": {"redis_url": "redis://a"}}),
        ("zmq", {"backends": [{"url": "a:1", "kv_events": 5557}]}),
    ],
)
def test_check_fails_without_an_extra_that_serving_needs(tmp_path, monkeypatch, package, config):
    (path := tmp_path / "file").write_text(json.dumps(config))
    argus("check", "--offline", "--config", path)
    monkeypatch.setitem(sys.modules, package, None)
    assert "extra" in argus("check", "--offline", "--config", path, status=1)


async def test_a_backend_where_nothing_listens_is_warned_of(rig, caplog):
    await rig.router({"name": "absent", "url": f"127.0.0.1:{free_port()}"})
    await eventually(lambda: "backend absent is" in caplog.text)
    assert "refused" in caplog.text


def test_the_report_says_what_was_run_and_leads_with_its_summary(tmp_path):
    argus("simulate", "--requests=5", "--html", tmp_path / "report")
    page = (tmp_path / "report").read_text()
    assert page.index("Summary") < page.index("UTC") < page.index("5 requests, over") < page.index("<svg")
    assert "emulated-" in page
