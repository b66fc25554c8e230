"""The data folder is built from small made-up samples in each source's format."""

import csv
import gzip
import json
from zipfile import ZipFile

import pytest
from click.testing import CliRunner

from benchmarks.datasets import aiconfigurator, mmlu_pro
from benchmarks.datasets.__main__ import main
from benchmarks.datasets.jobs import JOBS
from benchmarks.datasets.prompts import group_of
from predictor.data import Answer, read_rows
from router.tools.bench.traces import read_sessions, read_trace
from tests.support.commands import ROOT

ONE, THREE = "Yes", "It is blue"  # Answers of one token and of three.
GPT4, MIXTRAL = "gpt-4-1106-preview", "Mixtral-8x7B-Instruct-v0.1"
AZURE = "TIMESTAMP,ContextTokens,GeneratedTokens\r\n2023-11-16 18:15:46.6805900,30,4\r\n"


class Folders:
    def __init__(self, root):
        self.sources, self.out = root / "sources", root / "data"

    def put(self, name, *records):
        """Text is written as it is, and anything else as a line of JSON."""
        path = self.sources / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text("".join(one if isinstance(one, str) else json.dumps(one) + "\n" for one in records))
        return path

    def run(self, *jobs):
        only = [f"--only={job}" for job in jobs]
        return CliRunner().invoke(
            main, [f"--sources={self.sources}", f"--out={self.out}", *only], catch_exceptions=False
        )

    def build(self, job):
        result = self.run(job)
        assert result.exit_code == 0, result.output
        return self.out

    def rows(self, job):
        return read_rows([self.build(job) / f"prompts/{job}.jsonl.gz"])


@pytest.fixture
def folders(tmp_path):
    return Folders(tmp_path)


def texts(row):
    return [message["content"] for message in row.messages]


def table(path):
    return list(csv.DictReader(gzip.decompress(path.read_bytes()).decode().splitlines()))


def test_absent_checkouts_are_named_once_and_the_rest_is_built(folders):
    for name in "conv", "code":
        folders.put(f"AzurePublicDataset/data/AzureLLMInferenceTrace_{name}.csv", AZURE)
    result = folders.run()
    lines = result.stdout.splitlines()
    assert result.exit_code == 1
    assert len(lines) == len(set(lines))
    assert all(line.startswith(("git ", "pip ")) and "Azure" not in line for line in lines)
    assert f"git clone https://github.com/lm-sys/RouteLLM {folders.sources}/RouteLLM" in lines
    assert f"git -C {folders.sources}/RouteLLM checkout 0b64fda" in lines
    assert f"git -C {folders.sources}/arena-hard-auto-bench fetch origin pull/1/head" in lines
    assert (folders.out / "traces/AzureLLMInferenceTrace_code.csv").read_bytes() == AZURE.encode()


def test_another_commit_is_warned_of(folders):
    request = {"timestamp": 0, "input_length": 600, "output_length": 5, "hash_ids": [0, 1]}
    source = folders.put("Mooncake/FAST25-release/traces/conversation_trace.jsonl", request)
    for head, warned in ("3b5a594" + "0" * 33, False), ("ref: refs/heads/main", True):
        folders.put("Mooncake/.git/HEAD", head)
        assert ("not checked out at 3b5a594" in folders.run("mooncake").stderr) == warned
    assert gzip.decompress((folders.out / "traces/mooncake_conversation.jsonl.gz").read_bytes()) == source.read_bytes()


@pytest.mark.parametrize(
    ("job", "name", "content", "cause"),
    [
        ("complexbench", "ComplexBench/README.md", "", "no file matches llm_generations/*.jsonl"),
        ("complexbench", "ComplexBench/llm_generations/m.jsonl", "", "m.jsonl: has no records"),
        ("complexbench", "ComplexBench/llm_generations/m.jsonl", "oid sha256", "m.jsonl, line 1: not JSON"),
        ("complexbench", "ComplexBench/llm_generations/m.jsonl", {"main_id": 1}, "line 1: Object missing required"),
        ("mtbench101", "mt-bench-101/data/subjective/mtbench101.jsonl", {"task": "GR", "history": []}, "no usable"),
        ("mmlu_pro", "MMLU-Pro/eval_results/model_outputs_jamba-1.5-large_5shots.zip", "x", ".zip: cannot be read"),
        ("routellm_mmlu", "RouteLLM/routellm/evals/mmlu/responses/mmlu_a.csv", "prompt\nWhy?", "a.csv, line 2"),
        ("coding-sessions", "kv-cache-tester/traces/trace_1.json", {"requests": [{"hash_ids": 1}]}, "request 1"),
        ("azure", "AzurePublicDataset/data/AzureLLMInferenceTrace_conv.csv", AZURE, "code.csv: cannot be read"),
    ],
)
def test_bad_input_is_named_and_nothing_is_written(folders, job, name, content, cause):
    folders.put(name, content)
    result = folders.run(job)
    assert (result.exit_code, folders.out.exists()) == (1, False)
    assert cause in result.stderr
    assert str(folders.sources) in result.stderr


