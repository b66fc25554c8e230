"""Streams of the Messages and Responses APIs go on elsewhere, as their official clients read them."""

import anthropic
import openai
import pytest

from tests.support.fake import ANSWER, PROMPT_TOKENS, WORDS, Call, dies_after, event
from tests.support.rig import CHAT, ask, events_of

PLACE = {"item_id": "msg_1", "output_index": 0, "content_index": 0}


def typed(events, how=Call.reset):
    async def script(call):
        await call.stream([event(one | {"sequence_number": at}, one["type"]) for at, one in enumerate(events)])
        await how(call)

    return script


def message_events(words, block="text"):
    message = {"id": "msg_1", "role": "assistant", "content": [], "usage": {"input_tokens": 7, "output_tokens": 0}}
    return [
        {"type": "message_start", "message": message},
        {"type": "content_block_start", "index": 0, "content_block": {"type": block, block: ""}},
        *({"type": "content_block_delta", "index": 0, "delta": {"type": f"{block}_delta", block: w}} for w in words),
    ]


def response_events(words):
    item = {"type": "message", "id": "msg_1", "role": "assistant", "content": [], "status": "in_progress"}
    return [
        {"type": "response.created", "response": {"id": "resp_1", "status": "in_progress", "output": []}},
        {"type": "response.output_item.added", "output_index": 0, "item": item},
        {"type": "response.content_part.added", **PLACE, "part": {"type": "output_text", "text": ""}},
        *({"type": "response.output_text.delta", **PLACE, "delta": word, "logprobs": []} for word in words),
    ]


@pytest.mark.parametrize("again", [[], [dies_after(3)], [dies_after(10)], [dies_after(11)]])
@pytest.mark.parametrize(("limit", "reason"), [(99, "end_turn"), (6, "max_tokens"), (4, "max_tokens")])
async def test_a_message_goes_on_as_one(rig, again, limit, reason):
    router = await rig.pair(typed(message_events(WORDS[:4])), *again)
    client = anthropic.AsyncAnthropic(base_url=router.url, api_key="unused", max_retries=0)
    system = [{"type": "text", "text": "Be kind"}]
    async with client.messages.stream(**ask(max_tokens=limit, system=system, stop_sequences=["x"])) as stream:
        message = await stream.get_final_message()
    assert (message.id, message.stop_reason) == ("msg_1", reason)
    assert [block.text for block in message.content] == ["".join(WORDS[:limit])]
    assert message.usage.output_tokens == min(limit, 12)
    if limit > 4 and not again:
        [chat] = [call.body for call in rig.calls if call.target == CHAT]
        assert (chat["messages"][0], chat["stop"]) == ({"role": "system", "content": "Be kind"}, ["x"])
        assert message.usage.input_tokens == PROMPT_TOKENS


@pytest.mark.parametrize("again", [[], [dies_after(3)]])
async def test_a_response_goes_on_as_one(rig, again):
    router = await rig.pair(typed(response_events(WORDS[:4])), *again)
    client = openai.AsyncOpenAI(base_url=f"{router.url}/v1", api_key="unused", max_retries=0)
    async with client.responses.stream(model="m", input="Hello") as stream:
        events = [one async for one in stream]
        response = await stream.get_final_response()
    assert "".join(one.delta for one in events if one.type == "response.output_text.delta") == ANSWER
    assert [one.sequence_number for one in events] == list(range(len(events)))
    assert (response.id, response.output_text, response.usage.total_tokens) == ("resp_1", ANSWER, PROMPT_TOKENS + 12)


IMAGE = [{"role": "user", "content": [{"type": "image", "source": {}}]}]


@pytest.mark.parametrize(
    ("path", "events", "fields"),
    [
        ("/v1/messages", message_events(WORDS[:4], "thinking"), ask()),
        ("/v1/messages", message_events(WORDS[:4]), ask(tools=[{"name": "f"}])),
        ("/v1/messages", message_events(WORDS[:4]), ask(messages=IMAGE)),
        ("/v1/responses", response_events(WORDS[:4]), {"input": "Hi", "previous_response_id": "resp_0"}),
        ("/v1/responses", response_events(WORDS[:4]), {"input": "Hi", "text": {"format": {"type": "json_object"}}}),
    ],
)
async def test_what_a_chat_cannot_carry_ends_in_an_error(rig, path, events, fields):
    reply = await (await rig.pair(typed(events))).post(path, json=fields | {"stream": True})
    assert (events_of(reply.text)[-1]["type"], len(rig.calls)) == ("error", 1)


async def test_an_error_from_the_backend_that_took_over_is_retold(rig):
    async def fails(call):
        await call.stream([event({"error": {"message": "no memory"}}), event("[DONE]"), b""])

    router = await rig.pair(typed(message_events(WORDS[:4])), fails)
    last = events_of((await router.post("/v1/messages", json=ask(stream=True))).text)[-1]
    assert (last["type"], "no memory" in last["error"]["message"]) == ("error", True)
