"""Runs side by side, as tables and as one HTML page that needs nothing else."""

import io
from collections.abc import Sequence
from html import escape
from pathlib import Path
from typing import NamedTuple

import numpy as np

from argus_files import write_atomically
from router.tools.bench.results import Run

_MEASURES = {"latency_s": "latency, s", "ttft_s": "TTFT, s", "token_s": "time per token, s"}
_STYLE = (
    "body{font:15px system-ui;margin:2em auto;max-width:70em;padding:0 1em}svg{width:100%;height:auto}"
    "table{border-collapse:collapse}td,th{padding:.25em 1em;text-align:right;border-bottom:1px solid #ddd}"
    "@media(max-width:40em){body{font-size:13px}td,th{padding:.25em .4em}}"
    "td:first-child,th:first-child{text-align:left}div{overflow-x:auto}"
)
_TERMS = (
    "<p>TTFT is the time to the first token. p99 is the time that 99% of requests stayed under. Goodput counts the "
    "requests that met both targets. Lateness is how far behind its plan the load generator sent them.</p>"
)


class Table(NamedTuple):
    """Figures to print or to put in a page."""

    columns: Sequence[str]
    rows: Sequence[Sequence[object]]
    title: str


def cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.0f}" if abs(value) >= 100 else f"{round(value, 4) + 0:.3g}"
    return "-" if value is None else str(value)


def tables(runs: Sequence[Run]) -> list[Table]:
    summaries = [run.summary() for run in runs]
    rows: list[list[object]] = [["requests", *(summary["requests"] for summary in summaries)]]
    rows.append(["errors", *(sum(summary["errors"].values()) for summary in summaries)])
    for measure, name in _MEASURES.items():
        rows += [[f"{name}: {k}", *(s[measure][k] for s in summaries)] for k in ("mean", "p50", "p90", "p99")]
    if all("task_s" in summary for summary in summaries):
        rows.append(["turns a second, with every agent busy", *(summary["turns_per_s"] for summary in summaries)])
        rows += [[f"task time, s: {key}", *(s["task_s"][key] for s in summaries)] for key in ("mean", "p95")]
    rows.append(["share of prompt tokens cached", *(summary["cache_hits"] for summary in summaries)])
    for key in "requests_per_s", "tokens_per_s", "goodput_per_s", "quality", "cost":
        rows.append([key.replace("_per_s", " a second"), *(summary[key] for summary in summaries)])
    rows.append(
        ["goodput's TTFT and per-token targets, s", *(f"{r.targets.ttft_s:g}, {r.targets.token_s:g}" for r in runs)]
    )
    rows.append(["generator's lateness, s: p99", *(summary["late_s"]["p99"] for summary in summaries)])
    pairs = list(zip(runs, summaries, strict=True))
    shares = [[run.label, name, *one.values()] for run, s in pairs for name, one in s["backends"].items()]
    errors = [[run.label, *error] for run, summary in pairs for error in summary["errors"].items()]
    every = [
        Table(["", *(run.label for run in runs)], rows, "Summary"),
        Table(["run", "backend", "share", "latency, s", "quality", "cost"], shares, "Backends"),
        Table(["run", "error", "requests"], errors, "Errors"),
    ]
    return [table for table in every if table.rows]


def _plots(runs: Sequence[Run]) -> str:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(12, 7), layout="constrained")
    axes = figure.subplot_mosaic([list(_MEASURES), ["time"] * 3])
    for run in runs:
        for measure, name in _MEASURES.items():
            shares = np.linspace(0, 1, 200)
            values = np.quantile(run.values(measure) or [np.nan], shares)
            axes[measure].plot(values, shares, label=run.label.replace("$", r"\$"))
            axes[measure].set(xlabel=name, ylabel="share of requests")
        shown = run.succeeded[:: 1 + len(run.samples) // 2000]
        axes["time"].plot([s.start_s for s in shown], [s.latency_s for s in shown], ".", markersize=3, rasterized=True)
    axes["time"].set(xlabel="planned start, s", ylabel="latency, s")
    axes["latency_s"].legend()
    figure.savefig(image := io.StringIO(), format="svg", dpi=120)
    return "<svg" + image.getvalue().partition("<svg")[2]


def _about(runs: Sequence[Run]) -> Table:
    rows = [
        [run.label, run.date or None, ", ".join(sorted({s.model for s in run.succeeded})), run.workload or None]
        for run in runs
    ]
    return Table(["run", "date", "models", "workload"], rows, "What was run")


def _html(table: Table) -> str:
    def row(tag: str, values: Sequence[object]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell(value))}</{tag}>" for value in values) + "</tr>"

    body = "".join(row("td", values) for values in table.rows)
    return f"<h2>{table.title}</h2><div><table>{row('th', table.columns)}{body}</table></div>"


def write_report(runs: Sequence[Run], path: Path) -> None:
    head = '<!doctype html><html lang="en"><meta charset="utf-8"><title>Argus load test</title>'
    head += f'<meta name="viewport" content="width=device-width, initial-scale=1"><style>{_STYLE}</style>'
    summary, *rest = map(_html, tables(runs))
    write_atomically(
        path, f"{head}<h1>Load test</h1>{summary}{_html(_about(runs))}{_plots(runs)}{''.join(rest)}{_TERMS}".encode()
    )