def test_groups_are_those_that_the_shipped_weights_were_split_by():
    assert group_of("Why is the sky blue?") == group_of(" ｗhy_is THE sky, blue") == "4d3ae136a38e57bc"


def test_block_ids_become_runs_in_sub_agents_too(folders):
    turn = {"t": 0.0, "in": 384, "out": 7, "think_time": 2.0}
    agent = {"type": "subagent", "requests": [turn | {"hash_ids": [20, 21]}]}
    session = {"block_size": 64, "tool_tokens": 64, "requests": [turn | {"hash_ids": [1, 2, 3, 9, 10, 4]}, agent]}
    folders.put("kv-cache-tester/traces/trace_0001.json", session)
    sessions = read_sessions(folders.build("coding-sessions") / "traces/coding-sessions.jsonl.gz")
    assert [list(one.turns[0].hash_runs) for one in sessions] == [[(1, 3), (9, 2), (4, 1)], [(20, 2)]]
    assert not any(one.turns[0].hash_ids for one in sessions)


def test_servegen_samples_the_busiest_half_hour(folders):
    windows = "0,1,1,Gamma,1,1\n600,0,0,,0,0\n1200,2,1,Gamma,1,1\n1800,4,2,Weibull,0.5,1\n2400,2,1,Gamma,1,1\n"
    lengths = {at: {"input_tokens": f"{{{at + 5}: 1.0}}", "output_tokens": "{7: 1.0, 9: 0.0}"} for at in (0, 2400)}
    for workload in "m-mid", "m-large":
        folders.put(f"ServeGen/data/language/{workload}/chunk-3-trace.csv", windows)
        folders.put(f"ServeGen/data/language/{workload}/chunk-3-dataset.json", lengths)
    path = folders.build("servegen") / "traces/servegen-m-mid.csv.gz"
    assert [tuple(one[1:3]) for one in read_trace(path)] == [(5, 7)] * 18 + [(2405, 7)] * 6
    assert [table(path)[at]["seconds"] for at in (5, 17, 23)] == ["600.0", "1200.0", "1800.0"]


def test_step_times_are_summed_from_kernels(folders):
    kernels = "embedding layernorm qkv_proj rotary_emb o_proj gate_up_proj act_fn down_proj final_layernorm"
    for gpu in "RTX4090", "RTXPRO6000":
        folder = f"LLMServingSim/profiler/perf/{gpu}/meta-llama/Llama-3.1-8B/bf16/tp1"
        header = "prefill_chunk,kv_prefill,n_decode,kv_decode,time_us\n"
        folders.put(f"{folder}/attention.csv", header, "0,0,1,16,100\n2,0,0,0,200\n4,0,0,0,300\n")
        folders.put(
            f"{folder}/dense.csv", "layer,tokens,time_us\n", *(f"{k},1,10\n{k},3,30\n" for k in kernels.split())
        )
        folders.put(f"{folder}/per_sequence.csv", "layer,sequences,time_us\nlm_head,1,1000\nsampler,1,20\n")
    times = dict.fromkeys(("arrival_time", "queued_ts", "scheduled_ts", "first_token_ts", "last_token_ts"), 1.5)
    run = "LLMServingSim/bench/examples/RTX4090/Llama/vllm"
    folders.put(f"{run}/requests.jsonl", {"request_id": "a", "input_toks": 9, "output_toks": 2, **times})
    folders.put(f"{run}/timeseries.csv", "t,prompt_throughput,gen_throughput,running,waiting,kv_cache_pct\n1,2,3,4,5,6")
    timings = folders.build("llmservingsim") / "timings"
    # A step runs 258 kernels on its tokens and 32 of attention. The step of four tokens is beyond the measurements.
    assert [row["step_ms"] for row in table(timings / "llmservingsim_steps.csv.gz")] == ["6.8", "12.58"] * 2
    [request], [gauges] = (table(timings / f"llmservingsim_vllm_{name}.csv.gz") for name in ("requests", "timeseries"))
    assert (request["input_toks"], request["run"], gauges["running"]) == ("9", "RTX4090/Llama", "4")


