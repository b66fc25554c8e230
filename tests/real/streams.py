"""The kinds of stream that coding agents ask for, and a way to cut several at once."""

import asyncio

from router.tools.demo import vllm
from tests.support.clients import Clients

NO_THINKING = {"chat_template_kwargs": {"enable_thinking": False}}
# A grammar with one long path makes a small model's answer long enough to cut.
SENTENCE = "the quick brown fox jumps over the lazy dog and then runs all the way back home through the dark wood"
OBJECT = {
    "type": "object",
    "properties": {"text": {"enum": [f"{SENTENCE}, {SENTENCE}"]}},
    "required": ["text"],
    "additionalProperties": False,
}
TOOL = {"name": "say", "strict": True, "parameters": OBJECT}
KINDS = {
    "plain": {"question": "Tell me about the moon.", "max_tokens": 90, **NO_THINKING},
    "reasoning": {
        "question": "Tell me about the moon.",
        "max_tokens": 90,
        "chat_template_kwargs": {"enable_thinking": True},
    },
    "tool call": {"tools": [TOOL], "tool_choice": "required", "max_tokens": 110, **NO_THINKING},
    "schema": {"schema": OBJECT, "max_tokens": 110, **NO_THINKING},
}
APIS = Clients.chat, Clients.message, Clients.response


async def answers(url, requests, on_event=lambda request, count: None):
    """Of all the (api, fields) at once."""

    def ask(number, api, fields):
        return api(Clients(url, vllm.MODEL, lambda count: on_event(number, count)), **fields)

    return await asyncio.gather(*(ask(number, *request) for number, request in enumerate(requests)))


async def answers_across_a_signal(rig, victim, survivor, number, requests, events=6):
    """All begin on `victim`, which gets the signal once each of them has had that many events."""
    backends = {"name": "victim", "url": victim.url}, {"name": "survivor", "url": survivor.url}
    router, under_way = await rig.router(*backends, policy="round-robin"), set()
    router.app.pool.set_overrides(drained=["survivor"], removed=[])

    def on_event(request, count):
        if count == events:
            under_way.add(request)
            if len(under_way) == len(requests):
                router.app.pool.set_overrides(drained=[], removed=[])
                victim.process.send_signal(number)

    found = await answers(router.url, requests, on_event)
    victim.kill()
    assert router.app.proxy.shared.counters["continuations"] == len(requests)
    return found
