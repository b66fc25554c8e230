"""Jobs that wait in the router, so that each is bound to a backend as late as possible.

Tenants take turns by the work that they have had. Within a tenant the earliest due time goes first. A due time never
moves, so although short and urgent jobs overtake, every job becomes the first in the end.
"""

from bisect import bisect_left, insort
from heapq import heapify, heappop, heapreplace
from itertools import count, takewhile
from typing import NamedTuple

from router.scheduling.jobs import Job, ModelRoute


class Lane(NamedTuple):
    """Jobs that wait for the same backends. Those of another lane are not stuck behind them."""

    route: ModelRoute
    ruled_out: frozenset[str]
    is_retry: bool
    is_held: bool


class _Entry(NamedTuple):
    due: float
    order: int
    job: Job
    lane: Lane
    work: float


class FairQueue:
    """The waiting jobs, by lane and by tenant."""

    def __init__(self) -> None:
        self._entries: dict[Job, _Entry] = {}
        self._lanes: dict[Lane, dict[str, list[_Entry]]] = {}
        self._lengths: dict[Lane, int] = {}
        self._jobs_of: dict[str, dict[Job, None]] = {}
        self._served: dict[str, float] = {}
        self._order = count()

    def __len__(self) -> int:
        return len(self._entries)

    def __contains__(self, job: Job) -> bool:
        return job in self._entries

    def length(self, lane: Lane) -> int:
        return self._lengths.get(lane, 0)

    def add(self, job: Job, lane: Lane, due: float, work: float) -> None:
        self._entries[job] = entry = _Entry(due, next(self._order), job, lane, work)
        insort(self._lanes.setdefault(lane, {}).setdefault(job.tenant, []), entry)
        self._lengths[lane] = self.length(lane) + 1
        if job.tenant not in self._served:
            # Time spent away earns no credit.
            self._served[job.tenant] = min(self._served.values(), default=0.0)
        self._jobs_of.setdefault(job.tenant, {})[job] = None

    def remove(self, job: Job, served: bool = False) -> None:
        entry, tenant = self._entries.pop(job), job.tenant
        lane, line = entry.lane, self._lanes[entry.lane][tenant]
        del line[bisect_left(line, entry)]
        del self._jobs_of[tenant][job]
        self._lengths[lane] -= 1
        self._served[tenant] += entry.work * served
        if not line:
            del self._lanes[lane][tenant]
        if not self._lengths[lane]:
            del self._lanes[lane], self._lengths[lane]
        if not self._jobs_of[tenant]:
            del self._jobs_of[tenant], self._served[tenant]

    def lanes(self) -> list[Lane]:
        """Those with jobs waiting: retries first, and then by whose turn it is."""
        if len(self._lanes) < 2:
            return list(self._lanes)
        return sorted(self._lanes, key=lambda lane: (not lane.is_retry, min(self._heads(lane))))

    def _heads(self, lane: Lane) -> list[tuple[float, _Entry, int]]:
        return [(self._served[tenant], line[0], 0) for tenant, line in self._lanes.get(lane, {}).items()]

    def front(self, lane: Lane, most: int) -> list[Job]:
        """The first jobs of a lane, in turn."""
        heads, jobs = self._heads(lane), list[Job]()
        heapify(heads)
        while heads and len(jobs) < most:
            served, entry, position = heads[0]
            jobs.append(entry.job)
            line = self._lanes[lane][entry.job.tenant]
            if position + 1 < len(line):
                heapreplace(heads, (served + entry.work, line[position + 1], position + 1))
            else:
                heappop(heads)
        return jobs

    def held(self) -> list[Job]:
        """Those that wait for room in a working set."""
        lines = (line for lane, by_tenant in self._lanes.items() if lane.is_held for line in by_tenant.values())
        return [entry.job for line in lines for entry in line]

    def submitted_before(self, time: float) -> list[Job]:
        return list(takewhile(lambda job: job.submitted_at < time, self._entries))

    def first_to_shed(self) -> Job | None:
        """The newest job of the tenant with the most. Never a retry, whose client may have half of its answer."""
        by_length = sorted(self._jobs_of.values(), key=len, reverse=True)
        return next((job for jobs in by_length for job in reversed(jobs) if not job.is_retry), None)
