"""Any OpenAI-compatible server, a hosted API included. The other engines say how they differ from it."""

from typing import Any, ClassVar, NamedTuple

import msgspec

from router.engines.models import Model
from router.engines.prometheus import MetricsPage
from router.http.client import Origin, TransportError
from router.scheduling.jobs import LoadReport

# For the short calls that prepare a resumption. A busy server answers them between two steps.
_CALL_TIMEOUT_S = 30.0


class Metrics(NamedTuple):
    """One reading of a server's `/metrics`."""

    load: LoadReport
    work_done: float | None = None
    """A counter that grows with every step of the engine, if it has one."""
    asleep: bool = False


class Engine:
    """How to talk to one backend, and what it has said of itself."""

    name: ClassVar[str] = "an OpenAI-compatible server"
    has_health_route: ClassVar[bool] = True
    """Whether to try `/health`. Where it is slow or absent, listing the models serves as the probe."""
    death_messages: ClassVar[tuple[bytes, ...]] = ()
    too_long_messages: ClassVar[tuple[bytes, ...]] = b"context length", b"context window", b"context_length_exceeded"

    def __init__(self, origin: Origin) -> None:
        self.origin = origin
        self.version = ""
        self.slots: int | None = None
        """How many requests it runs at once, if it says."""
        self.returns_token_ids = False
        self.accepts_token_ids = False
        """Whether a chat can be resumed from token ids."""

    @staticmethod
    def recognises(model: Model) -> bool:
        return True

    async def inspect(self, timeout_s: float) -> None:
        """Ask for what does not change while the server runs."""

    async def complete_models(self, models: list[Model], timeout_s: float) -> list[Model]:
        """Fill in what `/v1/models` leaves out or keeps in a field of the engine's own."""
        return models

    @staticmethod
    def read_metrics(page: MetricsPage) -> Metrics | None:
        """None if these are not this engine's metrics."""
        return None

    def continuation_fields(self, model: Model) -> dict[str, Any] | None:
        """What makes it continue a last assistant message. None if it would start a new one."""
        # This field is vLLM's, so a server that has it is vLLM or a fork under another name.
        if "max_model_len" in model.card:
            return {"continue_final_message": True, "add_generation_prompt": False}
        return None

    def private_cache_fields(self, salt: str) -> dict[str, Any]:
        """What keeps a request from sharing the prefix cache with those of another salt, as far as anything does."""
        return {}

    def response_id_fields(self, response_id: str) -> dict[str, Any]:
        """What makes it give a response that id, if anything does."""
        return {}

    async def tokenize(self, model: str, text: str) -> list[int] | None:
        """None if it cannot."""
        return None

    def advice(self, metrics: Metrics | None) -> list[str]:
        """For `argus check`: the server's flags that would let Argus do more."""
        return []

    async def call(self, path: bytes, fields: object = None, timeout_s: float = _CALL_TIMEOUT_S) -> dict[str, Any]:
        """A GET, or a POST of `fields`. Empty if the route is absent or refuses; raises if the server fails."""
        reply = await self.origin.fetch(path, timeout_s, b"" if fields is None else msgspec.json.encode(fields))
        if reply.status >= 500 and reply.status != 501 and fields is not None:
            raise TransportError(f"{path.decode()} gave {reply.status}")
        try:
            return msgspec.json.decode(reply.body, type=dict[str, Any]) if reply.status == 200 else {}
        except (msgspec.DecodeError, UnicodeDecodeError, RecursionError):
            return {}


def token_ids(value: object) -> list[int] | None:
    return value if isinstance(value, list) and all(type(one) is int for one in value) else None
