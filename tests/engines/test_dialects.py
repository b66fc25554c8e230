"""Each engine as its source or its manual describes it. tests/real has those that can be run here."""

import asyncio

import pytest

from tests.support.commands import argus_aside
from tests.support.fake import ANSWER, dies_after, event, replies
from tests.support.rig import events_of, text_of

ENGINES = {
    "vLLM 0.6.3": ({"owned_by": "vllm", "max_model_len": 512}, {"/version": {"version": "0.6.3.post1"}}),
    "SGLang 0.5.9": (
        {"owned_by": "sglang", "max_model_len": 512},
        {"/server_info": {"version": "0.5.9", "max_running_requests": 3}},
    ),
    "llama.cpp b1": (
        {"owned_by": "llamacpp", "meta": {"n_ctx_train": 8192}},
        {"/props": {"build_info": "b1", "total_slots": 3, "default_generation_settings": {"n_ctx": 512}}},
    ),
    "Ollama 0.12.0": (
        {"owned_by": "library"},
        {"/api/version": {"version": "0.12.0"}, "/api/ps": {"models": [{"name": "m", "context_length": 512}]}},
    ),
}


async def engine(rig, kind, name="a", **options):
    card, routes = ENGINES[kind]
    fake = await rig.backend(name, models=[{"id": "m", **card}], **options)
    fake.probes |= {"/v1/chat/completions/derender": replies(404), "/tokenize": replies(404)}
    fake.probes |= {path: replies(200, value) for path, value in routes.items()}
    return fake


@pytest.mark.parametrize("kind", ENGINES)
async def test_each_is_recognised_with_its_context_and_slots_and_check_says_what_would_help(rig, kind):
    fake = await engine(rig, kind)
    router = await rig.router(fake)
    [status] = (await router.get("/argus/status")).json()["backends"]
    assert (status["engine"], status["seats"]) == (kind.split()[0], 3 if kind[0] in "Sl" else None)
    assert (await router.get("/v1/models/m")).json()["max_model_len"] == 512
    output = await argus_aside("check", "--backend", fake.url)
    assert all(words in output for words in (kind, "can finish", "hint:"))


async def test_an_old_vllm_is_not_asked_for_ids_and_goes_on_from_the_text(rig):
    scripts = [dies_after(5)]
    router = await rig.router(*[await engine(rig, "vLLM 0.6.3", name, scripts=scripts) for name in "ab"])
    assert text_of(await router.events()) == ANSWER
    assert not any("return_token_ids" in call.body for call in rig.calls)


async def test_ollama_is_never_asked_to_go_on_from_a_text_but_can_repeat_a_greedy_answer(rig):
    scripts = [dies_after(5)]
    router = await rig.router(*[await engine(rig, "Ollama 0.12.0", name, scripts=scripts) for name in "ab"])
    assert text_of(await router.events(temperature=0)) == ANSWER
    scripts.append(dies_after(5))
    assert "Ollama, which cannot go on" in (await router.events())[-1]["error"]["message"]


async def test_sglangs_slow_health_route_is_not_taken_for_a_slow_link(rig):
    async def slow(call):
        await asyncio.sleep(1)
        await call.reply({})

    fake = await engine(rig, "SGLang 0.5.9")
    fake.probes["/health"] = slow
    router = await rig.router(fake)
    await router.chat()
    assert "/health" not in {call.target for call in fake.probed}


async def test_what_llama_cpp_puts_in_its_last_chunk_stays_when_the_usage_is_hidden(rig):
    async def timed(call):
        *events, _, _ = call.events()
        last = call.chunk(usage={"completion_tokens": 12}, timings={"predicted_n": 12}, system_fingerprint="b1")
        await call.stream([*events, last, event("[DONE]"), b""])

    reply = await (await rig.router(await engine(rig, "llama.cpp b1", scripts=[timed]))).chat(stream=True)
    last = events_of(reply.text)[-2]
    assert (last["timings"], last["system_fingerprint"], "usage" in reply.text) == ({"predicted_n": 12}, "b1", False)
    assert last["choices"][0]["finish_reason"] == "stop"
