"""Made-up traffic for the suite. Lengths depend on the question, so the predictor has something to learn."""

from random import Random
from typing import NamedTuple

from predictor.data import Answer
from router.tools.bench import workload
from router.tools.bench.workload import Planned
from router.tools.emulator.answers import chat_question
from router.tools.emulator.engine import Engine, Generation, block_keys
from router.tools.emulator.profiles import Machine
from router.tools.simulation import true_length

# Some answers run on far beyond what their question suggests, as small models' do.
_RUNAWAY_SHARE = 0.02
_RUNAWAY_TOKENS = 1500
_LONGEST_DOCUMENT_TOKENS = 6000


class Traffic(NamedTuple):
    requests: int = 600
    document_tokens: int = 200
    """The median length of the text that comes with a question."""
    burstiness: float = 1.0
    batch_s: float = 0.0
    """If set, requests arrive in batches this far apart."""
    prefixes: int = 0
    """How many shared system prompts there are."""
    prefix_tokens: int = 0

    def plan(self, rate: float, seed: int) -> list[Planned]:
        draw = Random(seed)
        starts = workload.arrivals(self.requests, rate, self.burstiness, draw)
        plan = [
            self._vary(one, draw)
            for one in workload.from_rows(workload.built_in_rows(self.requests, draw), starts, draw)
        ]
        return workload.with_shared_prefixes(plan, self.prefixes, self.prefix_tokens, draw) if self.prefixes else plan

    def _vary(self, planned: Planned, draw: Random) -> Planned:
        tokens = min(round(self.document_tokens * draw.lognormvariate(0, 0.9)), _LONGEST_DOCUMENT_TOKENS)
        document = {"role": "system", "content": workload.filler(tokens, draw)}
        return Planned(
            planned.start_s // self.batch_s * self.batch_s if self.batch_s else planned.start_s,
            [document, *planned.messages],
            {"": Answer(_RUNAWAY_TOKENS)} if draw.random() < _RUNAWAY_SHARE else planned.answers,
        )


def capacity_per_s(machine: Machine, traffic: Traffic) -> float:
    """The requests a second that a server completes when it never runs out of them."""
    engine: Engine[None] = Engine(machine.speeds())
    plan = traffic._replace(requests=4 * engine.profile.seats + 200).plan(rate=1.0, seed=99)
    for planned in plan:
        question = chat_question(planned.messages)
        engine.waiting.append(Generation(None, question.tokens, true_length(planned, ""), block_keys(question.text)))
    seconds = 0.0
    while engine.waiting:
        seconds += engine.begin_step() or 0.0
        engine.end_step()
    return engine.generated_total / seconds / (sum(true_length(one, "") for one in plan) / len(plan))
