"""Samples of ServeGen's busiest half hours, drawn from each client's rate, burst shape and length distributions."""

import re
from collections import Counter
from collections.abc import Iterator
from itertools import accumulate
from pathlib import Path
from random import Random
from typing import Annotated, Literal

import msgspec

from benchmarks.datasets.files import DataError, Files, csv_bytes, matching, read_csv, read_json

# Rates are scaled so that each sample has some tens of thousands of requests.
_RATE_SCALES = {"language/m-mid": 0.005, "language/m-large": 0.033}
_WINDOW_S = 600
_SAMPLE_S = 1800


class _Window(msgspec.Struct):
    """One client's arrivals in ten minutes."""

    start_s: int
    rate: Annotated[float, msgspec.Meta(ge=0)]
    variation: float
    pattern: Literal["Gamma", "Weibull", ""]
    shape: float
    scale: float


class _Lengths(msgspec.Struct):
    """Each field is the text of a Python dictionary from a length to its probability."""

    input_tokens: str
    output_tokens: str


def _busiest_start_s(clients: dict[Path, list[_Window]]) -> int:
    rates = Counter[int]()
    for windows in clients.values():
        rates.update({window.start_s: window.rate for window in windows})
    return max(rates, key=lambda start_s: sum(rates[start_s + at] for at in range(0, _SAMPLE_S, _WINDOW_S)))


def _offsets_s(window: _Window, count: int, draw: Random) -> list[float]:
    """The gaps are stretched to fill the window, so only their shape matters."""
    gaps = [
        draw.gammavariate(window.shape, 1) if window.pattern == "Gamma" else draw.weibullvariate(1, window.shape)
        for _ in range(count)
    ]
    total = sum(gaps) or 1.0
    return [_WINDOW_S * elapsed / total for elapsed in accumulate(gaps)]


def _lengths(distribution: str, count: int, draw: Random, path: Path) -> list[int]:
    try:
        shares = {int(length): float(share) for length, share in re.findall(r"(\d+): ([^,}]+)", distribution)}
        return draw.choices(list(shares), list(shares.values()), k=count)
    except (ValueError, IndexError) as error:
        raise DataError(f"{path}: not a distribution of lengths: {distribution[:40]!r}") from error


def _requests(trace: Path, window: _Window, count: int, draw: Random) -> Iterator[tuple[float, int, int]]:
    path = trace.with_name(trace.name.replace("trace.csv", "dataset.json"))
    periods = {at: one for at, one in read_json(path, dict[int, _Lengths])[0].items() if one.input_tokens != "{}"}
    if not periods:
        raise DataError(f"{path}: has no lengths, though the client sends requests")
    # The period that the window is in or, if that is empty, the nearest before it; failing that, the first.
    lengths = periods[max((at for at in periods if at <= window.start_s), default=min(periods))]
    prompts, answers = (_lengths(one, count, draw, path) for one in (lengths.input_tokens, lengths.output_tokens))
    return zip(_offsets_s(window, count, draw), prompts, answers, strict=True)


def build(checkout: Path) -> Files:
    for workload, rate_scale in _RATE_SCALES.items():
        traces = matching(checkout, f"data/{workload}/chunk-*-trace.csv")
        clients = {path: read_csv(path, _Window, _Window.__struct_fields__) for path in traces}
        start_s, draw, rows = _busiest_start_s(clients), Random(0), []
        for trace, windows in clients.items():
            for window in windows:
                count, began_s = round(window.rate * rate_scale * _WINDOW_S), window.start_s - start_s
                if count and window.pattern and window.shape > 0 and 0 <= began_s < _SAMPLE_S:
                    for offset_s, prompt, answer in _requests(trace, window, count, draw):
                        rows.append((round(began_s + offset_s, 3), trace.name.split("-")[1], prompt, answer))
        columns = "seconds", "client", "input_tokens", "output_tokens"
        yield f"traces/servegen-{Path(workload).name}.csv.gz", csv_bytes(columns, sorted(rows))
