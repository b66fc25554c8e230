"""Jobs that wait in the router, so that each is bound to a backend as late as possible.

Tenants take turns by the work that they have had. Within a tenant the earliest due time goes first: the
arrival plus an allowance that grows with the job's predicted work and shrinks with its class's haste. Short
and urgent jobs overtake, but a due time never moves, so every job becomes the first in the end.
"""

from bisect import bisect_left, insort
from collections.abc import Iterator
from heapq import heapify, heappop, heapreplace
from itertools import count
from typing import NamedTuple

from router.scheduling.jobs import Job, ModelRoute


class _Entry(NamedTuple):
    due: float
    order: int
    job: Job
    work: float


class FairQueue:
    def __init__(self) -> None:
        self._entries: dict[Job, _Entry] = {}
        self._lines: dict[ModelRoute, dict[str, list[_Entry]]] = {}
        self._lengths: dict[ModelRoute, int] = {}
        self._jobs_of: dict[str, dict[Job, None]] = {}
        self._served: dict[str, float] = {}
        self._order = count()

    def __len__(self) -> int:
        return len(self._entries)

    def __contains__(self, job: Job) -> bool:
        return job in self._entries

    def length(self, route: ModelRoute) -> int:
        return self._lengths.get(route, 0)

    def add(self, job: Job, due: float, work: float) -> None:
        self._entries[job] = entry = _Entry(due, next(self._order), job, work)
        insort(self._lines.setdefault(job.route, {}).setdefault(job.tenant, []), entry)
        self._lengths[job.route] = self.length(job.route) + 1
        if job.tenant not in self._served:
            # Time spent away earns no credit.
            self._served[job.tenant] = min(self._served.values(), default=0.0)
        self._jobs_of.setdefault(job.tenant, {})[job] = None

    def remove(self, job: Job, served: bool = False) -> None:
        entry, route, tenant = self._entries.pop(job), job.route, job.tenant
        line = self._lines[route][tenant]
        del line[bisect_left(line, entry)]
        del self._jobs_of[tenant][job]
        self._lengths[route] -= 1
        self._served[tenant] += entry.work * served
        if not line:
            del self._lines[route][tenant]
        if not self._lengths[route]:
            del self._lines[route], self._lengths[route]
        if not self._jobs_of[tenant]:
            del self._jobs_of[tenant], self._served[tenant]

    def routes(self) -> list[ModelRoute]:
        """Those with jobs waiting, the one whose turn it is first."""
        if len(self._lines) < 2:
            return list(self._lines)
        return sorted(self._lines, key=lambda route: min(self._heads(route)))

    def _heads(self, route: ModelRoute) -> list[tuple[float, _Entry, int]]:
        return [(self._served[tenant], line[0], 0) for tenant, line in self._lines.get(route, {}).items()]

    def front(self, route: ModelRoute, most: int) -> list[Job]:
        """The first jobs of a route, in turn."""
        heads, jobs = self._heads(route), list[Job]()
        heapify(heads)
        while heads and len(jobs) < most:
            served, entry, position = heads[0]
            jobs.append(entry.job)
            line = self._lines[route][entry.job.tenant]
            if position + 1 < len(line):
                heapreplace(heads, (served + entry.work, line[position + 1], position + 1))
            else:
                heappop(heads)
        return jobs

    def oldest_first(self) -> Iterator[Job]:
        return iter(self._entries)

    def least_deserving(self) -> Job:
        """The newest job of the tenant with the most."""
        jobs = max(self._jobs_of.values(), key=len)
        return next(reversed(jobs))
