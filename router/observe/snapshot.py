"""The router at one moment, for the metrics and the status."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from router.observe.tally import Tally
from router.pool.backend import Backend, State
from router.scheduling.jobs import BackendView
from router.scheduling.settings import Tier


@dataclass(frozen=True, kw_only=True)
class Snapshot:
    """All that an operator can see, gathered from the router's parts."""

    policy: str
    queued: int
    held: int
    """Of those queued, the turns that wait for room in a prefix cache."""
    backends_needed: Mapping[Tier, int]
    open: int
    buffered_bytes: int
    views: list[BackendView]
    backends: Mapping[str, Backend]
    tallies: Mapping[str, Tally]
    counters: Mapping[str, int]
    turned_away: Mapping[int, int]
    predictor_fallbacks: Mapping[str, int]
    reloads: Mapping[str, int]
    task_failures: Mapping[str, int]
    state_save_failures: int | None
    """None without a state folder, as the next two are without replicas."""
    replica_peers: int | None
    redis_up: bool | None

    def status(self) -> dict[str, Any]:
        return {
            "policy": self.policy,
            "queued": self.queued,
            "held": self.held,
            "open": self.open,
            "backends_needed": self.backends_needed,
            "replicas": 1 + (self.replica_peers or 0),
            "counters": self.counters,
            "backends": [self._backend_status(view) for view in self.views],
        }

    def _backend_status(self, view: BackendView) -> dict[str, Any]:
        backend, tally = self.backends[view.name], self.tallies.get(view.name) or Tally()
        return view._asdict() | {
            "state": "slow link" if backend.state is State.UP and not view.available else backend.state,
            "problem": backend.problem,
            "engine": backend.engine.name,
            "tier": backend.config.tier,
            "role": backend.config.role,
            "source": backend.source,
            "models": list(backend.models),
            "output_tokens": tally.output_tokens,
            "cost": tally.cost,
        }
