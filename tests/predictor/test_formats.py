import json

import pytest
from click.testing import CliRunner

from predictor import PredictorError
from predictor.data import Row, encode_row, read_rows
from router.cli import main
from tests.support.commands import argus, argus_aside

TEXT = "Write about Rome, at length."
ASKED = [{"role": "user", "content": TEXT}]
ANSWER = "Rome was founded."
SHAREGPT = [{"from": "human", "value": TEXT}, {"from": "gpt", "value": ANSWER}]
RECORDS = {
    "fine-tuning": {"messages": [*ASKED, {"role": "assistant", "content": ANSWER}]},
    "ShareGPT": {"id": "a", "conversations": SHAREGPT},
    "ShareGPT's turns as messages": {"messages": SHAREGPT[:1]},
    "batch": {"custom_id": "r", "url": "/v1/chat/completions", "body": {"model": "m", "messages": ASKED}},
    "batch of responses": {"custom_id": "r", "url": "/v1/responses", "body": {"model": "m", "input": TEXT}},
    "prompt": {"prompt": TEXT, "category": "history"},
    "Alpaca": {"instruction": TEXT, "input": "", "output": ANSWER},
}


def read(tmp_path, text, name="prompts"):
    (tmp_path / name).write_text(text)
    return read_rows([tmp_path / name])


@pytest.mark.parametrize("kind", RECORDS)
def test_every_format_gives_the_same_request(tmp_path, kind):
    record = RECORDS[kind]
    for text in f"{json.dumps(record)}\n" * 2, json.dumps([record] * 2, indent=2), json.dumps(record, indent=2) * 2:
        rows = read(tmp_path, text)
        assert [row.request for row in rows] == [{"messages": ASKED}] * 2
        assert rows[0].lengths == ({"recorded": 5} if ANSWER in text else {})


@pytest.mark.parametrize(
    ("name", "text"), [("a.txt", f"{TEXT}\n\n"), ("a.csv", f'id,prompt\n1,"{TEXT}"'), ("a", json.dumps([TEXT]))]
)
def test_plain_prompts(tmp_path, name, text):
    assert [row.request for row in read(tmp_path, text, name)] == [{"messages": ASKED}]


def test_a_recorded_request_keeps_the_answer_that_its_client_had_begun(tmp_path):
    row = Row(RECORDS["fine-tuning"]["messages"], source="recorded", version=1, fields={"seed": 1})
    assert read(tmp_path, encode_row(row).decode()) == [row]


def test_a_conversation_without_a_question_is_left_out_with_a_warning(tmp_path, caplog):
    assert len(read(tmp_path, json.dumps([{"conversations": SHAREGPT[1:]}, RECORDS["ShareGPT"]]))) == 1
    assert "1 of 2 records ask nothing" in caplog.text


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("timestamp,input_tokens,output_tokens\n1,2,3", "give it as --trace"),
        ('{"prompt": ["one", "two"]}', "must be one text"),
        ('{"url": "/v1/embeddings", "body": {"input": "x"}}', "embeddings"),
        ('[{"prompt": "x"}, {"messages": [{"speaker": "me"}]}]', "record 2: each message needs"),
    ],
)
def test_what_is_doubtful_is_refused_with_its_cause(tmp_path, text, cause):
    with pytest.raises(PredictorError, match=cause):
        read(tmp_path, text)


def test_predict_takes_text_and_standard_input_and_any_name_for_the_limit(tmp_path):
    expected = argus("predictor", "predict", "--text", TEXT)
    assert CliRunner().invoke(main, ["predictor", "predict"], input=TEXT).stdout == expected != ""
    limits = [{"messages": ASKED, name: 10} for name in ("max_tokens", "max_completion_tokens")]
    (tmp_path / "rows").write_text(json.dumps(limits))
    assert [json.loads(line)["p90"] for line in argus("predictor", "predict", tmp_path / "rows").splitlines()] == [
        10,
        10,
    ]


async def test_a_rows_request_fields_are_sent_and_simulated(rig, tmp_path):
    fields = {"max_tokens": 5, "temperature": 0.3, "stop": ["x"], "tools": [{"type": "function"}]}
    (rows := tmp_path / "rows").write_text(json.dumps({"messages": ASKED, **fields}))
    options = f"--prompts={rows}", "--requests=1", "--rate=100"
    await argus_aside("bench", (await rig.backend()).url, *options)
    assert rig.calls[0].body.items() >= fields.items()
    argus("simulate", *options, "--json", tmp_path / "out")
    assert json.loads((tmp_path / "out").read_text())["runs"][0]["samples"][0]["output_tokens"] == 5
