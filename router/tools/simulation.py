"""One run. The scheduler is told what the live router would tell it, and nothing more."""

import heapq
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import count, permutations, product
from typing import Literal, NamedTuple

from msgspec.structs import replace

from predictor import Estimate, Predictor, Prompt
from router.protocols.prompts import outline
from router.routing.forecasts import attach_forecasts
from router.scheduling.jobs import Candidate, Forecast, Job, LoadReport, ModelRoute, Outcome, Phase
from router.scheduling.moves import Move
from router.scheduling.scheduler import TICK_S, Scheduler
from router.scheduling.settings import BUILT_IN_CLASSES, ServiceClass
from router.scheduling.splits import decode_half
from router.scheduling.state.prefix import prompt_keys
from router.tools.bench.results import Sample
from router.tools.bench.sessions import ClosedLoop
from router.tools.bench.workload import Planned
from router.tools.emulator.answers import chat_question, recorded_length
from router.tools.emulator.engine import Engine, Generation, block_keys
from router.tools.emulator.profiles import Machine, Profile

Lengths = Literal["predicted", "constant", "true"]

_SCRAPE_S = 0.5
_UNRECORDED_TOKENS = 200


class Clients(NamedTuple):
    """How the simulated requests are sent."""

    service_class: ServiceClass = BUILT_IN_CLASSES["balanced"]
    streaming: bool = True
    lengths: Lengths = "predicted"
    """`true` shows the scheduler the answers, to measure what a perfect predictor would be worth."""
    every_tenth: ServiceClass | None = None
    """The class of every tenth request, if it differs."""


class _Request(NamedTuple):
    planned: Planned
    job: Job
    sample: Sample
    estimate: Estimate | None
    scheduler: Scheduler
    earlier_tokens: int = 0
    """Of its answer, made before it moved."""
    whole: Job | None = None
    """While its prefill half runs."""


class _Server:
    def __init__(self, machine: Machine, profile: Profile) -> None:
        self.machine = machine
        self.engine: Engine[_Request] = Engine(profile)
        self.stepping = False
        self.stepped_at = 0.0


def true_length(planned: Planned, model: str) -> int:
    lengths = {name: answer.tokens for name, answer in planned.answers.items() if answer.tokens}
    tokens = planned.forced_tokens or recorded_length(lengths or {model: _UNRECORDED_TOKENS}, model)
    return int(min(tokens, planned.fields.get("max_tokens") or tokens))