def test_aiconfigurator_kernels_are_scaled_to_each_model(folders, monkeypatch):
    heads = {"num_heads": 32, "head_dim": 128, "attn_dtype": "bfloat16", "kv_cache_dtype": "bfloat16", "batch_size": 1}
    attention = [
        {**heads, "num_key_value_heads": kv_heads, "isl": 16384, "step": 127, "window_size": window, "latency": ms}
        for kv_heads in (4, 8)
        for window, ms in ((0, 2.0), (128, 0.1))
    ]
    experts = {"moe_dtype": "bfloat16", "moe_tp_size": 1, "moe_ep_size": 1, "distribution": "power_law_1.01"}
    experts |= {"hidden_size": 2048, "inter_size": 768, "topk": 8, "num_experts": 128, "num_tokens": 1, "latency": 3.0}
    tables = {"gemm": [{"gemm_dtype": "bfloat16", "m": 1, "n": 4096, "k": 4096, "latency": 1.0}], "moe": [experts]}
    monkeypatch.setattr(aiconfigurator, "_read_parquet", lambda path: tables.get(path.parts[-4], attention))
    folders.put("aiconfigurator-core-0.12.0/README", "")
    timings = folders.build("aiconfigurator") / "timings"
    # In units of the measured matrix, a layer of Llama has 13 and its head 31.3125; Qwen's have 1.125 and 18.547.
    llama, qwen, *_ = table(timings / "aiconfigurator_decode_steps.csv.gz")
    assert (llama["context"], float(llama["step_ms"])) == ("128", pytest.approx(32 * (13 + 2) + 31.3125, abs=0.001))
    assert float(qwen["step_ms"]) == pytest.approx(48 * (1.125 + 3 + 2) + 18.547, abs=0.001)
    prefills = [(row["attention_ms"], row["extrapolated"]) for row in table(timings / "aiconfigurator_prefill.csv.gz")]
    assert prefills[:2] == [("64.0", "False"), ("256.0", "True")]


def test_zeroeval_is_scored_by_exact_match(folders):
    for part, field, key, right, wrong in (
        ("gsm", "question", "# 1200", '{"answer": "$1,200.00"}', '{"answer": 12}'),
        ("math-l5", "problem", "\\pi/2", '{"reasoning": "\\(", "answer": "\\pi / 2"\n}', "\\pi/2"),
        ("crux", "question", "'ab'", '```json\n{"answer": "ab"}\n```', '{"answer": "a b"}'),
    ):
        for model, reply in ("right", right), ("wrong", wrong), ("silent", ""):
            result = {"chat_history": [f"Solve {part}"], "output": [reply], field: part, "answer": key}
            folders.put(f"ZeroEval/result_dirs/{part}/{model}.json", [result])
    rows = folders.rows("zeroeval")
    assert [row.task for row in rows] == ["math", "math", "code"]
    assert (texts(rows[1]), rows[1].group) == (["Solve math-l5"], group_of("math-l5"))
    assert all({name: one.quality for name, one in row.answers.items()} == {"right": 1, "wrong": 0} for row in rows)


def test_mmlu_pro_is_read_from_archives(folders):
    question = {"question": "Two and two?", "options": ["3", "4", "N/A"], "category": "math", "answer": "B"}
    for model in mmlu_pro._MODELS:
        reply = {"pred": "B", "generated_text": THREE} if "Llama" in model else {"pred": None, "model_outputs": ONE}
        with ZipFile(folders.put(f"MMLU-Pro/eval_results/model_outputs_{model}_5shots.zip"), "w") as archive:
            archive.writestr("results.json", json.dumps([question | reply, question | reply, "math"]))
            archive.writestr("__MACOSX/._results.json", b"\xff")
    [row] = folders.rows("mmlu_pro")
    assert "Question: Two and two?\nOptions: A. 3\nB. 4\nAnswer:" in texts(row)[0]
    assert (row.task, row.group) == ("math", group_of("Two and two?"))
    assert (row.answers["Meta-Llama-3.1-8B-Instruct"], row.answers["Yi-6b-Chat"]) == (Answer(3, 1), Answer(1, 0))


