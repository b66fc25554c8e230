"""llama.cpp's server."""

from typing import Any

from router.engines.generic import Engine, Metrics, token_ids
from router.engines.models import Model, positive_int
from router.engines.prometheus import MetricsPage
from router.http.client import Origin
from router.scheduling.jobs import LoadReport


class LlamaCpp(Engine):
    """Divides its context between a fixed number of slots."""

    name = "llama.cpp"
    too_long_messages = b"context size", b"exceed_context_size"

    def __init__(self, origin: Origin) -> None:
        super().__init__(origin)
        self._slot_context_tokens: int | None = None
        self._named_by_path = False

    @staticmethod
    def recognises(model: Model) -> bool:
        return model.card.get("owned_by") == "llamacpp"

    async def inspect(self, timeout_s: float) -> None:
        props = await self.call(b"/props", timeout_s=timeout_s)
        self.version, self.slots = str(props.get("build_info") or "")[:40], positive_int(props.get("total_slots"))
        match props:
            case {"default_generation_settings": {"n_ctx": tokens}}:
                self._slot_context_tokens = positive_int(tokens)

    async def complete_models(self, models: list[Model], timeout_s: float) -> list[Model]:
        self._named_by_path = any(model.id.endswith(".gguf") for model in models)
        return [model._replace(context_tokens=self._context_tokens(model)) for model in models]

    def _context_tokens(self, model: Model) -> int | None:
        """A request has one slot's share of the context, not the length that the model was trained for."""
        match model.card:
            case {"meta": {"n_ctx": tokens}}:
                return positive_int(tokens)
        return self._slot_context_tokens or model.context_tokens

    @staticmethod
    def read_metrics(page: MetricsPage) -> Metrics | None:
        if (running := page.total(b"llamacpp:requests_processing")) is None:
            return None
        load = LoadReport(int(running), int(page.total(b"llamacpp:requests_deferred") or 0))
        return Metrics(load, page.total(b"llamacpp:n_decode_total"))

    def continuation_fields(self, model: Model) -> dict[str, Any]:
        """It continues a last assistant message without being asked."""
        return {}

    async def tokenize(self, model: str, text: str) -> list[int] | None:
        return token_ids((await self.call(b"/tokenize", {"model": model, "content": text})).get("tokens"))

    def private_cache_fields(self, salt: str) -> dict[str, Any]:
        """It has no salt, so the request does without the cache."""
        return {"cache_prompt": False}

    def advice(self, metrics: Metrics | None) -> list[str]:
        wanted = {
            "--metrics would show its load, and tell a slow answer from a stuck one": metrics is None,
            "--alias NAME would give its model a name that other servers can share": self._named_by_path,
        }
        return [text for text, applies in wanted.items() if applies]
