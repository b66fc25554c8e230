"""Picking a few samples out of a Prometheus page. Searching is far cheaper than parsing it all."""

import re
from math import isfinite
from typing import NamedTuple

_SAMPLE = re.compile(rb'(\{(?:[^"}\n]|"(?:[^"\\\n]|\\.)*+")*+\})?[ \t]+(\S+)')
_LABEL = re.compile(rb'(\w+)="([^"]*)"')


class Sample(NamedTuple):
    """One line of a metric."""

    raw_labels: bytes
    value: float

    @property
    def labels(self) -> dict[bytes, bytes]:
        return dict(_LABEL.findall(self.raw_labels))


class MetricsPage:
    """A data-parallel server has one sample of each metric for each of its engines."""

    def __init__(self, body: bytes) -> None:
        self._text = b"\n" + body

    def samples(self, name: bytes) -> list[Sample]:
        samples, at, needle = [], 0, b"\n" + name
        while (at := self._text.find(needle, at)) >= 0:
            at += len(needle)
            if sample := _SAMPLE.match(self._text, at):
                try:
                    value = float(sample[2])
                except ValueError:
                    continue
                if isfinite(value) and 0 <= value < 1e18:
                    samples.append(Sample(sample[1] or b"", value))
        return samples

    def total(self, name: bytes) -> float | None:
        samples = self.samples(name)
        return sum(sample.value for sample in samples) if samples else None

    def share(self, name: bytes) -> float | None:
        """The mean of a ratio."""
        samples = self.samples(name)
        return min(sum(sample.value for sample in samples) / len(samples), 1.0) if samples else None