def test_mifeval_names_models_without_their_publisher(folders):
    for model, response, followed in ("maker__small", ONE, False), ("large", THREE, True), ("failed", None, False):
        result = {"prompt": "Sky?", "response": response, "follow_all_instructions": followed}
        folders.put(f"M-IFEval/evaluations/en_input_response_data_{model}/eval_results_strict.jsonl", result)
    [row] = folders.rows("mifeval")
    assert (row.source, row.answers) == ("mifeval", {"small": Answer(1, 0), "large": Answer(3, 1)})


def test_complexbench_groups_prompts_that_open_alike(folders):
    prompts = "天" * 60 + "一", "天，" * 60 + "二", "天" * 59 + "三"
    records = [{"main_id": at, "instruction": text, "generated": THREE} for at, text in enumerate(prompts)]
    folders.put("ComplexBench/llm_generations/qwen1.5_7b.jsonl", *records)
    first, second, third = folders.rows("complexbench")
    assert first.group == second.group != third.group
    assert first.answers == {"qwen1.5_7b": Answer(3)}


def test_arena_hard_leaves_out_private_prompts_and_shares_groups_with_translations(folders):
    data, private = "arena-hard-auto/data", "f3b3974486c144b18a31a5b3a12d1080"
    folders.put(f"{data}/arena-hard-v0.1/question.jsonl", *({"uid": uid, "prompt": "Sky?"} for uid in ("a", private)))
    folders.put(f"{data}/arena-hard-v2.0/question.jsonl", {"uid": "b", "prompt": "Sort.", "subcategory": "coding"})
    answers = [
        {"uid": uid, "messages": [{"content": "?"}, {"content": {"answer": THREE}}]} for uid in ("a", "b", private)
    ]
    for model in "gpt-3.5-turbo-0125", "gpt-4-0314", "gpt-4-0613":
        folders.put(f"{data}/arena-hard-v0.1/model_answer/{model}.jsonl", *answers)
    folders.put(f"{data}/arena-hard-v2.0/model_answer/o3-mini-2025-01-31.jsonl", *answers)
    sky, sort = folders.rows("arena_hard")
    assert (len(sky.answers), sort.task, sort.answers) == (3, "code", {"o3-mini-2025-01-31": Answer(3)})

    for part, key, text in ("orig", "a", "Небо?"), ("v0.1", 17, "Море?"):
        folder = f"ru_llm_arena/data/arena-hard-{part}"
        folders.put(f"{folder}/question.jsonl", {"question_id": key, "turns": [{"content": text}]})
        for model, reply in ("model", ONE), ("model-3beams", ONE), ("failed", "$ERROR$"):
            answer = {"question_id": key, "choices": [{"turns": [{"content": reply}]}]}
            folders.put(f"{folder}/model_answer/{model}.jsonl", answer)
    translated, general = folders.rows("ru_arena")
    assert (texts(translated), translated.group, general.group) == (["Небо?"], sky.group, group_of("Море?"))
    assert translated.answers == general.answers == {"model": Answer(1)}


def test_arena_bench_takes_the_judges_scores(folders):
    folder = "arena-hard-auto-bench/data/arena-bench-v1"
    folders.put(f"{folder}/question.jsonl", {"question_id": "a", "turns": ["Sky?"]})
    for model, score, seen in ("judged", 8, THREE), ("failed", -1, THREE), ("rerun", 9, ONE):
        folders.put(f"{folder}/model_answer/{model}.jsonl", {"question_id": "a", "choices": [{"turns": [THREE]}]})
        judgment = {"question_id": "a", "model": f"maker/{model}", "user_prompt": f"Rate: {seen}", "score": score}
        folders.put(f"{folder}/model_judgment/{score}.jsonl", judgment)
    [row] = folders.rows("arena_bench")
    assert row.answers == {"judged": Answer(3, 0.8), "failed": Answer(3), "rerun": Answer(3)}


def test_mt_bench_answers_are_read_from_the_judges_prompts(folders):
    folder = "RouteLLM/routellm/evals/mt_bench"
    folders.put(f"{folder}/question.jsonl", {"question_id": 1, "category": "stem", "turns": ["Sky?", "Sure?"]})
    first = f"[Question]\nSky?\n\n[The Start of Assistant's Answer]\n{THREE}\n[The End of Assistant's Answer]"
    second = f"### Assistant A:\n{THREE}\n\n### User:\nSure?\n\n### Assistant A:\n{ONE}\n\n"
    second += "<|The End of Assistant A's Conversation with User|>"
    folders.put(
        f"{folder}/judgements.jsonl",
        {"question_id": 1, "model": f"mistralai/{MIXTRAL}", "turn": 2, "user_prompt": second, "score": 5},
        {"question_id": 1, "model": GPT4, "turn": 1, "user_prompt": first, "score": 9},
    )
    opening, follow_up = folders.rows("mt_bench")
    assert (opening.answers, follow_up.answers) == ({GPT4: Answer(3, 0.9)}, {MIXTRAL: Answer(1, 0.5)})
    assert (texts(follow_up), follow_up.group, follow_up.task) == (["Sky?", THREE, "Sure?"], opening.group, "knowledge")


