"""Files that a release wrote must open in every later one. Add samples for a new version; never change these."""

import gzip
import json

import pytest

from predictor import Predictor, Prompt
from predictor.data import Answer, read_rows
from router.scheduling.settings import BackendSpec
from router.tools.bench.results import Sample, load_runs
from tests.support.commands import ROOT
from tests.support.redis import RedisServer
from tests.support.rig import eventually
from tests.support.scheduling import Bench

V1 = ROOT / "tests/release/stored/v1"
PROMPT = Prompt.from_request({"messages": [{"role": "user", "content": "Write 50 words on why the sky is blue."}]})


def test_a_trained_predictor_and_what_it_learned_online():
    predictor = Predictor.load(V1 / "predictor")
    assert predictor.predict(PROMPT).length("m") == pytest.approx((186.9, 206.6, 409.0), rel=1e-3)
    predictor.import_state(gzip.decompress((V1 / "predictor.safetensors.gz").read_bytes()))
    assert predictor.predict(PROMPT, "c").length("m") == pytest.approx((381.5, 433.6, 676.9), rel=1e-3)
    again = Predictor.load(V1 / "predictor")
    again.import_state(predictor.export_state())
    assert again.predict(PROMPT, "c").length("m") == predictor.predict(PROMPT, "c").length("m")


@pytest.mark.parametrize("sample", ["v1/shipped.safetensors.gz", "v2/predictor.safetensors.gz"])
def test_what_was_learned_on_the_shipped_weights_of_its_release(sample):
    """Each had learned that a ping takes 600 tokens and an essay 15, and that another model says twice as much."""
    predictor = Predictor.load()
    predictor.import_state(gzip.decompress((V1.parent / sample).read_bytes()))
    texts = "ping 951", "Write an essay on topic 951"
    ping, essay = (
        predictor.predict(Prompt.from_request({"messages": [{"role": "user", "content": t}]})) for t in texts
    )
    assert [predictor.online[model].statistics.models[model][1] for model in ("m", "wordy")] == [800, 400]
    assert ping.length("m").median / essay.length("m").median == pytest.approx(40, rel=0.3)
    assert ping.length("wordy").median / ping.length("m").median == pytest.approx(2, rel=0.3)
    assert ping.length("m").median == pytest.approx(600, rel=0.3)


def test_the_schedulers_state_also_for_a_backend_that_joins_later():
    scheduler, state = Bench().scheduler, json.loads((V1 / "scheduler.json").read_text())
    scheduler.backends.import_state(state)
    scheduler.backends.set(BackendSpec("a", budget=0.5), 0.0)
    [view] = scheduler.backends.views()
    assert (view.step_fixed_s, view.samples, view.seats, view.budget_debt_s) == (0.04, 80, 4, 1.5)
    assert scheduler.backends.export_state()["backends"]["a"].items() >= state["backends"]["a"].items()


def test_recorded_traffic():
    [row] = read_rows([V1 / "traffic.jsonl"])
    assert row.request == {"messages": [{"role": "user", "content": "Hello"}], "max_tokens": 5}
    assert row.answers == {"m": Answer(5, censored=True)}


def test_load_test_results():
    [run] = load_runs(V1 / "bench.json")
    assert (run.samples, run.prices) == ([Sample(0.5, 2.0, 0.25, 0.001, 7, 12, "a", "m", 1.0)], {"a": 0.9})


async def test_what_a_replica_left_in_redis(rig, children):
    redis, stored = RedisServer(children), json.loads((V1 / "redis.json").read_text())
    client = await redis.client()
    await client.hset("argus:v1:heartbeats", mapping=stored["heartbeats"])
    await client.hset("argus:v1:overrides", mapping=stored["overrides"])
    await client.xadd("argus:v1:owners", stored["owners"])
    await client.set("argus:v1:scheduler.json", (V1 / "scheduler.json").read_bytes())
    await client.aclose()
    fakes = [await rig.backend(name) for name in "abc"]
    router = await rig.router(
        *fakes,
        replicas=redis.settings | {"expiry_s": 600},
        api_keys=[{"key": "k"}],
        client={"headers": {"x-api-key": "k"}},
    )
    await eventually(lambda: router.app.scheduler.backends.views()[0].samples == 80)
    backends = (await router.get("/argus/status")).json()["backends"]
    assert [(one["state"], one["other_load"]) for one in backends] == [("up", 2), ("draining", 0), ("up", 0)]
    assert (await router.get("/v1/responses/resp_9")).headers["x-argus-backend"] == "c"
