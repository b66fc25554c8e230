"""Argus and one rival take many turns on two real vLLM servers, so that the difference has a confidence interval."""

from collections.abc import Callable
from math import exp, log
from pathlib import Path
from random import Random
from statistics import fmean
from typing import Any

import uvloop

from benchmarks import peers
from benchmarks.common import interval
from benchmarks.race import real
from router.tools.bench.generator import Target, generate
from router.tools.bench.results import Sample
from router.tools.bench.sessions import ClosedLoop, made_up_sessions
from router.tools.bench.workload import Planned
from router.tools.demo import vllm
from router.tools.demo.processes import Children

_TURN_S = 12.0
_LOAD = 0.8
_AGENTS = 8
_AGENT_TURNS = 4
# Sessions of about 600 to 1,100 tokens, on caches of sixteen blocks of 128 tokens.
_AGENT_SCALE = 0.1
_SMALL_CACHE = "--num-gpu-blocks-override=16", "--max-model-len=1900", "--max-num-seqs=32"

Send = Callable[[str, int], list[Sample]]


def _alternate(urls: dict[str, str], send: Send, rounds: int) -> dict[str, Any]:
    means: dict[str, list[float]] = {name: [] for name in urls}
    errors = dict.fromkeys(urls, 0)
    for seed in range(rounds):
        for name in list(urls)[:: 1 if seed % 2 else -1]:
            samples = send(name, seed)
            means[name].append(fmean(sample.latency_s for sample in samples))
            errors[name] += sum(bool(sample.error) for sample in samples)
    mean, half = interval([log(own / rival) for own, rival in zip(*means.values(), strict=True)])
    return {"mean_s": means, "errors": errors, "ratio": exp(mean), "ratio_95": [exp(mean - half), exp(mean + half)]}


def seats(data: Path, rounds: int) -> dict[str, Any]:
    """Servers of one speed, with 4 and 32 seats."""
    with Children() as children:
        servers = real.start_servers(children)
        rate = _LOAD * sum(real.capacity(server, data, count) for server, count in zip(servers, (16, 64), strict=True))
        backends = peers.Backends([server.url for server in servers], vllm.MODEL)
        urls = {name: peers.ROUTERS[name](children, backends).url for name in ("argus", "smg least_load")}

        def send(name: str, seed: int) -> list[Sample]:
            plan = real.short_plan(data, int(rate * _TURN_S), rate, seed, f"{name[0]}{seed}")
            return uvloop.run(generate(Target(urls[name], vllm.MODEL), plan))

        return _alternate(urls, send, rounds) | {"rate": rate}


def _agents(name: str, seed: int) -> ClosedLoop:
    """`name` opens every prompt, so that no router finds another's in the cache. Answers are short, for a CPU."""

    def shortened(turn: Planned) -> Planned:
        opening = {"role": "system", "content": f"{name[0]}{seed}"}
        return turn._replace(start_s=turn.start_s / 5, messages=[opening, *turn.messages[1:]], forced_tokens=4)

    sessions = made_up_sessions(_AGENTS, Random(seed), _AGENT_SCALE)
    return ClosedLoop([list(map(shortened, turns[:_AGENT_TURNS])) for turns in sessions], _AGENTS)


def agents(data: Path, rounds: int) -> dict[str, Any]:
    """Agents whose histories outgrow two small caches."""
    with Children() as children:
        servers = [vllm.start(children, name, *_SMALL_CACHE, "--enable-prompt-tokens-details") for name in vllm.SERVERS]
        backends = peers.Backends([server.wait_ready("/health", vllm.READY_S).url for server in servers], vllm.MODEL)
        urls = {"argus": peers.argus(children, backends).url, "nginx": peers.nginx_by_session(children, backends).url}

        def send(name: str, seed: int) -> list[Sample]:
            header = None if name == "argus" else peers.SESSION_HEADER
            return uvloop.run(generate(Target(urls[name], vllm.MODEL, session_header=header), _agents(name, seed)))

        return _alternate(urls, send, rounds)


RACES = {"real-turns-seats": seats, "real-turns-agents": agents}
