"""A scheduler with backends of known speeds, for tests of single decisions."""

from router.scheduling.jobs import Candidate, Forecast, Job, ModelRoute
from router.scheduling.policies import make_policy
from router.scheduling.scheduler import Scheduler
from router.scheduling.settings import BUILT_IN_CLASSES, BackendSpec, SchedulerSettings


class Bench:
    def __init__(self, *specs, policy="argus", speeds=None, contexts=None, asked="auto", cold=False, **settings):
        specs = [BackendSpec(spec) if isinstance(spec, str) else spec for spec in specs]
        policy = make_policy(policy) if isinstance(policy, str) else policy
        self.scheduler = Scheduler(SchedulerSettings(**{"deadline_ms": 60_000, **settings}), policy)
        self.now = 0.0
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

    def in_flight(self):
        return {view.name: view.in_flight for view in self.scheduler.backends.views()}
