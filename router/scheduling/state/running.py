"""The requests that this router has on one backend."""

from collections import OrderedDict

from router.scheduling.cost.inputs import UNLIMITED
from router.scheduling.jobs import Job
from router.scheduling.running_job import RunningJob


class RunningJobs:
    """The jobs and their totals. A total changes only together with its jobs."""

    def __init__(self) -> None:
        self.jobs: OrderedDict[Job, RunningJob] = OrderedDict()
        self.prefilling: OrderedDict[Job, RunningJob] = OrderedDict()
        """Those without a first token, the oldest first."""
        self.unstreamed = 0
        self.sequences = 0
        self.delay_weight = 0.0
        self.kv_tokens = 0.0
        self.answer_tokens = 0.0
        """As predicted."""
        self.prefill_tokens = 0.0
        self.attention_pairs = 0.0
        """Both of what is still to be read."""
        self.steps = 0.0
        """The engine's steps as the model estimates them: the only progress that unstreamed answers show."""

    @property
    def decoding(self) -> int:
        return len(self.jobs) - len(self.prefilling)

    def add(self, running: RunningJob) -> None:
        job = running.job
        self.jobs[job] = self.prefilling[job] = running
        running.kv_tokens = job.prompt_tokens
        self.prefill_tokens += job.prompt_tokens - running.features.cached_tokens
        self.attention_pairs += running.attention_pairs
        self._count(running, 1)

    def start_decoding(self, running: RunningJob) -> None:
        del self.prefilling[running.job]
        running.started_at_step = self.steps
        self.prefill_tokens -= running.job.prompt_tokens - running.features.cached_tokens
        self.attention_pairs -= running.attention_pairs
        if not self.prefilling:
            self.prefill_tokens = self.attention_pairs = 0.0

    def update_progress(self, running: RunningJob) -> None:
        job = running.job
        assert running.started_at_step is not None
        generated = job.tokens / job.sequences if job.streaming else self.steps - running.started_at_step
        kv_tokens = job.prompt_tokens + job.sequences * min(generated, job.max_tokens or UNLIMITED)
        self.kv_tokens += kv_tokens - running.kv_tokens
        running.kv_tokens = kv_tokens

    def remove(self, running: RunningJob) -> None:
        if running.started_at_step is None:
            self.start_decoding(running)
        del self.jobs[running.job]
        self._count(running, -1)
        if not self.jobs:
            # Rounding must not leave a phantom load.
            self.delay_weight = self.kv_tokens = self.answer_tokens = 0.0

    def _count(self, running: RunningJob, sign: int) -> None:
        job = running.job
        self.unstreamed += sign * (not job.streaming)
        self.sequences += sign * job.sequences
        self.delay_weight += sign * job.service_class.delay
        self.kv_tokens += sign * running.kv_tokens
        self.answer_tokens += sign * running.features.answer_tokens * job.sequences
