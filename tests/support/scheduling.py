"""A scheduler with backends of known speeds, for tests of single decisions."""

from itertools import count
from random import Random

from router.scheduling.jobs import Candidate, Forecast, Job, LoadReport, ModelRoute, Outcome
from router.scheduling.policies import make_policy
from router.scheduling.scheduler import Scheduler
from router.scheduling.settings import BUILT_IN_CLASSES, BackendSpec, SchedulerSettings
from router.scheduling.state.prefix import prompt_keys


def prefix_keys(prompt):
    return prompt_keys([prompt])[0]


class Bench:
    def __init__(self, *specs, policy="argus", speeds=None, contexts=None, asked="auto", cold=False, **settings):
        specs = [BackendSpec(spec) if isinstance(spec, str) else spec for spec in specs]
        policy = make_policy(policy) if isinstance(policy, str) else policy
        self.scheduler = Scheduler(SchedulerSettings(**{"deadline_ms": 60_000, **settings}), policy)
        self.now, self.seeds = 0.0, count()
        for spec in specs:
            self.scheduler.backends.set(spec, 0.0)
            self.scheduler.backends.set_available(spec.name, True)
        usual = [0.01, 0.02, 2e-4, 1e-7, 1e-4, 1e-6]
        learned = {spec.name: {"speeds": (speeds or {}).get(spec.name, usual), "samples": 100} for spec in specs}
        self.scheduler.backends.import_state({"version": 1, "backends": {} if cold else learned})
        for backend in () if cold else self.scheduler.backends.by_name.values():
            backend.lift_slow_start()
        self.route = ModelRoute(
            asked, tuple(Candidate(spec.name, "m", (contexts or {}).get(spec.name)) for spec in specs)
        )

    def job(self, tokens=100, prompt=100, wants="balanced", shift=0.0, **fields):
        wants = BUILT_IN_CLASSES[wants] if isinstance(wants, str) else wants
        return Job(self.route, prompt, wants, {"m": Forecast(tokens, tokens, 1.5 * tokens, shift)}, **fields)

    def send(self, *jobs):
        for job in jobs:
            self.scheduler.submit(job, self.now)
        self.scheduler.schedule(self.now)
        return [job.candidate and job.candidate.backend for job in jobs]

    def where(self, **fields):
        return self.send(self.job(**fields))[0]

    def pass_time(self, seconds):
        for _ in range(round(4 * seconds)):
            self.now += 0.25
            self.scheduler.tick(self.now)

    def with_kv_memory(self, tokens):
        for name in self.scheduler.backends.by_name:
            self.scheduler.backends.report(name, LoadReport(0, 0, 0.0, kv_capacity_tokens=tokens), self.now)
        return self

    def in_flight(self):
        return {view.name: view.in_flight for view in self.scheduler.backends.views()}


class Agent:
    """A session that has had one short turn which called a tool. Its next turn will have `tokens`."""

    def __init__(self, bench, tokens, **fields):
        self._bench, self._fields, self._draw = bench, fields, Random(next(bench.seeds))
        self.messages, self.job = [], None
        self.ask(600, is_retry=True)
        self.end()
        # Its place is given up, as if it had been away.
        self.home.working_set.leave(self.job.session)
        self.messages.append(self._draw.randbytes(4 * (tokens - 700)))

    @property
    def home(self):
        return self._bench.scheduler.backends.by_name[self.job.session.backend]

    def next_job(self, added=100, **fields):
        self.messages.append(self._draw.randbytes(4 * added))
        self.job = self._bench.job(prompt=sum(map(len, self.messages)) // 4, **self._fields | fields)
        self.job.prefix, self.job.history = prompt_keys(self.messages)
        return self.job

    def ask(self, added=100, **fields):
        return self._bench.send(self.next_job(added, **fields))[0]

    def end(self, called_tool=True):
        self.job.called_tool = called_tool
        self._bench.scheduler.finish(self.job, self._bench.now, Outcome.COMPLETED, 0)
