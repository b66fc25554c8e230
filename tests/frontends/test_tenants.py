"""A key sees and touches only its own, and may ask only for what it is allowed."""

import asyncio
import json
import random

import pytest

from tests.support.commands import argus_aside
from tests.support.fake import Call, dies_after, replies
from tests.support.redis import RedisServer
from tests.support.rig import CHAT, ask, configure, eventually

RED, BLUE, ROOT = ({"x-api-key": key} for key in ("r", "b", "root"))
VLLM = [{"id": "m", "owned_by": "vllm"}]


def keys(**red):
    return [{"key": "r", "name": "red", **red}, {"key": "b", "name": "blue"}, {"key": "root", "admin": True}]


@pytest.mark.parametrize("seed", range(12))
async def test_a_prompt_never_leaves_its_alias_whatever_fails(rig, seed):
    draw = random.Random(seed)
    faults = [Call.reset, replies(500), replies(404), replies(429), replies(400, {"error": "context length"})]

    async def erratic(call):
        await draw.choice([Call.answer, draw.choice(faults), dies_after(draw.randrange(14))])(call)

    names, models = "abcde", ["m", "n", "o"]
    fakes = [await rig.backend(name, models=draw.sample(models, 2)) for name in names]
    aliases = {
        f"alias{n}": {
            "backends": draw.sample(names, draw.randint(1, 3)),
            "models": draw.sample(models, draw.randrange(3)),
        }
        for n in range(4)
    }
    sections = {"api_keys": keys(models=["m"]), "limits": {"max_attempts": 3}}
    router = await rig.router(*fakes, aliases=aliases, **sections)
    for fake in fakes:
        fake.default = erratic
    asked = [router.chat(BLUE, model=name, scope=name, stream=True) for name in draw.choices(list(aliases), k=30)]
    asked += [router.chat(RED, model="auto", scope="red", stream=True) for _ in range(8)]
    answers = asyncio.gather(*asked)
    await eventually(lambda: router.app.history.finished + router.app.accounting.open == 38)
    # What was decided at admission holds, even if the alias is then opened to all.
    router.app.apply(configure(*fakes, aliases={name: {} for name in aliases}, **sections))
    await answers
    scopes = aliases | {"red": {"backends": names, "models": ["m"]}}
    for call in rig.calls:
        scope = scopes[call.body["scope"]]
        assert (call.backend.name in scope["backends"], call.body["model"] in (scope["models"] or models)) == (
            True,
            True,
        )
    assert any(call.body.get("continue_final_message") for call in rig.calls)


async def test_status_decisions_metrics_and_usage_name_only_the_keys_own_requests(rig):
    router = await rig.pair(api_keys=keys())
    for key in RED, BLUE:
        await router.chat(key | {"x-request-id": f"id-{key['x-api-key']}"})
    for path in "/argus/status", "/metrics", "/argus/usage":
        own, everyones = [(await router.get(path, headers=key)).text for key in (RED, ROOT)]
        assert ('"red"' in own, "blue" in own, "id-b" in own, '"blue"' in everyones) == (True, False, False, True)
    statuses = [
        (await router.get(f"/argus/decisions/{n}", headers=key)).status_code for key in (RED, ROOT) for n in (0, 1)
    ]
    assert statuses == [200, 404, 200, 200]
    assert "argus_backend_up" in (await router.get("/metrics", headers=RED)).text


async def storing_backend(rig, models=("m",)):
    fake = await rig.backend(models=models)
    fake.default = lambda call: call.reply({"id": call.body.get("request_id", f"resp_{len(fake.calls)}")})
    fake.probes |= dict.fromkeys(("/version", "/v1/chat/completions/derender"), replies(404))
    return fake


async def statuses_for(router, key, response_id):
    path = f"/v1/responses/{response_id}"
    asked = [
        router.get(path, headers=key),
        router.get(f"{path}/input_items", headers=key),
        router.post(f"{path}/cancel", headers=key),
        router.delete(path, headers=key),
        router.post("/v1/responses", json={"model": "m", "previous_response_id": response_id}, headers=key),
        router.post("/v1/responses/render", json={"model": "m", "previous_response_id": response_id}, headers=key),
    ]
    return {reply.status_code for reply in await asyncio.gather(*asked)}


