"""The races' tables and plots, from their results."""

import itertools
from collections.abc import Iterator
from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

Means = dict[float, dict[str, dict[str, float]]]
"""By load, router and measure, over seeds."""

_TITLES = {
    "unequal": "One model on unequal GPUs (emulated)",
    "jetsons": "One model, from Jetsons to an A100 (emulated)",
    "prefixes": "Equal GPUs, shared prefixes (emulated)",
    "picker": "Behind Envoy, as an endpoint picker (emulated)",
    "throttled": "One GPU of three throttled (emulated)",
    "throttled-capped": "A throttled GPU, capped answers (emulated)",
    "real-precision": "Two real vLLM servers on a CPU, one slower",
    "real-seats": "Two real vLLM servers on a CPU, of one speed",
}
_MEASURES = {"mean_s": "mean latency, s", "p99_s": "p99 latency, s", "ttft_s": "mean TTFT, s"}
_COLOURS = {
    "litellm": "#8c8c8c",
    "vllm-router cache_aware": "#e0a030",
    "vllm-router power_of_two": "#c86e2c",
    "smg cache_aware": "#b04fc4",
    "smg least_load": "#7a3a8a",
    "nginx": "#7fb07f",
    "nginx weighted": "#3d7a4d",
    "argus": "#2456d6",
    "argus without moves": "#9db4ee",
}


def means_of(results: dict[str, Any], course: str) -> Means:
    runs = [run for name, run in results.items() if name.startswith(f"{course} ")]
    means: Means = {}
    for load in sorted({run["load"] for run in runs}):
        own = [run["routers"] for run in runs if run["load"] == load]
        names = {name for routers in own for name in routers}
        means[load] = {}
        for name in sorted(names, key=lambda name: (name.startswith("argus"), name.startswith("nginx"), name)):
            figures = [routers[name] for routers in own if name in routers]
            means[load][name] = {key: fmean(one[key] or 0 for one in figures) for key in figures[0]}
    return means


def best_split_quality(routers: dict[str, dict[str, float]], mean_s: float) -> float:
    """The most that a fixed split, or one between two that were run, gives at no more latency; or else the fastest."""
    points = sorted((one["quality"], one["mean_s"]) for name, one in routers.items() if name.startswith("split"))
    within = [quality for quality, seconds in points if seconds <= mean_s]
    for (low, low_s), (high, high_s) in itertools.pairwise(points):
        if low_s <= mean_s < high_s:
            within.append(low + (high - low) * (mean_s - low_s) / (high_s - low_s))
    return max(within, default=min(points, key=lambda point: point[1])[0])


def tables(results: dict[str, Any]) -> Iterator[str]:
    for course in _TITLES:
        for load, routers in means_of(results, course).items():
            own = routers["argus"]
            untuned = [one for name, one in routers.items() if not name.startswith(("argus", "nginx weighted"))]
            ratios = [
                f"{key} {own[key] / min(one[key] for one in untuned if one[key]):.2f}"
                for key in ("mean_s", "p99_s", "ttft_s")
            ]
            weighted = own["mean_s"] / routers.get("nginx weighted", own)["mean_s"]
            yield f"\n{course} at {load:.0%}: of the best untuned peer {', '.join(ratios)}; weighted {weighted:.2f}"
            for name, one in routers.items():
                yield f"| {name} | {one['mean_s']:.2f} | {one['p99_s']:.1f} | {one['ttft_s']:.3f} | {one['errors']:g} |"
    for course in "edge-cloud", "edge-cloud-chat":
        for load, routers in means_of(results, course).items():
            yield f"\n{course} at {load:.0%}"
            for name, one in routers.items():
                ratio = one["quality"] / best_split_quality(routers, one["mean_s"])
                seconds = f"{one['mean_s']:.2f} | {one['p99_s']:.1f}"
                yield f"| {name} | {seconds} | {one['quality']:.3f} | {ratio:.3f} | {one['errors']:g} |"


def _bars(axes: Axes, means: Means, key: str, label: str) -> None:
    names = [name for name, one in next(iter(means.values())).items() if one[key]]
    width = 0.84 / len(names)
    for index, name in enumerate(names):
        places = np.arange(len(means)) + (index + 0.5) * width - 0.42
        colour = _COLOURS[name]
        axes.bar(places, [routers[name][key] for routers in means.values()], width, label=name, color=colour)
    axes.set_xticks(range(len(means)), [f"{load:.0%} load" for load in means])
    axes.set_ylabel(label)
    axes.margins(y=0.4)
    axes.legend(fontsize=7, frameon=False, ncols=2, loc="upper center")


def _frontier(axes: Axes, means: Means, title: str) -> None:
    for style, (load, routers) in zip((":", "--", "-"), means.items(), strict=False):
        for family, colour, label in (
            ("split", _COLOURS["litellm"], "fixed splits"),
            ("argus", _COLOURS["argus"], "argus, fast to best"),
        ):
            points = sorted((one["quality"], one["mean_s"]) for name, one in routers.items() if name.startswith(family))
            quality, seconds = zip(*points, strict=True)
            axes.semilogx(seconds, quality, f"o{style}", color=colour, markersize=4, label=f"{label}, {load:.0%}")
    axes.set(title=title, xlabel="mean latency, s", ylabel="mean answer quality")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter(lambda x, _: f"{x:g}" if x in (5, 7, 20, 30, 50) else "")
    axes.legend(fontsize=7, frameon=False)


def draw(results: dict[str, Any], path: Path) -> None:
    figure = Figure(figsize=(14, 7), layout="constrained")
    (unequal, jetsons, frontier), (prefixes, throttled, chat) = figure.subplots(2, 3)
    for axes, course, key in (
        (unequal, "unequal", "mean_s"),
        (jetsons, "jetsons", "mean_s"),
        (prefixes, "prefixes", "ttft_s"),
        (throttled, "throttled-capped", "p99_s"),
    ):
        if means := means_of(results, course):
            _bars(axes, means, key, _MEASURES[key])
        axes.set_title(_TITLES[course])
    _frontier(frontier, means_of(results, "edge-cloud"), "Jetsons and one cloud GPU (emulated)")
    _frontier(chat, means_of(results, "edge-cloud-chat"), "The same, on unseen chat (emulated)")
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=90)
