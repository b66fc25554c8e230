"""The sessions whose histories one backend should keep in its prefix cache.

An engine evicts what was used longest ago. Once the live sessions outgrow its memory, that is always the history that
is needed next, and nearly every turn is computed from the start. So the router keeps a set of sessions that fits, and
the turns of the others wait for room in it.
"""

from collections import Counter, OrderedDict

from router.scheduling.estimators.returns import ReturnRate
from router.scheduling.jobs import Session

# Sessions join up to the first share of the cache, and are dropped beyond the second. Between them is room to grow.
_JOINING_FILL = 0.93
_FULL = 0.98
# The turns of sessions that got no place come in all the same when their hold ends. Room is kept for as much as these
# guests took over about this long. Without it, a pool with three times too many sessions loses its cache again.
_GUEST_MEMORY_S = 60.0


class WorkingSet:
    """Its members, with the tokens of each. A member is running a turn, or paused and expected back."""

    def __init__(self) -> None:
        self.members: dict[Session, float] = {}
        self.tokens = 0.0
        self.paused_tokens = 0.0
        """Of the members that are not running."""
        self._paused: OrderedDict[Session, float] = OrderedDict()
        """When each session that last ran here paused, member or not. The oldest is first."""
        self._not_running: set[Session] = set()
        self._guests: dict[Session, float] = {}
        self._usual_guest_tokens = 0.0

    def spare_tokens(self, cache_tokens: float, running_tokens: float) -> float:
        needed = max(running_tokens + self.paused_tokens, self.tokens + self._usual_guest_tokens)
        return max(_JOINING_FILL * cache_tokens - needed, 0.0)

    def run(self, session: Session, will_go_on: bool, cache_tokens: float) -> None:
        """A turn starts. If the set is then too large, this session or another loses its place."""
        self.leave(session)
        if will_go_on:
            self._join(session)
            self._trim(_FULL * cache_tokens - self._usual_guest_tokens)
        if session not in self.members:
            self._guests[session] = session.tokens

    def tick(self, elapsed_s: float) -> None:
        change = sum(self._guests.values()) - self._usual_guest_tokens
        self._usual_guest_tokens += min(elapsed_s / _GUEST_MEMORY_S, 1.0) * change

    def pause(self, session: Session, is_expected_back: bool, now: float) -> None:
        was_member = session in self.members
        self.leave(session)
        self._paused[session] = now
        if was_member and is_expected_back:
            self._join(session)
            self._not_running.add(session)
            self.paused_tokens += session.tokens

    def expect_news(self, session: Session, now: float) -> None:
        """Its turn runs through another replica, which may die and never say that it ended."""
        self._paused[session] = now

    def came_back(self, session: Session) -> bool:
        """Its next turn has arrived. True if that is before it was given up."""
        return self._paused.pop(session, None) is not None

    def _join(self, session: Session) -> None:
        self.members[session] = session.tokens
        self.tokens += session.tokens

    def leave(self, session: Session) -> None:
        self._guests.pop(session, None)
        tokens = self.members.pop(session, 0.0)
        self.tokens = self.tokens - tokens if self.members else 0.0
        if session in self._not_running:
            self._not_running.remove(session)
            self.paused_tokens = self.paused_tokens - tokens if self._not_running else 0.0

    def give_up_on(self, paused_before: float, returns: ReturnRate) -> None:
        while self._paused and next(iter(self._paused.values())) < paused_before:
            session, _ = self._paused.popitem(last=False)
            returns.observe(session, came_back=False)
            self.leave(session)

    def _trim(self, most_tokens: float) -> None:
        """The tenant that has most gives up its smallest session, which is the cheapest to compute again."""
        while self.members and self.tokens > most_tokens:
            by_tenant: Counter[str] = Counter()
            for session, tokens in self.members.items():
                by_tenant[session.tenant] += round(tokens)
            [(richest, _)] = by_tenant.most_common(1)
            self.leave(min((one for one in self.members if one.tenant == richest), key=self.members.__getitem__))