@pytest.mark.parametrize("through", ["the same router", "a replica", "a restart", "a stranger to vLLM"])
async def test_a_stored_response_is_its_keys_alone(rig, children, tmp_path, through):
    backend = await storing_backend(rig, VLLM if "vLLM" in through else ["m"])
    options = {"api_keys": keys(), "state_dir": tmp_path if through == "a restart" else None}
    if through == "a replica":
        await (await (redis := RedisServer(children)).client()).aclose()
        options["replicas"] = redis.settings
    first = await rig.router(backend, **options)
    second = await rig.router(backend, **options) if through in ("a replica", "a stranger to vLLM") else first
    response_id = (await first.post("/v1/responses", json={"model": "m"}, headers=RED)).json()["id"]
    if through == "a restart":
        await rig.stop(first)
        second = await rig.router(backend, **options)
    assert await statuses_for(second, RED, response_id) == await statuses_for(second, ROOT, response_id) == {200}
    calls = len(backend.calls)
    assert await statuses_for(second, BLUE, response_id) == await statuses_for(second, BLUE, "resp_none") == {404}
    overwriting = await second.post("/v1/responses", json={"model": "m", "request_id": response_id}, headers=BLUE)
    assert (overwriting.status_code, len(backend.calls)) == (409, calls)


async def test_a_key_can_be_limited_to_models_and_aliases(rig):
    small, large = await rig.backend("a", models=["small"]), await rig.backend("b", models=["large"])
    aliases = {"team": {"backends": ["b"]}, "other": {}}
    router = await rig.router(
        small, large, aliases=aliases, api_keys=keys(models=["small", "team"]), policy="round-robin"
    )
    for name, expected in ("small", "small"), ("team", "large"), ("auto", "small"), ("auto", "small"), (None, "small"):
        assert (await router.chat(RED, model=name)).json()["model"] == expected
    for name in "large", "other", "unknown":
        assert (await router.chat(RED, model=name)).json()["error"]["code"] == "model_not_allowed"
        assert (await router.post("/argus/explain", json=ask(model=name), headers=RED)).status_code == 403
    assert {one["id"] for one in (await router.get("/v1/models", headers=RED)).json()["data"]} == {"small", "team"}
    assert (await router.chat(BLUE, model="large")).status_code == 200


async def test_a_key_can_be_limited_to_classes_also_through_an_alias(rig):
    router = await rig.pair(api_keys=keys(classes=["fast"]), aliases={"top": {"class": "best"}})
    assert (await router.chat(RED | {"x-argus-class": "best"})).json()["error"]["code"] == "class_not_allowed"
    for key, model in (RED, "m"), (RED, "top"), (BLUE, "top"):
        await router.chat(key, model=model)
    recent = (await router.get("/argus/status", headers=ROOT)).json()["recent"]
    assert [one["class"] for one in recent] == ["fast", "fast", "best"]


async def test_a_key_can_be_kept_from_jumping_vllms_queue(rig):
    router = await rig.pair(api_keys=keys(min_priority=5))
    for urgent in 4, "4", " -1 ", "nan", [1]:
        assert (await router.chat(RED, priority=urgent)).status_code == 403
        assert (await router.chat(RED | {"x-vllm-priority": str(urgent).strip()}, priority=9)).status_code == 403
    for key, fields in (RED, {}), (RED, {"priority": 7}), (BLUE, {"priority": -9}):
        await router.chat(key, **fields)
    assert sorted(call.body["priority"] for call in rig.calls) == [-9, 5, 7]


