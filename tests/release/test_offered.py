"""All that release 0.1 offers to programs must stay. `offered/` lists it; add to those files, never remove."""

import json
from pathlib import Path

import pytest

from tests.release import offered
from tests.support.commands import argus, argus_aside
from tests.support.rig import ask

LISTS = Path(__file__).with_name("offered")
ADMIN = {"x-api-key": "k"}
FORWARDED = (
    "/v1/chat/completions /v1/completions /v1/responses /v1/messages /v1/embeddings /score /v1/score /rerank "
    "/v1/rerank /v2/rerank /tokenize /detokenize /v1/messages/count_tokens /v1/responses/resp_1/cancel"
)
READ = (
    "/health /ready /v1/models /v1/models/m /metrics /argus/status /argus/decisions/0 /dashboard /dashboard/app.js "
    "/dashboard/style.css /admin/backends /v1/responses/resp_1 /v1/responses/resp_1/input_items"
)


def assert_still_offered(name, facts):
    released = set((LISTS / f"{name}.txt").read_text().splitlines())
    assert released
    assert sorted(released - set(facts)) == []


@pytest.fixture
async def router(rig):
    backends = [
        {"name": name, "url": (await rig.backend(name)).url, "budget": 1, "max_concurrency": 4} for name in "ab"
    ]
    return await rig.router(*backends, api_keys=[{"key": "k", "admin": True}], client={"headers": ADMIN})


@pytest.mark.parametrize("listing", [offered.commands, offered.configuration_keys, offered.exported_names])
def test_commands_configuration_keys_and_exported_names(listing):
    assert_still_offered(listing.__name__, listing())


@pytest.mark.parametrize(
    "policy",
    ["argus", "round-robin", "least-requests", "power-of-two", "greedy-accuracy", "greedy-compute", "greedy-delay"],
)
def test_policy_names_and_the_results_of_a_simulation(policy, tmp_path):
    argus("simulate", "--policy", policy, "--requests=5", "--json", tmp_path / "runs.json")
    fields = offered.json_fields(json.loads((tmp_path / "runs.json").read_text()), "results")
    assert_still_offered("results", fields)


async def test_routes(rig, router):
    for path in FORWARDED.split():
        assert (await router.post(path, json=ask())).status_code == 200, path
        assert path in [call.target for call in rig.calls]
    for path in READ.split():
        assert (await router.get(path)).status_code == 200, path
    assert (await router.delete("/v1/responses/resp_1")).status_code == 200
    assert (await router.post("/argus/explain?route=/v1/completions", json={"prompt": "Hi"})).status_code == 200
    added = await router.post("/admin/backends", json={"name": "c", "url": (await rig.backend("c")).url})
    assert added.status_code == 201
    assert (await router.post("/admin/backends/c/drain")).json()["state"] == "draining"
    assert (await router.post("/admin/backends/c/resume")).json()["state"] != "draining"
    assert (await router.delete("/admin/backends/c")).json()["state"] == "removed"


async def test_headers(rig, router):
    passed = dict.fromkeys(
        ("user-agent", "traceparent", "tracestate", "anthropic-version", "anthropic-beta", "openai-beta"), "v"
    )
    reply = await router.chat(passed | {"x-request-id": "mine", "x-argus-class": "fast"})
    assert rig.calls[0].headers.items() >= (passed | {"x-request-id": "mine"}).items()
    assert (reply.headers["x-request-id"], reply.headers["x-argus-backend"] in "ab") == ("mine", True)
    assert int(reply.headers["x-argus-predicted-tokens"]) > 0
    assert (await router.get("/argus/status")).json()["recent"][0]["class"] == "fast"
    assert (await router.chat({"x-api-key": "", "authorization": "Bearer k"})).status_code == 200


async def test_metrics(router):
    await router.events()
    await router.chat(model="unknown")
    assert_still_offered("metrics", offered.metrics((await router.get("/metrics")).text))


async def test_the_fields_of_the_operators_routes_and_commands(router):
    await router.events()
    options = "--url", router.url, "--api-key=k", "--json"
    answers = {
        "status": json.loads(await argus_aside("status", *options)),
        "explain": json.loads(await argus_aside("explain", "Hello", *options)),
        "decision": (await router.get("/argus/decisions/0")).json(),
        "backends": (await router.get("/admin/backends")).json(),
        "models": (await router.get("/v1/models")).json(),
    }
    assert_still_offered("fields", offered.json_fields(answers, ""))
