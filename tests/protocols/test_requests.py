import base64
import gzip
import json
import random

import httpx
import pytest
from hypothesis import given
from hypothesis import strategies as st

from router.config.schema import Limits
from router.protocols import truncation
from router.protocols.bodies import parse_object, parse_request
from router.protocols.compression import inflate
from router.protocols.endpoints import CHAT, ENDPOINTS, MESSAGES, RESPONSES
from router.protocols.errors import ApiError
from router.protocols.multipart import read_form
from router.protocols.requests import InferenceRequest
from tests.support.fuzz import ROUNDS, mutate

DATA = base64.b64encode(random.Random(0).randbytes(300_000)).decode()
JSON_TOKENS = [b"null", b"[", b"]", b"{}", b'"', b"1", b"-", b"1e999", b",", b"\\ud800", b"NaN", b"\\"]


def read(endpoint=CHAT, **fields):
    return InferenceRequest.read(endpoint, json.dumps(fields).encode(), {}, Limits())


def user(*content):
    return [{"role": "user", "content": list(content)}]


def cache_key(endpoint=CHAT, **fields):
    prompt = read(endpoint, **fields).prompt
    return prompt.salt, b"".join(prompt.segments)


@pytest.mark.parametrize("copies", [1, 4])
@pytest.mark.parametrize(
    "part",
    [
        {"type": "image_url", "image_url": {"url": f"data:image/png;base64,{DATA}"}},
        {"type": "image_url", "image_url": {"url": "https://example.com/a.png"}},
        {"type": "image", "source": {"type": "base64", "media_type": "image/png", "data": DATA}},
        {"type": "tool_result", "content": [{"type": "image", "source": {"type": "base64", "data": DATA}}]},
        {"type": "document", "source": {"type": "base64", "data": DATA}},
        {"type": "input_audio", "input_audio": {"data": DATA, "format": "wav"}},
        {"type": "input_image", "image_url": f"data:image/png;base64,{DATA}"},
        {"type": "file", "file": {"file_data": f"data:application/pdf;base64,{DATA}"}},
    ],
    ids=lambda part: part["type"],
)
def test_media_cost_hundreds_of_tokens_however_many_bytes_they_have(part, copies):
    request = read(MESSAGES, messages=user(*[part] * copies))
    assert (100 < request.prompt_tokens / copies < 700, request.has_media) == (True, True)


def test_what_the_engine_never_sees_does_not_change_the_cache_key():
    def agent_turn(billing, **marks):
        system = [{"type": "text", "text": f"x-anthropic-billing-header: {billing}"}, {"type": "text", "text": "Code."}]
        tools = [{"name": "f", "input_schema": {}, **marks}]
        messages = user({"type": "text", "text": "Hi", **marks})
        return cache_key(MESSAGES, system=system, tools=tools, messages=messages, metadata={"user_id": billing})

    assert agent_turn("1") == agent_turn("22", cache_control={"type": "ephemeral"})
    assert cache_key(messages=user({"type": "text", "text": "Hi"})) == cache_key(
        messages=[{"content": "Hi", "role": "user"}], temperature=1
    )
    assert cache_key(RESPONSES, input=[{"role": "user", "content": "Hi", "id": "1"}]) == cache_key(
        RESPONSES, input=[{"role": "user", "content": "Hi", "id": "2"}]
    )


def test_what_the_engine_does_see_changes_it():
    call = {"role": "assistant", "tool_calls": [{"function": {"name": "f", "arguments": "{}"}}]}
    images = [user({"type": "image_url", "image_url": {"url": f"data:;base64,{DATA[at:]}"}}) for at in (0, 4)]
    variants = [
        {},
        {"cache_salt": "s"},
        {"chat_template_kwargs": {"enable_thinking": False}},
        {"tools": [{"function": {"name": "f"}}]},
        {"messages": [{"role": "system", "content": "Hi"}]},
        {"messages": [{"role": "user", "content": "x-anthropic-billing-header: 1"}]},
        {"messages": [call]},
        *({"messages": one} for one in images),
    ]
    assert len({cache_key(**{"messages": user("Hi")} | fields) for fields in variants}) == len(variants)


