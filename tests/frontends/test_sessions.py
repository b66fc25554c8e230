"""Sessions over HTTP."""

import asyncio

import pytest

from router.scheduling.jobs import LoadReport
from tests.support.fake import Call
from tests.support.rig import ask, eventually, request_bytes

GO_ON = [{"role": "assistant", "content": "Yes."}, {"role": "user", "content": "Go on."}]


def history(name, tokens):
    return [{"role": "user", "content": f"{name}   " * tokens}]


def turns(router):
    return [context.job.session.turns for _, context in router.app.history.recent()]


@pytest.mark.parametrize(
    ("path", "field"), [("/v1/chat/completions", "messages"), ("/v1/messages", "messages"), ("/v1/responses", "input")]
)
async def test_a_growing_history_is_one_session_in_every_api(rig, path, field):
    router = await rig.pair()
    for turn in range(3):
        await router.post(path, json={"model": "m", "max_tokens": 20, field: history("a", 9000) + GO_ON * turn})
    assert (turns(router), len({call.backend.name for call in rig.calls})) == ([3, 3, 3], 1)


@pytest.mark.parametrize(("headers", "fields"), [({"x-session-id": "s"}, {}), ({}, {"prompt_cache_key": "s"})])
async def test_a_client_can_name_its_session(rig, headers, fields):
    router = await rig.pair()
    for name in "ab":
        await router.chat(headers, messages=history(name, 5), **fields)
    assert turns(router) == [2, 2]


async def test_a_chain_of_stored_responses_is_a_session(rig):
    router = await rig.pair()
    first = (await router.post("/v1/responses", json={"model": "m", "input": "Hi"})).json()["id"]
    await router.post("/v1/responses", json={"model": "m", "input": "More", "previous_response_id": first})
    assert turns(router) == [2, 2]


async def test_a_held_turn_is_shown_to_its_own_key_only_and_is_answered_in_the_end(rig):
    backend, keys = await rig.backend(), [{"key": name, "name": name} for name in ("blue", "red")]
    router = await rig.router(backend, api_keys=keys, scheduler={"max_hold_s": 2})
    blue, red = {"x-api-key": "blue"}, {"x-api-key": "red"}
    large, small = history("a", 86_000), history("b", 9000)
    await router.chat(red, messages=history("a", 1000))
    await router.chat(blue, messages=small)
    backend.scripts.append(Call.hang)
    _, writer = await router.connect(request_bytes(ask(messages=large), headers="x-api-key: red\r\n"))
    await eventually(lambda: len(rig.calls) == 3)
    [state] = router.app.scheduler.backends.by_name.values()
    capacity = round((state.running.kv_tokens + 9000 * router.app.admission._token_scale) / 0.95)
    router.app.scheduler.backends.report(state.spec.name, LoadReport(1, 0, kv_capacity_tokens=capacity), 0.0)
    answer = asyncio.create_task(router.chat(blue, messages=small + GO_ON))
    await eventually(router.app.scheduler.held)
    own, other = [(await router.get("/argus/status", headers=key)).json()["held_turns"] for key in (blue, red)]
    assert ([(one["key"], one["turn"]) for one in own], other) == ([("blue", 2)], [])
    assert (await answer).status_code == 200
    writer.close()
