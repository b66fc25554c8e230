"""A stand-in for vLLM with a toy model, which has the traps that make resuming an answer hard.

Tokens can end inside a character, text lags behind ids while a stop string or a marker may be coming, a tool call cut
in two comes back as content, a grammar starts afresh, and the chat template ignores `continue_final_message`.
"""

import json
import random
import re

from tests.support.fake import Fake, event, replies

PROMPT = "<system>SECRET</system><answer>"
END = b"<end>"
CALL = '<tool_call>|{"name": "|look|", "arguments": |{"at|": "|%s|"}|}|</tool_call>'
_SPLIT = {"😀": "😀".encode()[:2] + b"|" + "😀".encode()[2:]}


def script(text):
    """The tokens of an answer, written with bars between them."""
    return [*text.encode().replace("😀".encode(), _SPLIT["😀"]).split(b"|"), END]


class Model:
    """Answers with the first of its scripts at temperature 0, and otherwise with any."""

    def __init__(self, *answers, seed=0):
        self.scripts, self.draw = [script(one) for one in answers], random.Random(seed)
        known = {token for one in self.scripts for token in one} | {b"<think>", b"</think>"}
        self.vocabulary = [bytes([byte]) for byte in range(256)] + sorted(known)

    def encode(self, text):
        data, ids = text.encode(), []
        while data:
            token = max((one for one in self.vocabulary if data.startswith(one)), key=len)
            ids.append(self.vocabulary.index(token))
            data = data[len(token) :]
        return ids

    def raw(self, ids):
        return b"".join(self.vocabulary[one] for one in ids)

    def generate(self, begun, greedy):
        """The ids that follow the bytes `begun`."""
        fitting = [one for one in self.scripts if b"".join(one).startswith(begun)]
        assert fitting, begun
        ids, at = [], 0
        for token in fitting[0] if greedy else self.draw.choice(fitting):
            if at >= len(begun):
                ids.append(self.vocabulary.index(token))
            elif at + len(token) > len(begun):
                ids += token[len(begun) - at :]
            at += len(token)
        return ids


def parse(text, in_reasoning, final):
    """As a list of (channel, text), without what may yet turn out to be a marker."""
    parts = []
    if not final:
        text = re.sub(r"<[/a-z_]*\Z", "", text)
    if in_reasoning or text.startswith("<think>"):
        reasoning, _, text = text.removeprefix("<think>").partition("</think>")
        parts.append(("reasoning", reasoning))
    content, *calls = text.split("<tool_call>")
    parts.append(("content", content))
    for call in calls:
        if found := re.match(r'\{"name": "(\w+)", "arguments": ([^}]*\}?)', call):
            parts.append((found[1], found[2]))
    return parts


