"""What a backend holds besides this router's requests, and the limits that its metrics reveal."""

from router.scheduling.jobs import LoadReport, PeerLoad

_REPORT_LIFE_S = 10.0
_TYPICAL_CONTEXT_TOKENS = 500.0
_KV_IS_SHORT = 0.85
# How quickly the KV scale follows the metrics. Without it, shared prefixes make a backend seem full when it is not.
_KV_SCALE_RATE = 0.3


class ExternalLoad:
    """The requests of other replicas, which they report, and of clients that bypass the routers, which are inferred."""

    def __init__(self) -> None:
        self._by_peer: dict[str, PeerLoad] = {}
        self.peers = PeerLoad()
        self.report: LoadReport | None = None
        self.reported_at = 0.0
        self.bypassing = 0.0
        self.bypassing_kv_tokens = 0.0
        self.kv_capacity_tokens: float | None = None
        self.kv_scale = 1.0
        """Tokens that the backend holds per token that the router counts; shared prefixes lower it."""
        self.sequences = self.kv_tokens = 0.0
        """Of peers and of bypassing clients together."""
        self._last_unexplained = 0.0

    @property
    def caches_prefixes(self) -> bool:
        return self.report is None or self.report.prefix_caching is not False

    def _add_up(self) -> None:
        self.sequences = self.peers.sequences + self.bypassing
        self.kv_tokens = self.peers.kv_tokens + self.bypassing_kv_tokens

    def set_peer(self, peer: str, load: PeerLoad | None) -> float:
        """Gives the capacity that the peer has used since it last spoke."""
        before = self._by_peer.pop(peer, None)
        if load is not None:
            self._by_peer[peer] = load
        self.peers = PeerLoad(*map(sum, zip(*self._by_peer.values(), strict=True)))
        self._add_up()
        return max(load.used_s - before.used_s, 0.0) if load and before else 0.0

    def observe(self, report: LoadReport, own_sequences: int, own_kv_tokens: float, now: float) -> None:
        self.report, self.reported_at = report, now
        known = own_sequences + self.peers.sequences
        known_kv = own_kv_tokens + self.peers.kv_tokens
        # Requests of our own end between a scrape and its reading, so an unexplained one must be seen twice.
        unexplained = max(report.running + report.waiting - known, 0.0)
        self.bypassing, self._last_unexplained = min(unexplained, self._last_unexplained), unexplained
        self.bypassing_kv_tokens = self.bypassing * (known_kv / known if known else _TYPICAL_CONTEXT_TOKENS)
        self._gauge_kv(report, known, known_kv)
        self._add_up()

    def _gauge_kv(self, report: LoadReport, known: float, known_kv: float) -> None:
        """Learns the KV capacity if it is not reported; or else the scale, or what bypassing clients hold."""
        if report.kv_capacity_tokens:
            self.kv_capacity_tokens = report.kv_capacity_tokens
        if not report.kv_usage:
            return
        settled = known_kv > 0 and not self._last_unexplained and report.running >= 0.8 * known
        running_kv = known_kv * min(report.running / known, 1.0) if settled else 0.0
        if not report.kv_capacity_tokens:
            if running_kv:
                implied = running_kv / report.kv_usage
                self.kv_capacity_tokens = 0.8 * (self.kv_capacity_tokens or implied) + 0.2 * implied
        elif running_kv:
            scale = min(max(report.kv_usage * report.kv_capacity_tokens / running_kv, 0.02), 2.0)
            self.kv_scale += _KV_SCALE_RATE * (scale - self.kv_scale)
        elif self.bypassing:
            held = report.kv_usage * report.kv_capacity_tokens / self.kv_scale
            self.bypassing_kv_tokens = max(held - known_kv, 0.0)

    def kv_is_short(self) -> bool:
        """Whether memory, rather than seats, can explain requests that wait."""
        if self.report is None or self.report.kv_usage is None:
            return False
        mean_share = self.report.kv_usage / max(self.report.running, 1)
        return self.report.kv_usage + mean_share > _KV_IS_SHORT

    def expire(self, now: float) -> None:
        if self.report is not None and now - self.reported_at > _REPORT_LIFE_S:
            self.report = None
            self.bypassing = self.bypassing_kv_tokens = self._last_unexplained = 0.0
            self._add_up()