class Simulation:
    """Emulated servers behind one scheduler, or behind several that take the requests in turn."""

    def __init__(self, scheduler: Scheduler, predictor: Predictor | None, clients: Clients) -> None:
        self.schedulers = [scheduler]
        self.share_load = True
        """Whether several schedulers tell each other their load, as replicas do through Redis."""
        self.serve_metrics = True
        self.servers: dict[str, _Server] = {}
        self.now = 0.0
        self._predictor, self._clients = predictor, clients
        self._route = ModelRoute("auto", ())
        self._events: list[tuple[float, int, Callable[[], None]]] = []
        self._order, self._arrivals = count(), count()
        self._requests: dict[Job, _Request] = {}
        self._generations: dict[Job, tuple[_Server, Generation[_Request]]] = {}
        self.moves: Counter[str] = Counter()
        """By reason, and splits."""
        self._unfinished = 0
        self._samples: list[Sample] = []
        self._sessions: Iterator[tuple[int, Sequence[Planned]]] = iter(())
        self._turns: dict[int, Iterator[Planned]] = {}

    @property
    def scheduler(self) -> Scheduler:
        return self.schedulers[0]

    def at(self, seconds: float, event: Callable[[], None]) -> None:
        heapq.heappush(self._events, (seconds, next(self._order), event))

    def add(self, machine: Machine, profile: Profile | None = None) -> None:
        self.servers[machine.name] = server = _Server(machine, profile or machine.speeds())
        for scheduler in self.schedulers:
            scheduler.backends.set(machine.spec, self.now)
            scheduler.backends.set_available(machine.name, True)
            scheduler.backends.observe_round_trip(machine.name, machine.link_ms / 1000)
        offer = Candidate(machine.name, machine.model, server.engine.profile.context_tokens)
        self._route = ModelRoute("auto", (*self._route.candidates, offer))
        if self.serve_metrics:
            self._scrape(server)

    def run(self, plan: Sequence[Planned] | ClosedLoop, advance: Callable[[], None] = lambda: None) -> list[Sample]:
        self._unfinished, self._advance, self._samples = len(plan), advance, []
        self.at(self.now + TICK_S, self._tick)
        sharing = self.schedulers if self.share_load and len(self.schedulers) > 1 else ()
        self._session_news = {one: one.backends.caches.sessions.share() for one in sharing}
        if isinstance(plan, ClosedLoop):
            self._sessions = enumerate(plan.sessions)
            for _ in range(plan.agents):
                self._next_turn(None)
            arrivals = []
        else:
            self._samples = [Sample(planned.start_s) for planned in plan]
            arrivals = sorted(zip(plan, self._samples, strict=True), key=lambda pair: -pair[0].start_s)
        while self._unfinished:
            if arrivals and arrivals[-1][0].start_s <= self._events[0][0]:
                self.now = arrivals[-1][0].start_s
                while arrivals and arrivals[-1][0].start_s == self.now:
                    self._arrive(*arrivals.pop())
            else:
                self.now, _, event = heapq.heappop(self._events)
                event()
            for scheduler in self.schedulers:
                for job in scheduler.schedule(self.now) if scheduler.pending else ():
                    self._send(self._requests.pop(job))
        return self._samples

    def _next_turn(self, session: int | None) -> None:
        """An agent goes on with its session, or else takes the next that nobody has."""
        while (planned := None if session is None else next(self._turns[session], None)) is None:
            session, turns = next(self._sessions, (None, ()))
            if session is None:
                return
            self._turns[session] = iter(turns)
        self._samples.append(sample := Sample(self.now + planned.start_s, session=session))
        self.at(sample.start_s, partial(self._arrive, planned, sample))

    def _arrive(self, planned: Planned, sample: Sample) -> None:
        clients, question = self._clients, chat_question(planned.messages)
        number = next(self._arrivals)
        service_class = clients.every_tenth if clients.every_tenth and number % 10 == 0 else clients.service_class
        job = Job(self._route, question.tokens, service_class, streaming=clients.streaming)
        request = {**planned.fields, "messages": planned.messages}
        job.prefix, job.history = prompt_keys(outline(request, ("tools", "messages")).segments)
        job.request_bytes, job.max_tokens, estimate = len(question.text), planned.fields.get("max_tokens"), None
        # A trace's filler text says nothing of its answer.
        if self._predictor is not None and not planned.forced_tokens and self.scheduler.policy.needs_forecasts:
            estimate = self._predictor.predict(Prompt.from_request(request))
            attach_forecasts(job, estimate, self.scheduler)
        if clients.lengths != "predicted":
            job.forecasts = {model: self._told(planned, job, model) for _, model, _ in job.route.candidates}
        scheduler = self.schedulers[number % len(self.schedulers)]
        job.may_move, job.may_escalate = clients.streaming, not clients.streaming or service_class.escalate_streams
        sent = _Request(planned, job, sample, estimate, scheduler)
        if half := scheduler.split(job, self.now):
            self.moves["split"] += 1
            sent = sent._replace(job=half, whole=job)
        self._submit(sent)

    def _submit(self, request: _Request) -> None:
        self._requests[request.job] = request
        request.scheduler.submit(request.job, self.now)

    def _told(self, planned: Planned, job: Job, model: str) -> Forecast:
        shift = job.forecasts[model].quality_shift if job.forecasts else 0.0
        if self._clients.lengths == "constant":
            return replace(self.scheduler.backends.mean_length.forecast(None), quality_shift=shift)
        tokens = true_length(planned, model)
        return Forecast(tokens, tokens, tokens, shift)

    def _send(self, request: _Request) -> None:
        job, sample = request.job, request.sample
        if job.candidate is None:
            self._end(sample, f"refused: {job.refusal and job.refusal.value}")
            return
        server, question = self.servers[job.candidate.backend], chat_question(request.planned.messages)
        sample.backend, sample.model, sample.prompt_tokens = (
            job.candidate.backend,
            job.candidate.model,
            question.tokens,
        )
        room = server.engine.profile.context_tokens - question.tokens
        if room < 1:
            request.scheduler.finish(job, self.now, Outcome.CANCELLED)
            self._end(sample, "prompt too long")
            return
        earlier, is_received = request.earlier_tokens, job.phase is Phase.DECODE
        tokens = 1 if request.whole else max(min(true_length(request.planned, sample.model), room) - earlier, 1)
        generation = Generation(request, question.tokens + earlier, tokens, block_keys(question.text), is_received)
        self._generations[job] = server, generation
        delay_s = server.machine.delay_s(job.request_bytes) + server.engine.profile.request_s
        delay_s += server.machine.transfer_s(question.tokens) if is_received else 0.0
        self.at(self.now + delay_s, lambda: self._enqueue(server, generation))

    def _enqueue(self, server: _Server, generation: Generation[_Request]) -> None:
        server.engine.waiting.append(generation)
        if not server.stepping:
            self._begin_step(server)

    def _begin_step(self, server: _Server) -> None:
        if server.machine.throttle_s:
            server.engine.slowdown = server.machine.slowdown(self.now)
        seconds = server.engine.begin_step()
        server.stepping = seconds is not None
        if seconds is not None:
            self.at(self.now + seconds, lambda: self._end_step(server))

    def _end_step(self, server: _Server) -> None:
        started, ended = server.engine.end_step()
        server.stepped_at = self.now
        for generation in started:
            _, job, sample, _, scheduler, *_ = generation.owner
            if job.streaming:
                job.tokens, sample.ttft_s = 1, sample.ttft_s or self.now - sample.start_s
                scheduler.first_token(job, self.now)
        for generation in ended:
            self._complete(generation.owner, generation.answer_tokens, generation.cached_tokens)
        self._begin_step(server)

    def _complete(self, request: _Request, tokens: int, cached_tokens: int) -> None:
        planned, job, sample, estimate, scheduler, earlier_tokens, whole = request
        del self._generations[job]
        job.tokens, sample.output_tokens = tokens * job.streaming, earlier_tokens + tokens
        sample.cached_tokens, job.cached_share = cached_tokens, cached_tokens / job.prompt_tokens
        scheduler.finish(job, self.now, Outcome.COMPLETED, tokens)
        if whole is not None:
            self._submit(request._replace(job=decode_half(whole, job), whole=None))
            return
        self._learn(estimate, sample.model, sample.output_tokens)
        if sample.model in planned.answers and sample.quality is None:
            sample.quality = planned.answers[sample.model].quality
        self._end(sample, "")

    def _learn(self, estimate: Estimate | None, model: str, tokens: int, censored: bool = False) -> None:
        if self._predictor is not None and estimate is not None:
            self._predictor.observe(estimate, model, tokens, censored)
            self._predictor.learn()

    def _move(self, move: Move) -> None:
        server, generation = self._generations[job := move.job]
        if generation not in server.engine.running:
            return
        request, tokens = generation.owner, server.engine.tokens_of(generation) * job.streaming
        server.engine.abort(generation)
        del self._generations[job]
        request.scheduler.finish(job, self.now, Outcome.CANCELLED, move.tokens)
        self.moves[move.reason] += 1
        if move.reason == "escalated":
            self._learn(request.estimate, model := request.sample.model, move.tokens, censored=True)
            if job.streaming and model in request.planned.answers:
                # An answer that two models wrote is scored as the smaller one's, and teaches nothing of the larger.
                request.sample.quality, request = (
                    request.planned.answers[model].quality,
                    request._replace(estimate=None),
                )
        rest = job.again(job.route, job.allowing(move.backends))
        rest.prompt_tokens, rest.has_moved = job.prompt_tokens + tokens, True
        self._submit(request._replace(job=rest, earlier_tokens=request.earlier_tokens + tokens))

    def _end(self, sample: Sample, error: str) -> None:
        sample.latency_s, sample.error = self.now - sample.start_s, error
        self._unfinished -= 1
        self._advance()
        if sample.session is not None:
            self._next_turn(sample.session)

    def _tick(self) -> None:
        for server in self.servers.values() if self._clients.streaming else ():
            for generation in server.engine.running:
                job = generation.owner.job
                job.tokens, job.last_token_at = server.engine.tokens_of(generation) * job.streaming, server.stepped_at
        for scheduler in self.schedulers:
            scheduler.tick(self.now)
            for move in scheduler.review(self.now):
                self._move(move)
        for (name, sender), (_, receiver) in permutations(enumerate(self.schedulers), 2) if self.share_load else ():
            receiver.backends.set_peer_load(str(name), sender.backends.own_load(), self.now)
        for sender, unshared in self._session_news.items():
            for news, receiver in product(unshared, set(self.schedulers) - {sender}):
                receiver.backends.caches.hear(news, self.now)
            unshared.clear()
        self.at(self.now + TICK_S, self._tick)

    def _scrape(self, server: _Server) -> None:
        engine, capacity = server.engine, server.engine.profile.kv_tokens
        usage = engine.kv_tokens / capacity
        report = LoadReport(len(engine.running), len(engine.waiting), usage, capacity, engine.generated_total, True)
        for scheduler in self.schedulers:
            scheduler.backends.report(server.machine.name, report, self.now)
        self.at(self.now + _SCRAPE_S, lambda: self._scrape(server))
