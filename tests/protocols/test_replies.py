import json
import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from router.protocols import replies
from router.protocols.chat import ChatReader
from router.protocols.messages import MessagesReader
from router.protocols.replies import EventKind, Usage
from router.protocols.responses import ResponsesReader
from tests.support.fake import event
from tests.support.fuzz import ROUNDS, mutate

TEXT = st.text(st.sampled_from('ab é"\\\n}:,'), max_size=4) | st.sampled_from(['","tool_calls":"', '"token_ids":[1]'])
DELTA = st.fixed_dictionaries({}, optional={"content": TEXT, "reasoning": st.sampled_from([None, "a"])})
CHOICE = st.fixed_dictionaries({"delta": DELTA}, optional={"token_ids": st.lists(st.integers(0, 999), max_size=2)})


def compact(value, escaped=False):
    return event(json.dumps(value, ensure_ascii=escaped, separators=(",", ":")))


@given(st.lists(CHOICE, max_size=12), st.booleans())
def test_the_shortcut_for_usual_events_reads_what_parsing_each_would(choices, escaped):
    def read(with_shortcut):
        reader, shown = ChatReader(hide_ids=True), []
        for one in (compact({"choices": [choice]}, escaped) for choice in choices):
            if not with_shortcut or (usual := reader.read_usual(one)) is None:
                usual = b"" if reader.read_event(one) is EventKind.HIDDEN else reader.event
            shown.append(usual)
        parts = [part.whole() for part in reader.transcript.parts]
        return shown, parts, reader.output_ids, reader.id_count, reader.unseen_ids, reader.events

    assert read(True) == read(False)
    assert not any(json.loads(one[6:])["choices"][0].get("token_ids") for one in read(True)[0] if one)


def test_ids_are_stripped_without_a_parse_of_every_event_but_never_over_two_events(monkeypatch):
    first, second = (compact({"choices": [{"text": word, "token_ids": [7, 8]}]}) for word in ("one", 'a "b"\n'))
    reader = ChatReader(hide_ids=True)
    reader.read_event(first)
    monkeypatch.setattr(replies, "data_of", None)
    assert reader.read_usual(second + second) is None
    assert reader.read_usual(second) == second.replace(b"[7,8]", b"null")
    assert (reader.transcript.text, reader.id_count) == ('onea "b"\n', 4)


@pytest.mark.parametrize(
    "usage",
    [
        {"input_tokens": 16, "cache_read_input_tokens": 9000, "cache_creation_input_tokens": 1000, "output_tokens": 5},
        {"input_tokens": 10_016, "input_tokens_details": {"cached_tokens": 9000}, "output_tokens": 5},
        {"prompt_tokens": 10_016, "prompt_tokens_details": {"cached_tokens": 9000}, "completion_tokens": 5},
    ],
)
def test_the_whole_prompt_is_counted_under_each_apis_names(usage):
    reader = MessagesReader()
    reader.read_whole(json.dumps({"usage": usage}).encode())
    assert reader.usage == Usage(10_016, 5, 9000)


def test_fuzzed_events_never_crash_their_readers():
    draw, tokens = random.Random(0), [b"null", b"[", b"]", b"{}", b'"', b"1", b"-", b"1e999", b",", b"\\ud800", b"\\"]
    samples = {
        ChatReader: {"choices": [{"delta": {"content": "a"}, "finish_reason": None, "token_ids": [1]}]},
        MessagesReader: {"type": "content_block_delta", "delta": {"type": "text_delta", "text": "a"}},
        ResponsesReader: {"type": "response.output_text.delta", "delta": "a", "response": {"usage": {}}},
    }
    texts = set()
    for _ in range(ROUNDS):
        kind = draw.choice(list(samples))
        reader, sample = kind(hide_ids=True), compact(samples[kind])
        for one in sample, mutate(sample, draw, tokens), sample:
            assert reader.read_usual(one) is not None or reader.read_event(one) in EventKind
        texts.add(reader.transcript.text)
    assert {"aa", "aaa"} < texts
