"""What the backends' prefix caches hold, and which sessions should stay in them."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from router.scheduling.cost.inputs import UNLIMITED
from router.scheduling.estimators.lengths import observe_turn, session_scale
from router.scheduling.estimators.returns import ReturnRate
from router.scheduling.jobs import Job, Session
from router.scheduling.settings import SchedulerSettings
from router.scheduling.state.backend import BackendState
from router.scheduling.state.prefix import PrefixIndex
from router.scheduling.state.sessions import SessionNews, SessionTable

# The prefix index knows a match only to within this share. A session's history is known exactly.
_INDEX_PRECISION = 0.75
# A paused session is kept for this many times as long as filling the whole cache would take. By then, its memory would
# have saved running requests more time than computing it again costs.
_KEEP_FILLS = 2.0
_USUAL_CACHE_TOKENS = 200_000
# A session has many more turns, but the pool's load can be foreseen for only about this many.
_COMING_TURNS = 1.5
# A prompt below this share of a cache evicts little, and is probably a person's. It is never held.
_LEAST_HELD_SHARE = 0.02


class CacheMatch(NamedTuple):
    """What some backends have of one prompt. A later match overrides an earlier one."""

    backends: int
    """Their bits."""
    cached_tokens: float
    kept_tokens: float


class Caches:
    """The prefix index, the sessions and each backend's working set, kept in step with the jobs."""

    def __init__(self, backends: Mapping[str, BackendState], settings: Callable[[], SchedulerSettings]) -> None:
        self.prefixes = PrefixIndex()
        self.sessions = SessionTable()
        self._returns = ReturnRate()
        self._backends, self._settings = backends, settings

    def match(self, job: Job) -> list[CacheMatch]:
        tokens, session = job.prompt_tokens, job.session
        matches = [CacheMatch(holders, share * tokens, 0.0) for holders, share in self.prefixes.match(job.prefix)]
        if session and (home := self._backends.get(session.backend)):
            cached = next((match.cached_tokens for match in matches if match.backends & home.bit), 0.0)
            kept, repeated = home.working_set.members.get(session, 0.0), job.repeated_share * tokens
            if cached >= _INDEX_PRECISION * repeated > 0 or job.continues:
                cached = max(repeated, _INDEX_PRECISION * cached)
            matches.append(CacheMatch(home.bit, cached, kept))
        return matches

    def arrive(self, job: Job) -> None:
        self.recognise(job)
        if (session := job.session) is None:
            return
        self.sessions.open_turn(job, session)
        self._came_back(session)

    def recognise(self, job: Job) -> None:
        """It changes only the job, so it also serves for one that will not run."""
        if (session := job.session or self.sessions.session_of(job)) is None:
            return
        job.session, job.length_scale = session, session_scale(session)
        job.coming_turns = _COMING_TURNS * self._returns.is_likely(session.turns + 1, session.called_tool)

    def may_hold(self, job: Job, backends: Sequence[BackendState]) -> bool:
        """Whether it is a long turn of a session that will go on, and has no place in a working set."""
        if job.session is None or not job.coming_turns or job.is_retry:
            return False
        if (home := self._backends.get(job.session.backend)) and job.session in home.working_set.members:
            return False
        caches = [one.cache_tokens for one in backends if one.external.caches_prefixes]
        return job.prompt_tokens > _LEAST_HELD_SHARE * min(caches, default=UNLIMITED)

    def start(self, job: Job, backend: BackendState, now: float) -> None:
        self._index(backend, job.prefix, job.prompt_tokens, now)
        if session := job.session:
            self._move(session, backend, now)
            session.tokens, session.turns = job.prompt_tokens + job.predicted_tokens, session.turns + 1
            self._run(session, backend, job.coming_turns > 0, now)
            self.sessions.announce(session, job.prefix, is_paused=False)

    def finish(self, job: Job, backend: BackendState, tokens: float, is_whole: bool, now: float) -> None:
        """`tokens` is of its answer."""
        if (session := job.session) is None:
            return
        session.open_turns -= 1
        # An engine's blocks begin to age when their request ends.
        self._index(backend, job.prefix, job.prompt_tokens, now)
        session.tokens, session.called_tool = job.prompt_tokens + tokens, job.called_tool
        if tokens and is_whole:
            observe_turn(session, job.predicted_tokens / job.length_scale, tokens)
        if job.stored_as:
            self.sessions.add_name(session, job.stored_as)
        self._pause(session, backend, now)
        self.sessions.announce(session, job.prefix, is_paused=True)

    def withdraw(self, job: Job, now: float) -> None:
        """It has left, or was refused, without having run."""
        if session := job.session:
            session.open_turns -= 1
            if home := self._backends.get(session.backend):
                self._pause(session, home, now)

    def hear(self, news: SessionNews, now: float) -> None:
        """From another replica."""
        session, backend = self.sessions.session_in(news), self._backends.get(news.backend)
        if backend is None or session.open_turns or news.turns < session.turns:
            return
        if not news.is_paused:
            self._came_back(session)
        self._index(backend, news.prefix, news.tokens, now)
        self._move(session, backend, now)
        session.tokens, session.turns, session.called_tool = news.tokens, news.turns, news.called_tool
        self._run(session, backend, self._returns.is_likely(session.turns, session.called_tool), now)
        if news.is_paused:
            self._pause(session, backend, now)
        else:
            backend.working_set.expect_news(session, now)

    def correct(self, job: Job, backend: BackendState, expected_tokens: float) -> None:
        """From a job that has completed."""
        indexed = self.prefixes.tokens(backend.bit)
        backend.cache_reach.observe(job.prompt_tokens, expected_tokens, job.cached_share, indexed)

    def evicted(self, name: str, used_before: float) -> None:
        if backend := self._backends.get(name):
            self.prefixes.forget(backend.bit, used_before)

    def tick(self, now: float) -> None:
        for backend in self._backends.values():
            tokens = backend.external.kv_capacity_tokens or _USUAL_CACHE_TOKENS
            fill_s = tokens * backend.timing.model.coefficients.prefill_s
            backend.working_set.give_up_on(now - _KEEP_FILLS * fill_s, self._returns)

    def _came_back(self, session: Session) -> None:
        if (home := self._backends.get(session.backend)) and home.working_set.came_back(session):
            self._returns.observe(session, came_back=True)

    def _move(self, session: Session, backend: BackendState, now: float) -> None:
        if home := self._backends.get(session.backend):
            home.working_set.came_back(session)
            home.working_set.leave(session)
            home.changed(now)
        session.backend = backend.spec.name

    def _run(self, session: Session, backend: BackendState, will_go_on: bool, now: float) -> None:
        backend.working_set.run(session, will_go_on and backend.external.caches_prefixes, backend.cache_tokens)
        backend.changed(now)

    def _pause(self, session: Session, backend: BackendState, now: float) -> None:
        backend.working_set.pause(session, self._returns.is_likely(session.turns, session.called_tool), now)
        backend.changed(now)

    def _index(self, backend: BackendState, prefix: Sequence[int], tokens: float, now: float) -> None:
        if prefix and backend.external.caches_prefixes and backend.available:
            most_tokens = backend.cache_reach.most_tokens(backend.external.kv_capacity_tokens)
            most_blocks = self._settings().prefix_blocks // len(self._backends)
            self.prefixes.add(backend.bit, prefix, tokens, most_tokens, most_blocks, now)