def test_routellm_marks_become_quality(folders):
    evals, header = "RouteLLM/routellm/evals", f"prompt,mistralai/{MIXTRAL},{GPT4}"
    folders.put(f"{evals}/gsm8k/train.jsonl", *[{"question": "One?", "answer": "1"}] * 9)
    responses = f"{header},mistralai/{MIXTRAL}_response,{GPT4}_response\nTwo?,False,True,{ONE},{THREE}\n"
    folders.put(f"{evals}/gsm8k/gsm8k_responses.csv", responses)
    folders.put(f"{evals}/mmlu/responses/mmlu_abstract_algebra.csv", f'{header}\n"Two?\nA. 2\nAnswer:",True,False\n')
    [gsm8k], [mmlu] = folders.rows("gsm8k"), folders.rows("routellm_mmlu")
    assert texts(gsm8k) == ["Question: One?\nAnswer: 1\n\n" * 8 + "Question: Two?\nAnswer:"]
    assert gsm8k.answers == {GPT4: Answer(3, 1), MIXTRAL: Answer(1, 0)}
    assert (mmlu.answers, mmlu.task) == ({GPT4: Answer(None, 0), MIXTRAL: Answer(None, 1)}, "math")
    assert gsm8k.group == mmlu.group


def test_gpteacher_joins_instruction_and_input(folders):
    play = {"instruction": "Be a cat.", "input": "", "response": ONE}
    folders.put(
        "GPTeacher/Codegen/codegen-instruct.json", [{"instruction": "Sort.", "input": "2 1", "response": THREE}]
    )
    folders.put("GPTeacher/Roleplay/roleplay-simple-deduped-roleplay-instruct.json", [play])
    folders.put(
        "GPTeacher-earlier/Roleplay/roleplay-simple-deduped-roleplay-dataset.json", [play | {"response": THREE}]
    )
    found = [(*texts(row), row.task, row.lengths["gpt-4"]) for row in folders.rows("gpteacher")]
    assert found == [("Sort.\n\n2 1", "code", 3), ("Be a cat.", "chat", 1)]


def test_mtbench101_has_a_row_for_each_turn(folders):
    history = [{"user": "Sky?", "bot": THREE}, {"user": "Sure?", "bot": ONE}]
    folders.put("mt-bench-101/data/subjective/mtbench101.jsonl", {"task": "GR", "id": 1, "history": history})
    first, second = folders.rows("mtbench101")
    assert [message["role"] for message in second.messages] == ["user", "assistant", "user"]
    assert (texts(first), second.group, second.lengths) == (["Sky?"], first.group, {"gpt-4-scripted": 1})


def test_seqsched_finds_its_prompts_by_number(folders):
    for part, given in (2, ""), (10, "{a}"):
        task = {"en_instruction": f"Part {part}.", "en_input": given}
        folders.put(f"alpaca-chinese-dataset/data/alpaca_chinese_part_{part}.json", [task])
    for split, number in ("train", "1"), ("val", "2"):
        lengths = {"id": number, "L_gt": 99, "L_t0.0": 5, "L_t0.3": 8, "L_t0.5": 6, "L_t0.7": 7}
        folders.put(f"Sequence-Scheduling/data/alpaca-{split}-10k-length.json", [lengths])
    train, val = read_rows(sorted(folders.build("seqsched").glob("evaluation-only/*")))
    assert texts(train)[0].endswith("### Instruction:\nPart 2.\n\n### Response:")
    assert texts(val)[0].endswith("### Instruction:\nPart 10.\n\n### Input:\n{a}\n\n### Response:")
    assert val.lengths == {"vicuna-7b": 8}


def test_the_page_lists_every_job_with_its_commits():
    lines = (ROOT / "docs/benchmark-data.md").read_text().splitlines()
    for name, job in JOBS.items():
        line = next(line for line in lines if line.startswith(f"| `{name}` |"))
        assert all(name_or_version in line for source in job.sources for name_or_version in source[:2]), name
