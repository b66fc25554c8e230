"""SGLang."""

from typing import Any

from router.engines.generic import Engine, Metrics, token_ids
from router.engines.models import Model, positive_int
from router.engines.prometheus import MetricsPage
from router.scheduling.jobs import LoadReport


class Sglang(Engine):
    """Continues from text, and says how many requests it runs at once."""

    name = "SGLang"
    # Its /health generates a token and then sleeps for a second, which would pass for a slow link.
    has_health_route = False
    too_long_messages = (b"maximum allowed length",)

    @staticmethod
    def recognises(model: Model) -> bool:
        return model.card.get("owned_by") == "sglang"

    async def inspect(self, timeout_s: float) -> None:
        info = await self.call(b"/server_info", timeout_s=timeout_s)
        info = info or await self.call(b"/get_server_info", timeout_s=timeout_s)
        self.version, self.slots = str(info.get("version") or "")[:40], positive_int(info.get("max_running_requests"))

    @staticmethod
    def read_metrics(page: MetricsPage) -> Metrics | None:
        if (running := page.total(b"sglang:num_running_reqs")) is None:
            return None
        load = LoadReport(
            running=int(running),
            waiting=int(page.total(b"sglang:num_queue_reqs") or 0),
            kv_usage=page.share(b"sglang:token_usage"),
            kv_capacity_tokens=int(page.total(b"sglang:max_total_num_tokens") or 0) or None,
        )
        # Its generation_tokens_total grows only when a request ends, and so shows nothing of one that runs.
        return Metrics(load, page.total(b"sglang:realtime_tokens_total"))

    def continuation_fields(self, model: Model) -> dict[str, Any]:
        return {"continue_final_message": True}

    async def tokenize(self, model: str, text: str) -> list[int] | None:
        reply = await self.call(b"/tokenize", {"model": model, "prompt": text, "add_special_tokens": False})
        return token_ids(reply.get("tokens"))

    def private_cache_fields(self, salt: str) -> dict[str, Any]:
        return {"cache_salt": salt}

    def advice(self, metrics: Metrics | None) -> list[str]:
        return [] if metrics else ["--enable-metrics would show its load and KV memory"]
