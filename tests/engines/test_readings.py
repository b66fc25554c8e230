import pytest
from hypothesis import given
from hypothesis import strategies as st

from router.engines import read_metrics
from router.engines.models import read_models
from router.errors import ArgusError
from router.scheduling.jobs import LoadReport

TODAY = b"""# HELP vllm:num_requests_running Running.
vllm:num_requests_running{engine="0",model_name="a} \\" b"} 3.0
vllm:num_requests_running{engine="1",model_name="a"} 4.0
vllm:num_requests_waiting_by_reason{reason="capacity"} 9.0
vllm:num_requests_waiting{engine="0"} 2.0 1700000000
vllm:kv_cache_usage_perc{engine="0"} 0.25
vllm:kv_cache_usage_perc{engine="1"} 0.75
vllm:generation_tokens_total{engine="0"} 1.5e+06
vllm:cache_config_info{block_size="128",enable_prefix_caching="False",kv_cache_size_tokens="900",num_gpu_blocks="8"} 1.0
"""
OLDER = b"""vllm:num_requests_running 1\r
vllm:num_requests_waiting NaN
vllm:gpu_cache_usage_perc 0.5
vllm:cache_config_info{block_size="16",num_gpu_blocks="100",kv_cache_size_tokens="None"} 1.0
"""


def read_load(page):
    metrics = read_metrics(page)
    return metrics and metrics.load


@pytest.mark.parametrize(
    ("page", "expected"),
    [
        (TODAY, LoadReport(7, 2, 0.5, 900, 1.5e6, False)),
        (OLDER, LoadReport(1, 0, 0.5, 1600)),
        (b'sglang:num_running_reqs{a="b"} 5\nsglang:num_queue_reqs 1\nsglang:token_usage 0.1', LoadReport(5, 1, 0.1)),
        (b"llamacpp:requests_processing 2\nllamacpp:requests_deferred 3\n", LoadReport(2, 3)),
        (b"<html>process_cpu_seconds_total 1", None),
    ],
)
def test_metrics_under_each_servers_names(page, expected):
    assert read_load(page) == expected


@given(st.integers(0, len(TODAY)), st.binary(max_size=12), st.integers(0, 30))
def test_damaged_metrics_give_a_sane_report_or_none(at, noise, dropped):
    report = read_load(TODAY[:at] + noise + TODAY[at + dropped :])
    assert report is None or (min(report[:2]) >= 0 and 0 <= (report.kv_usage or 0) <= 1)


@pytest.mark.parametrize("body", [b"", b"[]", b"<html>", b'{"data": [1]}', b'{"data": [{"id": 1}]}', b'{"data": 5}'])
def test_what_is_not_a_list_of_models_is_named(body):
    with pytest.raises(ArgusError, match="OpenAI-compatible"):
        read_models(body)
