"""Every job, with the repositories and commits that it reads."""

import shlex
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from benchmarks.datasets import (
    aiconfigurator,
    arena,
    complexbench,
    gpteacher,
    llmservingsim,
    mifeval,
    mmlu_pro,
    mtbench101,
    routellm,
    seqsched,
    servegen,
    traces,
    zeroeval,
)
from benchmarks.datasets.files import Files


class Source(NamedTuple):
    """A GitHub repository at one commit."""

    repository: str
    commit: str
    suffix: str = ""
    """Ends the folder's name, if the repository is also needed at another commit."""
    ref: str = ""
    """What to fetch, if the commit is on no branch."""

    def folder(self, sources: Path) -> Path:
        return sources / (self.repository.partition("/")[2] + self.suffix)

    def commands(self, sources: Path) -> list[str]:
        """The shell commands that make the checkout."""
        folder = shlex.quote(str(self.folder(sources)))
        fetch = [f"git -C {folder} fetch origin {self.ref}"] if self.ref else []
        clone = f"git clone https://github.com/{self.repository} {folder}"
        return [clone, *fetch, f"git -C {folder} checkout {self.commit}"]


class Package(NamedTuple):
    """A release on PyPI, unpacked."""

    name: str
    version: str

    def folder(self, sources: Path) -> Path:
        return sources / f"{self.name}-{self.version}"

    def commands(self, sources: Path) -> list[str]:
        folder = shlex.quote(str(self.folder(sources)))
        return [f"pip install --no-deps --only-binary :all: --target {folder} {self.name}=={self.version}"]


class Job(NamedTuple):
    """`build` is given the folder of each source, in order."""

    build: Callable[..., Files]
    sources: list[Source | Package]


_ARENA_HARD = Source("lmarena/arena-hard-auto", "196f6b8")
_ROUTELLM = Source("lm-sys/RouteLLM", "0b64fda")
_GPTEACHER = "teknium1/GPTeacher"

JOBS = {
    "azure": Job(traces.azure, [Source("Azure/AzurePublicDataset", "b469a11")]),
    "mooncake": Job(traces.mooncake, [Source("kvcache-ai/Mooncake", "3b5a594")]),
    "coding-sessions": Job(traces.coding_sessions, [Source("callanjfox/kv-cache-tester", "94f6046")]),
    "servegen": Job(servegen.build, [Source("alibaba/ServeGen", "f891d11")]),
    "llmservingsim": Job(llmservingsim.build, [Source("casys-kaist/LLMServingSim", "5daddb2")]),
    "aiconfigurator": Job(aiconfigurator.build, [Package("aiconfigurator-core", "0.12.0")]),
    "zeroeval": Job(zeroeval.build, [Source("WildEval/ZeroEval", "8c1485e")]),
    "mmlu_pro": Job(mmlu_pro.build, [Source("TIGER-AI-Lab/MMLU-Pro", "f418b11")]),
    "mifeval": Job(mifeval.build, [Source("lightblue-tech/M-IFEval", "0bc3143")]),
    "complexbench": Job(complexbench.build, [Source("thu-coai/ComplexBench", "749f457")]),
    "arena_hard": Job(arena.arena_hard, [_ARENA_HARD]),
    "arena_bench": Job(arena.arena_bench, [Source(_ARENA_HARD.repository, "4a705dd", "-bench", "pull/1/head")]),
    "ru_arena": Job(arena.ru_arena, [Source("VikhrModels/ru_llm_arena", "501ab65"), _ARENA_HARD]),
    "mt_bench": Job(routellm.mt_bench, [_ROUTELLM]),
    "gsm8k": Job(routellm.gsm8k, [_ROUTELLM]),
    "routellm_mmlu": Job(routellm.mmlu, [_ROUTELLM]),
    "gpteacher": Job(gpteacher.build, [Source(_GPTEACHER, "4810751"), Source(_GPTEACHER, "e3b7aba", "-earlier")]),
    "mtbench101": Job(mtbench101.build, [Source("mtbench101/mt-bench-101", "bc18b3e")]),
    "seqsched": Job(
        seqsched.build,
        [Source("zhengzangw/Sequence-Scheduling", "3992f34"), Source("open-chinese/alpaca-chinese-dataset", "44ce42a")],
    ),
}