async def test_a_private_cache_has_a_salt_that_no_other_key_can_give(rig):
    router = await rig.router(await storing_backend(rig, VLLM), api_keys=keys(private_cache=True))
    for key, fields in (RED, {}), (RED, {}), (RED, {"cache_salt": "s"}), (BLUE, {"cache_salt": "s"}), (BLUE, {}):
        await router.chat(key, **fields)
    first, again, salted, theirs, none = (call.body.get("cache_salt") for call in rig.calls)
    assert (first == again != salted != "s", len(first), theirs, none) == (True, 64, "s", None)


async def test_a_resumed_answer_is_charged_to_both_backends_at_their_own_prices(rig):
    scripts = [dies_after(5)]
    fakes = [await rig.backend(name, scripts=scripts) for name in "ab"]
    priced = [
        {"name": fake.name, "url": fake.url, "price": price} for fake, price in zip(fakes, (1e6, 1e3), strict=True)
    ]
    router = await rig.router(*priced, api_keys=keys(), policy="round-robin")
    await router.chat(RED, stream=True)
    a, b = (await router.get("/argus/status", headers=RED)).json()["backends"]
    assert (a["output_tokens"], b["output_tokens"], a["cost"] > 4, b["cost"]) == (4, 8, True, pytest.approx(0.019))
    options = "usage", "--url", router.url, "--api-key=r"
    [row] = json.loads(await argus_aside(*options, "--json"))["usage"]
    assert (row["key"], row["model"], row["requests"], row["output_tokens"]) == ("red", "m", 1, 12)
    assert row["cost"] == pytest.approx(a["cost"] + b["cost"])
    assert "red" in await argus_aside(*options)
    assert "red" not in await argus_aside(*options, "--from=2020-01-01", "--to=2020-02-01")
    assert "2026-01-31" in await argus_aside(*options, "--from=yesterday", status=1)


async def test_a_client_that_leaves_before_its_answer_still_pays_for_its_prompt(rig):
    router = await rig.pair(Call.hang, api_keys=keys())
    asking = asyncio.create_task(router.chat(RED, messages=[{"role": "user", "content": "word " * 800}]))
    await eventually(lambda: rig.calls)
    asking.cancel()
    await rig.settled()
    assert (await router.get("/argus/usage", headers=RED)).json()["usage"][0]["prompt_tokens"] > 900


@pytest.mark.parametrize(
    "quota", [{"tokens_per_day": 50}, {"tokens_per_month": 50}, {"cost_per_day": 5}, {"cost_per_month": 5}]
)
async def test_a_quota_holds_across_a_restart(rig, tmp_path, quota):
    backend, statuses = {"url": (await rig.backend()).url, "price": 1e5}, []
    for _ in range(2):
        router = await rig.router(backend, api_keys=keys(**quota), state_dir=tmp_path)
        statuses += [reply := await router.chat(RED), reply := await router.chat(RED)]
        assert (await router.chat(BLUE)).status_code == 200
        await rig.stop(router)
    assert [one.status_code for one in statuses] == [200, 200, 200, 429]
    assert (reply.json()["error"]["code"], int(reply.headers["retry-after"]) >= 1) == ("insufficient_quota", True)


async def test_replicas_share_usage_exactly_even_when_redis_comes_back_empty(rig, children, tmp_path):
    redis, backend = RedisServer(children), await rig.backend()
    options = {"api_keys": keys(tokens_per_day=19 * 40), "replicas": redis.settings}
    routers = [await rig.router(backend, state_dir=tmp_path, **options) for _ in range(2)]

    def used(router):
        return next(router.app.tenants.identify([b"r"]).quotas()).used

    for round_number in 1, 2:
        await asyncio.gather(*(router.chat(RED) for router in routers for _ in range(10)))
        await eventually(lambda n=round_number: {used(router) for router in routers} == {19 * 20 * n})
        await rig.stop(routers.pop())
        redis.child.kill()
        await eventually(lambda: not routers[0].app.replica.connected)
        redis.start()
        await eventually(lambda: routers[0].app.replica.connected)
        routers.append(await rig.router(backend, **options))
    assert (await routers[-1].post(CHAT, json=ask(), headers=RED)).json()["error"]["code"] == "insufficient_quota"
