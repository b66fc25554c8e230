import math
import random
import subprocess
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from predictor import Predictor, PredictorError, Prompt
from predictor.cues import cues_of

SHIPPED = Predictor.load()
JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.text(max_size=20),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(["role", "content", "text", "type"]), inner)
    ),
    max_leaves=8,
)
FIELDS = ["messages", "input", "prompt", "system", "tools", "response_format", "reasoning", "thinking", "max_tokens"]


def prompt(text, **fields):
    return Prompt.from_request({"messages": [{"role": "user", "content": text}], **fields})


def median(text, predictor=SHIPPED, model="m", client=""):
    return predictor.predict(prompt(text), client).length(model).median


def teach(predictor, text, tokens, model="m", client="", censored=False):
    predictor.observe(predictor.predict(prompt(text), client), model, tokens, censored)
    predictor.learn()


def test_serving_imports_neither_torch_nor_the_router():
    code = (
        "import sys, predictor; predictor.Predictor.load(); sys.exit('torch' in sys.modules or 'router' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_the_shipped_weights_heed_what_is_asked():
    asked = "Answer in one word.", "Answer in 50 words.", "Write 800 words."
    short, middle, long = (median(f"Which planet is the largest? {request}") for request in asked)
    assert 2 * short < middle < long / 2


@pytest.mark.parametrize(
    ("text", "task"),
    [("Write a Python function that reverses a linked list.", "code"), ("Solve for x: 3x^2 + 2x - 5 = 0", "math")],
)
def test_tasks_are_recognised(text, task):
    assert SHIPPED.predict(prompt(text)).task == task


@pytest.mark.parametrize(
    ("text", "tokens"),
    [("a 1,000-word essay", 1400), ("in three sentences", 81), ("写300字", 450), ("online words", 0)],
)
def test_a_requested_length_is_read(text, tokens):
    assert cues_of(prompt(text))[8] == pytest.approx(math.log1p(tokens) - 5 if tokens else 0)


def test_every_api_gives_the_same_prompt_and_a_long_one_keeps_both_ends():
    user = {"role": "user", "content": [{"type": "text", "text": "first " + "中" * 10**6 + " last"}]}
    chat = Prompt.from_request({"messages": [{"role": "system", "content": "Be kind"}, user], "max_tokens": 9})
    assert chat == Prompt.from_request({"system": "Be kind", "messages": [user], "max_tokens": 9})
    assert chat == Prompt.from_request({"instructions": "Be kind", "input": [user], "max_output_tokens": 9})
    assert (chat.ask[:5], chat.ask[-4:], len(chat.ask.encode()) < 800) == ("first", "last", True)
    assert max(SHIPPED.predict(chat).length("m")) <= 9


@given(st.dictionaries(st.sampled_from(FIELDS), JSON))
def test_any_request_gets_a_sane_forecast(body):
    estimate = SHIPPED.predict(Prompt.from_request(body))
    assert 0 <= estimate.length("m").median <= estimate.length("m").p90 < 1e6
    assert math.isfinite(estimate.quality_shift(0.3))


@given(st.lists(st.text(max_size=60), min_size=2, max_size=5))
def test_prompts_in_one_batch_do_not_affect_each_other(texts):
    prompts = [prompt(text) for text in texts]
    for one, together in zip(prompts, SHIPPED.predict_many(prompts, [""] * len(prompts)), strict=True):
        alone = SHIPPED.predict(one)
        assert together.length("m") == pytest.approx(alone.length("m"), rel=1e-4)
        assert together.signs.grams.tolist() == alone.signs.grams.tolist()
        assert together.quality_shift(0.3) == pytest.approx(alone.quality_shift(0.3), abs=1e-4)


def test_it_learns_lengths_for_all_models_with_a_calibrated_p90(shipped):
    draw, before, covered = random.Random(0), median("ping 1", shipped, "other"), []
    for number in range(900):
        text, tokens = draw.choice([(f"ping {number}", 600), (f"Write an essay on topic {number}", 15)])
        tokens *= draw.lognormvariate(0, 0.3)
        covered.append(tokens <= shipped.predict(prompt(text)).length("m").p90)
        teach(shipped, text, tokens)
    assert median("ping 951", shipped) == pytest.approx(600, rel=0.25)
    assert median("Write an essay on topic 951", shipped) == pytest.approx(15, rel=0.25)
    assert 0.85 < sum(covered[400:]) / 500 < 0.95
    assert median("ping 1", shipped, "other") == median("ping 1", shipped) != before


def test_it_learns_from_the_order_of_words(shipped):
    asked = "Now for the next one: {} {}. That is all that I need today, so take it from there and do what you can"
    for _ in range(150):
        teach(shipped, asked.format("red", "blue"), 20)
        teach(shipped, asked.format("blue", "red"), 400)
    assert median(asked.format("blue", "red"), shipped) > 3 * median(asked.format("red", "blue"), shipped)


def test_it_learns_each_clients_habits(shipped):
    for _ in range(100):
        teach(shipped, "Go on", 30, client="terse")
        teach(shipped, "Go on", 600, client="wordy")
    assert median("Go on", shipped, client="wordy") > 10 * median("Go on", shipped, client="terse")


def test_an_answer_that_was_cut_off_is_only_a_lower_bound(shipped):
    before = median("Tell me a story", shipped)
    for _ in range(50):
        teach(shipped, "Tell me a story", 5, censored=True)
    assert median("Tell me a story", shipped) == pytest.approx(before, rel=0.1)
    for _ in range(50):
        teach(shipped, "Tell me a story", 3000, censored=True)
    assert median("Tell me a story", shipped) > 2500


def test_the_running_median_answers_while_it_does_better(shipped):
    texts = [f"Write {10 * number} words about item {number}" for number in range(1, 41)]
    for text in texts:
        teach(shipped, text, 77)
    assert {median(text, shipped) for text in ("Say yes", "Write a long book")} == {77}


def test_what_was_learned_is_restored_exactly(shipped):
    for number in range(20):
        teach(shipped, f"ping {number}", 500, client="c")
    restored = Predictor.load()
    restored.import_state(shipped.export_state())
    assert median("ping", restored, client="c") == median("ping", shipped, client="c") != median("ping")
    with pytest.raises(PredictorError, match="damaged"):
        restored.import_state(shipped.export_state()[:-9])


def test_five_long_answers_do_not_price_a_model_out_for_good(shipped):
    def ratio():
        estimate = shipped.predict(prompt("Explain tides."))
        return estimate.length("new").mean / estimate.length("m").mean

    for model, tokens, count in ("m", 170, 10), ("new", 1500, 5):
        for number in range(count):
            teach(shipped, f"Explain topic {number}.", tokens, model)
    assert 1 < ratio() < 1.7
    for number in range(300):
        teach(shipped, f"Explain topic {number}.", 170)
    assert ratio() < 1.05


def test_a_model_that_is_always_wordier_is_learned_to_be(shipped):
    draw = random.Random(0)
    for number in range(600):
        model, tokens = ("reasoner", 1000) if number % 3 == 2 else ("m", 100)
        teach(shipped, f"Explain topic {number}.", tokens * draw.lognormvariate(0, 0.3), model)
    assert [median("Explain topic 7.", shipped, name) for name in ("m", "reasoner")] == pytest.approx(
        [100, 1000], rel=0.3
    )
