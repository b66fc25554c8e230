"""One streamed answer through an official client, reduced to what must not depend on which backends gave it."""

import json
from typing import NamedTuple

import anthropic
import openai


class Answer(NamedTuple):
    reasoning: str
    text: str
    calls: list
    ending: object
    prompt_tokens: int
    output_tokens: int


class Clients:
    """Each method takes the same request, and calls `on_event` with the number of events so far."""

    def __init__(self, url, model="m", on_event=lambda count: None):
        self.openai = openai.AsyncOpenAI(base_url=f"{url}/v1", api_key="unused", max_retries=0)
        self.anthropic = anthropic.AsyncAnthropic(base_url=url, api_key="unused", max_retries=0)
        self.model, self.on_event = model, on_event

    async def _all(self, stream):
        events = []
        async for one in stream:
            events.append(one)
            self.on_event(len(events))
        return events

    async def chat(self, question="Hi", tools=None, schema=None, history=(), **fields):
        if tools:
            fields["tools"] = [{"type": "function", "function": tool} for tool in tools]
        if schema:
            fields["response_format"] = {"type": "json_schema", "json_schema": {"name": "s", "schema": schema}}
        messages, usage = [*history, {"role": "user", "content": question}], {"include_usage": True}
        create = self.openai.chat.completions.create
        chunks = await self._all(
            await create(model=self.model, messages=messages, stream=True, stream_options=usage, extra_body=fields)
        )
        choices, calls = [choice for chunk in chunks for choice in chunk.choices], {}
        assert len({chunk.id for chunk in chunks}) == 1
        assert not any(
            getattr(one, name, None) for one in chunks + choices for name in ("token_ids", "prompt_token_ids")
        )
        for call in (call for choice in choices for call in choice.delta.tool_calls or ()):
            assert bool(call.id) == (call.index not in calls)
            name, arguments = calls.get(call.index, ("", ""))
            calls[call.index] = name + (call.function.name or ""), arguments + (call.function.arguments or "")
        [ending] = [(one.finish_reason, getattr(one, "stop_reason", None)) for one in choices if one.finish_reason]
        names = "reasoning", "reasoning_content", "content"
        reasoning, more, text = ("".join(getattr(one.delta, name, "") or "" for one in choices) for name in names)
        usage = chunks[-1].usage
        return Answer(
            reasoning + more, text, list(calls.values()), ending, usage.prompt_tokens, usage.completion_tokens
        )

    async def completion(self, question="Hi", max_tokens=99, **fields):
        usage, create = {"include_usage": True}, self.openai.completions.create
        fields |= {"max_tokens": max_tokens, "stream_options": usage}
        *chunks, last = await self._all(await create(model=self.model, prompt=question, stream=True, extra_body=fields))
        text, ending = "".join(one.choices[0].text for one in chunks), chunks[-1].choices[0].finish_reason
        return Answer("", text, [], ending, last.usage.prompt_tokens, last.usage.completion_tokens)

    async def message(self, question="Hi", tools=None, schema=None, max_tokens=99, stop=None, **fields):
        if tools:
            fields["tools"] = [{"input_schema": tool.get("parameters", {})} | tool for tool in tools]
        if fields.get("tool_choice"):
            fields["tool_choice"] = {"type": "any"}
        if schema:
            fields["output_config"] = {"format": {"type": "json_schema", "schema": schema}}
        fields |= {"stop_sequences": stop} if stop else {}
        messages = [{"role": "user", "content": question}]
        opening = self.anthropic.messages.stream(
            model=self.model, messages=messages, max_tokens=max_tokens, extra_body=fields
        )
        async with opening as stream:
            await self._all(one async for one in stream if one.type.startswith(("content_block", "message")))
            final = await stream.get_final_message()
        texts = ("".join(getattr(block, name, "") for block in final.content) for name in ("thinking", "text"))
        calls = [(block.name, json.dumps(block.input)) for block in final.content if block.type == "tool_use"]
        usage = final.usage
        prompt = usage.input_tokens + (usage.cache_read_input_tokens or 0) + (usage.cache_creation_input_tokens or 0)
        return Answer(*texts, calls, (final.stop_reason, final.stop_sequence), prompt, usage.output_tokens)

    async def response(self, question="Hi", tools=None, schema=None, max_tokens=99, **fields):
        if tools:
            fields["tools"] = [{"type": "function", **tool} for tool in tools]
        if schema:
            fields["text"] = {"format": {"type": "json_schema", "name": "s", "schema": schema}}
        opening = self.openai.responses.stream(
            model=self.model, input=question, max_output_tokens=max_tokens, extra_body=fields
        )
        async with opening as stream:
            events = await self._all(stream)
            final = await stream.get_final_response()
        assert [one.sequence_number for one in events] == list(range(len(events)))
        assert "".join(one.delta for one in events if one.type == "response.output_text.delta") == final.output_text
        reasoning = "".join(part.text for item in final.output if item.type == "reasoning" for part in item.content)
        calls = [(item.name, item.arguments) for item in final.output if item.type == "function_call"]
        usage = final.usage
        return Answer(reasoning, final.output_text, calls, final.status, usage.input_tokens, usage.output_tokens)
