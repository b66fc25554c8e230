"""Telling which requests are turns of one session, and where each session lives."""

from collections import OrderedDict, deque
from collections.abc import Sequence
from hashlib import blake2b
from typing import NamedTuple

from router.scheduling.jobs import Job, Session

_MOST_KEYS = 100_000
# Clients edit the end of a history, or go back a turn, so a session is known by a few of its latest prompts and names.
_KEYS_PER_SESSION = 6
_MOST_UNSHARED = 10_000


class SessionNews(NamedTuple):
    """What replicas tell each other when a turn starts or ends."""

    keys: list[int]
    prefix: Sequence[int]
    tenant: str
    backend: str
    tokens: float
    turns: int
    is_paused: bool
    called_tool: bool


def _name_key(tenant: str, name: str) -> int:
    return int.from_bytes(blake2b(f"{tenant}\0{name}".encode(errors="replace"), digest_size=7).digest())


class SessionTable:
    """The recent sessions, by the keys of their prompts and names. It holds no text."""

    def __init__(self) -> None:
        self._by_key: OrderedDict[int, Session] = OrderedDict()
        self.unshared: deque[SessionNews] | None = None
        """For the replicas, once `share` has been called."""

    def share(self) -> deque[SessionNews]:
        self.unshared = deque(maxlen=_MOST_UNSHARED)
        return self.unshared

    def session_of(self, job: Job) -> Session | None:
        """The one that it continues, or a new one. A short prompt without a name has none."""
        if job.history or job.session_name or job.stores_history:
            return self._continued_by(job) or Session(job.tenant)
        return None

    def open_turn(self, job: Job, session: Session) -> None:
        session.open_turns += 1
        if job.history:
            self._add_key(session, job.history[-1][0])
        if job.session_name:
            self.add_name(session, job.session_name)

    def _continued_by(self, job: Job) -> Session | None:
        """A session that has a turn open is not continued but forked, as by a sub-agent."""
        if job.continues and (session := self._by_key.get(_name_key(job.tenant, job.continues))):
            job.prompt_tokens += round(session.tokens)
            job.repeated_share = session.tokens / max(job.prompt_tokens, 1)
            return None if session.open_turns else session
        # The whole prompt is left out. The same one again is a retry or a second sample, and no new turn.
        for key, share in job.history[-2::-1]:
            if (session := self._by_key.get(key)) and session.tenant == job.tenant:
                job.repeated_share = share
                return None if session.open_turns else session
        session = self._by_key.get(_name_key(job.tenant, job.session_name)) if job.session_name else None
        return None if session is None or session.open_turns else session

    def add_name(self, session: Session, name: str) -> None:
        self._add_key(session, _name_key(session.tenant, name))

    def _add_key(self, session: Session, key: int) -> None:
        by_key, keys = self._by_key, session.keys
        if key in keys:
            keys.remove(key)
        keys.append(key)
        by_key[key] = session
        by_key.move_to_end(key)
        if len(keys) > _KEYS_PER_SESSION and by_key.get(oldest := keys.pop(0)) is session:
            del by_key[oldest]
        if len(by_key) > _MOST_KEYS:
            by_key.popitem(last=False)

    def announce(self, session: Session, prefix: Sequence[int], is_paused: bool) -> None:
        if self.unshared is not None:
            fields = session.tenant, session.backend, session.tokens, session.turns, is_paused, session.called_tool
            self.unshared.append(SessionNews(list(session.keys), prefix, *fields))

    def session_in(self, news: SessionNews) -> Session:
        known = (self._by_key[key] for key in reversed(news.keys) if key in self._by_key)
        session = next(known, None) or Session(news.tenant)
        for key in news.keys[-_KEYS_PER_SESSION:]:
            self._add_key(session, key)
        return session
