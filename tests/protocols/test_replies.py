import json

from hypothesis import given
from hypothesis import strategies as st

from router.protocols.replies import CompletionReader
from tests.support.fake import event

TEXT = st.text(st.sampled_from('ab é"\\\n}:,'), max_size=4) | st.just('","tool_calls":"')
DELTA = st.fixed_dictionaries({"content": TEXT}, optional={"reasoning": st.sampled_from([None, "a"])})
CHOICE = st.fixed_dictionaries({"delta": DELTA, "finish_reason": st.sampled_from([None, None, None, "stop"])})


@given(st.lists(CHOICE, max_size=12), st.booleans())
def test_the_shortcut_for_usual_events_reads_what_parsing_each_would(choices, escaped):
    events = [event(json.dumps({"choices": [choice]}, ensure_ascii=escaped)) for choice in choices]
    reader, fresh = CompletionReader(), [CompletionReader() for _ in events]
    assert [reader.read_event(one) for one in events] == [r.read_event(e) for r, e in zip(fresh, events, strict=True)]
    assert reader.text.decode() == "".join(choice["delta"]["content"] for choice in choices)
    assert (reader.plain, reader.ended) == (all(one.plain for one in fresh), sum(one.ended for one in fresh))


def test_the_shortcut_is_taken_but_never_over_two_events():
    reader, (first, second) = CompletionReader(), (event({"choices": [{"text": word}]}) for word in ("one", "two"))
    reader.read_event(first)
    assert (reader.read_usual(second + second), reader.read_usual(second), reader.text) == (False, True, b"onetwo")