@pytest.mark.parametrize("unit", ["word ", '"', "\\", '\\"', "中", "😀", "a\n😀"])
@pytest.mark.parametrize("ascii_only", [True, False])
def test_a_huge_request_is_read_by_its_ends_and_sized_whole(unit, ascii_only):
    for pad in range(4):
        text = "first" + "x" * pad + unit * 600_000 + "last"
        image = "data:image/png;base64," + "A" * 900_000
        body = json.dumps({"prompt": text, "image": image, "max_tokens": 7}, ensure_ascii=ascii_only).encode()
        fields, missing_bytes = parse_request(body, Limits())
        assert (fields["prompt"][:1000], fields["prompt"][-99:], fields["max_tokens"]) == (text[:1000], text[-99:], 7)
        assert missing_bytes == pytest.approx(len(body) - len(image) - 133_000, abs=1000)


def test_fuzzed_bodies_are_refused_or_passed_on_as_json():
    draw, accepted = random.Random(0), 0
    body = b'{"model":"m","stream":true,"n":1,"max_tokens":5,"prompt":[[1]],"stream_options":{},"tools":[{"name":"f"}],'
    body += b'"messages":[{"role":"user","content":[{"type":"image","source":{"data":"a"}},{"type":"tool_use"}]}]}'
    for _ in range(ROUNDS):
        try:
            endpoint = draw.choice(list(ENDPOINTS.values()))
            request = InferenceRequest.read(endpoint, mutate(body, draw, JSON_TOKENS), {}, Limits())
        except ApiError:
            continue
        for model in "m", "other":
            sent = b"".join(request.body_for(model, {"return_token_ids": True}))
            assert parse_object(sent, Limits())["model"] == model
        accepted += 1
    assert accepted > ROUNDS / 20


def encoded_form(fields, file):
    request = httpx.Request("POST", "http://localhost", data=fields, files={"file": ("a.wav", file)})
    return request.headers["content-type"].encode(), request.read()


@given(st.dictionaries(st.sampled_from(["model", "stream", "prompt"]), st.text(max_size=9)), st.binary())
def test_a_form_is_read_as_it_was_written_and_can_get_another_model(fields, file):
    content_type, body = encoded_form(fields, file + b'\r\ncontent-disposition: form-data; name="model"\r\n\r\nx')
    edited = read_form(content_type, body).with_field(body, b"model", b"new")
    found = {name.decode(): edited[place] for name, place in read_form(content_type, edited).places.items()}
    assert found.pop("file").startswith(file)
    assert found == {name: value.encode() for name, value in (fields | {"model": "new"}).items()}


def test_fuzzed_forms_are_refused_or_read_within_their_bounds():
    draw, accepted = random.Random(0), 0
    content_type, body = encoded_form({"model": "m"}, b"sound")
    boundary = content_type.partition(b"=")[2]
    body, content_type = body.replace(boundary, b"x"), content_type.replace(boundary, b"x")
    for _ in range(ROUNDS):
        try:
            form = read_form(content_type, data := mutate(body, draw, [b"\r\n", b"--x", b"--", b'"', b"\r\n\r\n"]))
        except ApiError:
            continue
        assert all(0 <= place.start <= place.stop <= len(data) for place in form.places.values())
        assert not any(b"\r\n--x" in data[place] for place in form.places.values())
        accepted += 1
    assert ROUNDS / 20 < accepted < ROUNDS


def test_fuzzed_texts_are_as_valid_after_truncation_as_before_and_keep_all_but_the_middles(monkeypatch):
    for name, size in ("_HEAD_BYTES", 16), ("_TAIL_BYTES", 14), ("_SLICE_BYTES", 7):
        monkeypatch.setattr(truncation, name, size)
    draw, shortened = random.Random(0), 0
    body = json.dumps({"a": ['x"\\é😀' * 6, 1, {"b": "\\" * 30}], "c": "y"}).encode()
    for _ in range(ROUNDS):
        data = mutate(body, draw, JSON_TOKENS)
        short, _ = truncation.truncate_long_strings(data, 1000)
        try:
            whole = json.loads(data)
        except ValueError:
            continue
        assert outline_of(json.loads(short)) == outline_of(whole), data
        shortened += len(short) < len(data)
    assert shortened > ROUNDS / 20


def outline_of(value):
    if isinstance(value, dict | list):
        return [outline_of(one) for one in (value.values() if isinstance(value, dict) else value)]
    return type(value)


@given(st.lists(st.binary(max_size=40) | st.just(bytes(3_000_000)), min_size=1, max_size=3), st.integers(0, 40))
def test_gzip_members_are_joined_and_a_cut_one_is_refused(members, missing):
    body = b"".join(map(gzip.compress, members))
    assert inflate(body, b"gzip", 10**7, lambda size: True) == b"".join(members)
    with pytest.raises(ApiError, match="cut short"):
        inflate(body[: -1 - missing % 19], b"gzip", 10**7, lambda size: True)
