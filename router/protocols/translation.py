"""A Messages or Responses request as the chat that an engine makes of it. Only a chat can be resumed midway."""

import json
from collections.abc import Iterator, Mapping
from typing import Any

from router.protocols.prompts import is_billing_header

Fields = dict[str, Any]

_SAME_NAME = [
    "temperature",
    "top_p",
    "top_k",
    "min_p",
    "seed",
    "stop",
    "stop_token_ids",
    "ignore_eos",
    "presence_penalty",
    "frequency_penalty",
    "repetition_penalty",
    "logit_bias",
    "cache_salt",
    "chat_template_kwargs",
    "parallel_tool_calls",
    "priority",
    "structured_outputs",
    "include_reasoning",
]
_NO_EFFECT_ON_THE_ANSWER = [
    "model",
    "stream",
    "stream_options",
    "metadata",
    "user",
    "store",
    "service_tier",
    "truncation",
    "include",
    "prompt_cache_key",
    "session_id",
    "safety_identifier",
    "context_management",
]


class Untranslatable(Exception):
    """Its message says what a chat cannot carry."""


def messages_as_chat(request: Fields) -> Fields:
    rest, chat = _common_fields(request, {"max_tokens": "max_tokens", "stop_sequences": "stop"})
    try:
        chat["messages"] = _system(rest.pop("system", "")) + [
            turn for message in rest.pop("messages") for turn in _anthropic_turns(message)
        ]
        if tools := rest.pop("tools", None):
            chat["tools"] = [_function(tool | {"parameters": tool["input_schema"]}) for tool in tools]
        if choice := rest.pop("tool_choice", None):
            named = {"type": "function", "function": {"name": choice.get("name")}}
            chat["tool_choice"] = {"any": "required", "tool": named}.get(choice["type"], choice["type"])
            chat["parallel_tool_calls"] = not choice.get("disable_parallel_tool_use")
        config, thinking = rest.pop("output_config", {}), rest.pop("thinking", {})
        if schema := (config.get("format") or {}).get("schema"):
            chat["response_format"] = {"type": "json_schema", "json_schema": {"name": "json_schema", "schema": schema}}
        if effort := "none" if thinking.get("type") == "disabled" else config.get("effort"):
            chat["reasoning_effort"] = effort
        if thinking.get("type") == "enabled":
            chat["thinking_token_budget"] = thinking["budget_tokens"]
    except (LookupError, TypeError, AttributeError) as error:
        raise Untranslatable("the request has more than text and function calls") from error
    return _checked(chat, rest)


def responses_as_chat(request: Fields) -> Fields:
    rest, chat = _common_fields(request, {"max_output_tokens": "max_tokens"})
    try:
        items = rest.pop("input")
        items = [{"role": "user", "content": items}] if isinstance(items, str) else items
        if items[-1].get("status") in ("in_progress", "incomplete"):
            raise Untranslatable("the request itself continues an answer")
        chat["messages"] = _system(rest.pop("instructions", "")) + [t for item in items for t in _response_turns(item)]
        if tools := rest.pop("tools", None):
            chat["tools"] = [_function(tool) for tool in tools if tool["type"] == "function"]
        if (choice := rest.pop("tool_choice", None)) and tools:
            named = not isinstance(choice, str)
            chat["tool_choice"] = {"type": "function", "function": {"name": choice["name"]}} if named else choice
        if (shape := rest.pop("text", {}).get("format") or {}).get("type", "text") != "text":
            schema = {name: value for name, value in shape.items() if name != "type"}
            chat["response_format"] = {"type": shape["type"]} | ({"json_schema": schema} if schema else {})
        if effort := rest.pop("reasoning", {}).get("effort"):
            chat["reasoning_effort"] = effort
    except (LookupError, TypeError, AttributeError) as error:
        raise Untranslatable("the request has more than text and function calls") from error
    return _checked(chat, rest)


def _common_fields(request: Fields, renamed: Mapping[str, str]) -> tuple[Fields, Fields]:
    """Gives the fields that are left, and the chat so far."""
    rest = {name: value for name, value in request.items() if value not in (None, [])}
    return rest, {renamed.get(name, name): rest.pop(name) for name in (*_SAME_NAME, *renamed) if name in rest}


def _checked(chat: Fields, rest: Fields) -> Fields:
    if lost := [name for name, value in rest.items() if value and name not in _NO_EFFECT_ON_THE_ANSWER]:
        raise Untranslatable(f"the request has `{lost[0][:50]}`")
    return chat | {"stream": True}


def _system(system: Any) -> list[Fields]:
    texts = [system] if isinstance(system, str) else [block["text"] for block in system]
    text = "".join(text for text in texts if not is_billing_header(text))
    return [{"role": "system", "content": text}] if text else []


def _function(tool: Fields) -> Fields:
    named = "name", "description", "parameters", "strict"
    return {"type": "function", "function": {name: tool[name] for name in named if name in tool}}


def _content(parts: Any) -> Any:
    """Raises a LookupError or a TypeError for anything but text."""
    if isinstance(parts, str):
        return parts
    return parts[0]["text"] if len(parts) == 1 else [{"type": "text", "text": part["text"]} for part in parts]


def _call(call_id: str, name: str, arguments: str) -> Fields:
    return {"id": call_id, "type": "function", "function": {"name": name, "arguments": arguments}}


def _anthropic_turns(message: Fields) -> Iterator[Fields]:
    """Each result of a tool becomes a message of its own, before the rest."""
    if message["role"] == "system":
        yield from _system(message["content"])
        return
    blocks = message["content"]
    turn: Fields = {"role": message["role"]}
    texts = []
    for block in [{"type": "text", "text": blocks}] if isinstance(blocks, str) else blocks:
        if block["type"] == "tool_result":
            result = block.get("content") or ""
            result = result if isinstance(result, str) else "\n".join(part["text"] for part in result)
            yield {"role": "tool", "tool_call_id": block["tool_use_id"], "content": result}
        elif block["type"] == "tool_use":
            turn.setdefault("tool_calls", []).append(_call(block["id"], block["name"], json.dumps(block["input"])))
        elif block["type"] == "thinking":
            turn["reasoning"] = turn.get("reasoning", "") + block["thinking"]
        elif block["type"] != "redacted_thinking" and block["text"]:
            texts.append(block)
    if texts:
        turn["content"] = _content(texts)
    if len(turn) > 1:
        yield turn


def _response_turns(item: Fields) -> Iterator[Fields]:
    match item.get("type", "message"):
        case "message":
            yield {"role": item["role"], "content": _content(item["content"])}
        case "function_call":
            yield {"role": "assistant", "tool_calls": [_call(item["call_id"], item["name"], item["arguments"])]}
        case "function_call_output":
            yield {"role": "tool", "tool_call_id": item["call_id"], "content": _content(item["output"])}
        case "reasoning":
            pass
        case other:
            raise Untranslatable(f"the request has an input of type {str(other)[:50]}")
