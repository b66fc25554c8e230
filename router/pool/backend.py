"""One backend of the pool: how to reach it, and whether to."""

import time
from urllib.parse import quote

from router.config.schema import BackendConfig, Limits
from router.engines.readings import Model, read_models
from router.errors import ArgusError
from router.http.client import Origin
from router.scheduling.jobs import LoadReport

_FAILURES_TO_BREAK = 3
_FIRST_BREAK_S = 1.0
_LONGEST_BREAK_S = 16.0


class Backend:
    def __init__(self, config: BackendConfig, source: str, limits: Limits) -> None:
        self.config = config
        self.source = source
        self.name = config.label
        self.header = b"x-argus-backend: %b\r\n" % quote(self.name, safe=":/@[] ()+,=").encode()
        key = b"authorization: Bearer %b\r\n" % config.api_key.encode() if config.api_key else b""
        self.origin = Origin(config.root, key, config.ca_file, config.server_name, limits.connect_timeout_s)
        self.models: list[Model] = []
        self.lacks: set[str] = set()
        """Endpoints that it answered with 404 and another backend served."""
        self.load: LoadReport | None = None
        self.problem: str | None = "not tried yet"
        """Why its probes say that it is down."""
        self.draining = False
        self.broken_until = 0.0
        self.heard_at = 0.0
        """When it last made progress on a request."""
        self.in_flight = 0
        self.tokens_per_event = 1.0
        self._tokens = self._events = 0.0
        self._failures = 0
        self._break_s = _FIRST_BREAK_S

    @property
    def state(self) -> str:
        if self.draining:
            return "draining"
        return "down" if self.problem else "failing" if self.broken_until else "up"

    @property
    def continues_chats(self) -> bool:
        """A server that ignores `continue_final_message` would start the answer again."""
        return any("max_model_len" in m.card or m.card.get("owned_by") in ("vllm", "sglang") for m in self.models)

    def count_tokens(self, tokens: int, events: int) -> None:
        """Speculative decoding and vLLM's stream interval put several tokens in one event."""
        if events > 2:
            self._tokens = 0.95 * self._tokens + tokens - 1
            # The first event holds one token; the second and the last make up one whole between them.
            self._events = 0.95 * self._events + (events - 2 if tokens > 1.2 * events + 2 else tokens - 1)
            self.tokens_per_event = self._tokens / max(self._events, 1.0)

    def succeeded(self) -> None:
        self._failures, self._break_s = 0, _FIRST_BREAK_S

    def failed(self, may_break: bool) -> None:
        """The count is kept through a break, so the first failure after one starts a longer one."""
        self._failures += 1
        if may_break and self._failures >= _FAILURES_TO_BREAK and not self.broken_until:
            self.broken_until = time.monotonic() + self._break_s
            self._break_s = min(2 * self._break_s, _LONGEST_BREAK_S)

    async def check_health(self, timeout_s: float) -> float:
        """Gives the round trip. A server without this route is alive enough to say so."""
        reply = await self.origin.fetch(b"/health", timeout_s)
        if reply.status >= 500:
            raise ArgusError(f"/health gave {reply.status}")
        return reply.seconds

    async def list_models(self, timeout_s: float) -> list[Model]:
        reply = await self.origin.fetch(b"/v1/models", timeout_s)
        wanted = self.config.models
        if reply.status in (401, 403):
            raise ArgusError(f"/v1/models gave {reply.status}; check this backend's api_key")
        if reply.status == 404 and wanted:
            return [Model(name, None, False, {"id": name, "object": "model"}) for name in wanted]
        if reply.status != 200:
            raise ArgusError(f"/v1/models gave {reply.status}")
        models = [model for model in read_models(reply.body) if not wanted or model.id in wanted]
        if not models:
            raise ArgusError(f"it serves none of {', '.join(wanted)}" if wanted else "it serves no model")
        return models
