"""Ollama. It has no metrics, sends a tool call only when it is whole, and shortens a long prompt without saying so."""

from router.engines.generic import Engine, Metrics
from router.engines.models import Model, positive_int
from router.http.client import Origin

# Its default on the smallest GPUs. It tells a model's real context only while the model is loaded.
_LEAST_CONTEXT_TOKENS = 4096


class Ollama(Engine):
    """Cannot continue an answer, so one is finished there only by generating it again."""

    name = "Ollama"
    has_health_route = False

    def __init__(self, origin: Origin) -> None:
        super().__init__(origin)
        self._context_tokens: dict[str, int | None] = {}

    @staticmethod
    def recognises(model: Model) -> bool:
        return model.card.get("owned_by") in ("library", "ollama")

    async def inspect(self, timeout_s: float) -> None:
        self.version = str((await self.call(b"/api/version", timeout_s=timeout_s)).get("version") or "")[:40]

    async def complete_models(self, models: list[Model], timeout_s: float) -> list[Model]:
        loaded = (await self.call(b"/api/ps", timeout_s=timeout_s)).get("models")
        for entry in loaded if isinstance(loaded, list) else ():
            match entry:
                case {"name": str(name), "context_length": tokens}:
                    self._context_tokens[name] = positive_int(tokens)
        return [m._replace(context_tokens=self._context_tokens.get(m.id) or _LEAST_CONTEXT_TOKENS) for m in models]

    def advice(self, metrics: Metrics | None) -> list[str]:
        return [
            "it shortens prompts that do not fit, silently: set OLLAMA_CONTEXT_LENGTH, and `context_tokens` to match",
            "it does not say how many requests it runs at once: set `max_concurrency` to its OLLAMA_NUM_PARALLEL",
        ]