class ToyVllm(Fake):
    """`cuts` holds, for each of the next streams, after how many events it breaks and how. Servers may share it."""

    def __init__(self, name, model, cuts, tokens_per_event=1, tokenizes=True):
        super().__init__(name, models=[{"id": "m", "owned_by": "vllm", "max_model_len": 4096}])
        self.model, self.cuts, self.tokens_per_event = model, cuts, tokens_per_event
        self.accepts_ids, self.default = True, self._answer
        self.probes["/version"] = replies(200, {"version": "0.32.0"})
        for path in "/v1/chat/completions/derender", "/tokenize", "/detokenize":
            self.probes[path] = self._convert if tokenizes and "token" in path else replies(404)

    async def _convert(self, call):
        if "tokens" in call.body:
            await call.reply({"prompt": self.model.raw(call.body["tokens"]).decode(errors="replace")})
        else:
            await call.reply({"tokens": self.model.encode(call.body.get("prompt", PROMPT))})

    async def _answer(self, call):
        body, model = call.body, self.model
        given = (body.get("kv_transfer_params") or {}).get("prompt_token_ids") if self.accepts_ids else None
        prompt = body["prompt"] if isinstance(body.get("prompt"), list) else given or model.encode(PROMPT)
        if not body.get("stream"):
            first = model.generate(b"", greedy=True)[:1]
            await call.reply({"input_messages": [{"tokens": prompt}], "choices": [{"token_ids": first}]})
            return
        steps = list(self._steps(body, prompt))
        kind = {"/v1/messages": _messages, "/v1/responses": _responses}.get(call.target, _chat)
        events, abort = kind(self.name, body, prompt, steps)
        count, how = self.cuts.pop(0) if self.cuts else (len(events), None)
        if how == "abort" and count < len(events) - len(abort):
            await call.stream([*events[:count], *abort, b""])
        else:
            await call.stream(events[:count] if how == "reset" else [*events, b""])
            await (call.reset() if how == "reset" else call.writer.drain())

    def _steps(self, body, prompt):
        """Each is the ids of one event, what it adds to which parts, and how the answer ends if it does."""
        model, stops = self.model, body.get("stop") or body.get("stop_sequences") or []
        begun = model.raw(prompt)[len(PROMPT) :]
        known = begun.decode(errors="ignore")
        restarts = body.get("response_format") and known.rpartition("</think>")[2] and "</think>" in known
        ids = model.generate(b"" if restarts else begun, body.get("temperature") == 0)
        ids = ids[: body.get("max_tokens") or body.get("max_output_tokens")]
        leak = PROMPT if known.encode() != begun else ""
        in_reasoning, before, start = "<think>" in known and "</think>" not in known, [], 0
        for count in range(1, len(ids) + 1):
            texts = (model.raw(ids[:n]).removesuffix(END).decode(errors="replace") for n in range(count, -1, -1))
            text = leak + next(one for one in texts if not one.endswith("\ufffd"))
            stop = next((one for one in stops if one in text), None)
            ended = stop or count == len(ids)
            if not ended and count % self.tokens_per_event:
                continue
            shown = text.partition(stop)[0] if stop else text
            held = max((len(one) - 1 for one in stops), default=0) * (not ended)
            parts = parse(shown[: max(len(shown) - held, 0)], in_reasoning, ended)
            old = {at: len(said) for at, (_, said) in enumerate(before)}
            added = [(at, name, said[old.get(at, 0) :], at not in old) for at, (name, said) in enumerate(parts)]
            added = [one for one in added if one[2] or (one[3] and one[1] not in ("content", "reasoning"))]
            natural = "tool_calls" if parts[-1][0] != "content" else "stop"
            reason = natural if stop or model.vocabulary[ids[count - 1]] == END else "length"
            yield ids[start:count], added, (reason, stop, count) if ended else None
            before, start = parts if len(parts) >= len(before) else before, count
            if ended:
                return


def _compact(value, name=None):
    return event(json.dumps(value, ensure_ascii=False, separators=(",", ":")), name)


def _chat(server, body, prompt, steps):
    def chunk(delta, ids=None, **ending):
        said = {"delta": delta} if "messages" in body else {"text": delta.get("content", "")}
        choice = {"index": 0, **said, "finish_reason": None, **ending, "token_ids": ids if with_ids else None}
        return identity | {"choices": [choice]}

    with_ids, identity, calls = body.get("return_token_ids"), {"id": f"id-{server}", "model": "m"}, []
    chunks = [chunk({"role": "assistant", "content": ""}) | {"prompt_token_ids": prompt if with_ids else None}]
    for ids, added, ending in steps:
        delta = {name: text for _, name, text, _ in added if name in ("content", "reasoning")}
        for at, name, text, is_new in (one for one in added if one[1] not in delta):
            calls += [at] * is_new
            opening = {"id": f"call-{server}-{at}", "type": "function", "function": {"name": name, "arguments": text}}
            call = opening if is_new else {"function": {"arguments": text}}
            delta.setdefault("tool_calls", []).append({"index": calls.index(at), **call})
        if ending or delta or with_ids:
            chunks.append(chunk(delta, ids, **{"finish_reason": ending[0], "stop_reason": ending[1]} if ending else {}))
    if (body.get("stream_options") or {}).get("include_usage"):
        usage = {"prompt_tokens": len(prompt), "completion_tokens": ending[2], "total_tokens": len(prompt) + ending[2]}
        chunks.append(identity | {"choices": [], "usage": usage, "system_fingerprint": "toy"})
    else:
        chunks[-1]["system_fingerprint"] = "toy"
    done = event("[DONE]")
    return [*map(_compact, chunks), done], [_compact(chunk({}, [], finish_reason="abort")), done, b": \n\n"]


