"""Sends requests while backends are killed, drained, stalled and reset, clients leave and the file changes."""

import asyncio
import itertools
import json
import signal
import time
from collections import Counter
from pathlib import Path
from random import Random
from typing import Any

import click
import psutil
import uvloop

from benchmarks.common import out_option, save_result
from router.protocols.transcript import Channel
from router.tools.bench.generator import Listening, Target
from router.tools.bench.results import Sample
from router.tools.bench.workload import Planned
from router.tools.demo.processes import ARGUS, Child, Children, free_port
from router.tools.emulator.answers import Shape, answer_ids, chat_question, text_of

_BACKENDS = 4
_CLIENTS = 64
_LEAVING_SHARE = 0.05
# A tool call or a schema's text can be finished only if it comes out the same again.
_KINDS: list[dict[str, Any]] = [
    {},
    {"reasoning_effort": "low"},
    {"reasoning_effort": "low", "tools": [{"type": "function", "function": {"name": "emulated"}}], "temperature": 0},
    {"response_format": {"type": "json_object"}, "temperature": 0},
]
_LIMITS = {"stall_timeout_s": 1, "probe_timeout_s": 1, "probe_interval_s": 0.25}


def _expected(seed: int, tokens: int, shape: Shape) -> dict[Channel, str]:
    channels = {"reasoning": Channel.REASONING, "content": Channel.TEXT, "tool_calls": Channel.TOOL_CALL}
    texts = dict.fromkeys(Channel, "")
    for index, token in enumerate(answer_ids(seed, 0, tokens)):
        texts[channels[shape.field_at(index)]] += shape.dressed(index, text_of([token]), index == tokens - 1)
    return texts


def _received(listening: Listening) -> dict[Channel, str]:
    texts = dict.fromkeys(Channel, "")
    if listening.body:
        return texts | {Channel.TEXT: json.loads(listening.body)["choices"][0]["message"]["content"]}
    for piece in (*(part.whole() for part in listening.reader.transcript.parts), *listening.reader.final_pieces):
        texts[piece.channel] += piece.text
    return texts


class Chaos:
    def __init__(self, children: Children, seed: int) -> None:
        self._children, self._draw = children, Random(seed)
        self._ports = [free_port() for _ in range(_BACKENDS)]
        self._backends = [self._start(port) for port in self._ports]
        for backend in self._backends:
            backend.wait_ready("/health")
        self._file, port = children.write("backends.yaml", json.dumps(self._config(self._ports))), free_port()
        self._router = children.start("argus", [*ARGUS, "serve", "--config", self._file, "--port", port], port)
        self._origin = Target(self._router.wait_ready("/ready").url).origin()
        self.faults: Counter[str] = Counter()
        self.verdicts: Counter[str] = Counter()

    def _start(self, port: int) -> Child:
        command = [*ARGUS, "emulate", f"--server=h100/8b,model=m,port={port}", "--speedup=4"]
        return self._children.start("emulator", command, port)

    def _config(self, ports: list[int]) -> dict[str, Any]:
        return {"backends": [f"127.0.0.1:{port}" for port in ports], "limits": _LIMITS}

    async def _disturb(self, index: int) -> None:
        """Each backend has its own series of faults. The last backend is spared."""
        while True:
            fault = self._draw.choice(["kill", "drain", "stall", "reset", "reload"])
            self.faults[fault] += 1
            if fault in ("kill", "drain"):
                if fault == "drain":
                    self._backends[index].signal(signal.SIGUSR2)
                    await asyncio.sleep(self._draw.uniform(0.5, 3))
                self._backends[index].kill()
                self._backends[index] = self._start(self._ports[index])
            elif fault == "stall":
                self._backends[index].signal(signal.SIGSTOP)
                try:
                    await asyncio.sleep(self._draw.uniform(0.5, 3))
                finally:
                    self._backends[index].signal(signal.SIGCONT)
            elif fault == "reset":
                self._backends[index].signal(signal.SIGUSR1)
            else:
                listed = [port for port in self._ports if port != self._ports[index] or self._draw.random() < 0.3]
                self._file.write_text(self._draw.choice([json.dumps(self._config(listed))] * 3 + ["backends: ["]))
            await asyncio.sleep(self._draw.uniform(3, 8))

    async def _ask(self, number: int) -> str:
        tokens, stream = self._draw.randint(1, 32), self._draw.random() < 0.8
        planned = Planned(0.0, [{"role": "user", "content": f"Request {number}"}], forced_tokens=tokens)
        over = asyncio.get_running_loop().create_future()
        listening = Listening(Sample(0.0), time.monotonic(), over.set_result)
        fields = self._draw.choice(_KINDS) if stream else {}
        body = json.dumps(json.loads(Target("", "m", stream=stream).body(planned)) | fields).encode()
        call = self._origin.request(b"POST", b"/v1/chat/completions", b"", body, listening)
        leaves = self._draw.random() < _LEAVING_SHARE
        await asyncio.wait([over], timeout=self._draw.uniform(0, 0.05) if leaves else 60)
        call.cancel()
        if not over.done():
            return "left" if leaves else "timed out"
        if listening.sample.error:
            return f"failed: {listening.sample.error}"
        question = chat_question(planned.messages)
        if _received(listening) != _expected(question.seed, tokens, Shape.of(fields)):
            return "wrong text"
        return (
            "whole"
            if (listening.sample.prompt_tokens, listening.sample.output_tokens) == (question.tokens, tokens)
            else "wrong usage"
        )

    async def run(self, requests: int, most_s: float) -> dict[str, Any]:
        numbers, megabytes, process = itertools.count(), [], psutil.Process(self._router.process.pid)
        began = time.monotonic()

        async def client() -> None:
            while (number := next(numbers)) < requests and time.monotonic() - began < most_s:
                if number % max(requests // 10, 1) == 0:
                    megabytes.append(process.memory_info().rss / 1e6)
                self.verdicts[await self._ask(number)] += 1

        disturbers = [asyncio.create_task(self._disturb(index)) for index in range(_BACKENDS - 1)]
        await asyncio.gather(*(client() for _ in range(_CLIENTS)))
        for task in disturbers:
            task.cancel()
        await asyncio.sleep(1)
        status = json.loads((await self._origin.fetch(b"/argus/status", 10)).body)
        return {
            "verdicts": dict(self.verdicts),
            "faults": dict(self.faults),
            "counters": status["counters"],
            "load_left": status["open"] + status["queued"] + sum(one["in_flight"] for one in status["backends"]),
            "tracebacks": self._router.log.read_text().count("Traceback"),
            "megabytes": [*megabytes, process.memory_info().rss / 1e6],
            "seconds": time.monotonic() - began,
        }


def run_chaos(requests: int, seed: int) -> dict[str, Any]:
    with Children() as children:
        return uvloop.run(Chaos(children, seed).run(requests, most_s=60 + requests / 100))


@click.command(help=__doc__)
@out_option
@click.option("--requests", default=100_000)
@click.option("--seed", default=0)
def main(out: Path, requests: int, seed: int) -> None:
    save_result(out / "chaos.json", "chaos", run_chaos(requests, seed))


if __name__ == "__main__":
    main()