def _blocks(steps):
    """Each part's name and the texts of its events."""
    blocks = {}
    for _, added, _ in steps:
        for at, name, text, _ in added:
            blocks.setdefault(at, (name, []))[1].append(text)
    return list(blocks.values())


def _typed(events):
    return [_compact(one, one["type"]) for one in events]


def _messages(server, body, prompt, steps):
    (reason, stop, tokens), usage = steps[-1][2], {"input_tokens": len(prompt), "output_tokens": 0}
    events = [{"type": "message_start", "message": {"id": server, "role": "assistant", "content": [], "usage": usage}}]
    for index, (name, texts) in enumerate(_blocks(steps)):
        field = {"reasoning": "thinking", "content": "text"}.get(name)
        block = (
            {"type": field, field: ""}
            if field
            else {"type": "tool_use", "id": f"call{index}", "name": name, "input": {}}
        )
        events.append({"type": "content_block_start", "index": index, "content_block": block})
        for text in filter(None, texts):
            delta = {"type": f"{field or 'input_json'}_delta", field or "partial_json": text}
            events.append({"type": "content_block_delta", "index": index, "delta": delta})
        events.append({"type": "content_block_stop", "index": index})
    reason = "stop_sequence" if stop else {"stop": "end_turn", "length": "max_tokens"}.get(reason, "tool_use")
    ending = {"type": "message_delta", "usage": usage | {"output_tokens": tokens}}
    last = {"type": "message_stop"}
    whole = [*events, ending | {"delta": {"stop_reason": reason, "stop_sequence": stop}}, last]
    return _typed(whole), _typed([events[-1], ending | {"delta": {"stop_reason": None}}, last])


def _responses(server, body, prompt, steps):
    (reason, _, tokens), response, items = steps[-1][2], {"id": f"resp_{server}", "output": []}, []
    events = [{"type": "response.created", "response": response | {"status": "in_progress"}}]
    for index, (name, texts) in enumerate(_blocks(steps)):
        place, whole = {"output_index": index, "item_id": f"{server}{index}"}, "".join(texts)
        kinds = {"reasoning": ("reasoning", "reasoning_text"), "content": ("message", "output_text")}
        kind, delta = kinds.get(name, ("function_call", "function_call_arguments"))
        item = {"type": kind, "id": place["item_id"]}
        item |= {"content": []} if name in kinds else {"name": name, "call_id": f"call{index}", "arguments": ""}
        events.append({"type": "response.output_item.added", "output_index": index, "item": item})
        place |= {"content_index": 0} if name in kinds else {}
        if kind == "message":
            events.append({"type": "response.content_part.added", **place, "part": {"type": delta, "text": ""}})
        events += [{"type": f"response.{delta}.delta", **place, "delta": t, "logprobs": []} for t in texts if t]
        items.append(item | ({"content": [{"type": delta, "text": whole}]} if name in kinds else {"arguments": whole}))
        events.append({"type": "response.output_item.done", "output_index": index, "item": items[-1]})
    usage = {"input_tokens": len(prompt), "output_tokens": tokens, "total_tokens": len(prompt) + tokens}
    final = response | {"status": "incomplete" if reason == "length" else "completed", "output": items, "usage": usage}
    numbered = [one | {"sequence_number": at} for at, one in enumerate([*events, {"type": "response.completed"}])]
    numbered[-1]["response"] = final
    return _typed(numbered), _typed([events[-1], numbered[-1] | {"response": final | {"status": "cancelled"}}])
