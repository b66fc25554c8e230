"""What is peculiar to each kind of inference server. A new kind is one more file, listed in `_KNOWN`."""

from router.engines.generic import Engine, Metrics
from router.engines.llamacpp import LlamaCpp
from router.engines.models import Model
from router.engines.ollama import Ollama
from router.engines.prometheus import MetricsPage
from router.engines.sglang import Sglang
from router.engines.vllm import Vllm

_KNOWN: tuple[type[Engine], ...] = Vllm, Sglang, LlamaCpp, Ollama
_ALL: tuple[type[Engine], ...] = Engine, *_KNOWN


def recognise(models: list[Model]) -> type[Engine]:
    """From a server's list of models."""
    return next((engine for engine in _KNOWN if any(map(engine.recognises, models))), Engine)


def says_engine_died(error: bytes) -> bool:
    """Any engine's words count, since a gateway in front of one can hide which it is."""
    return any(words in error for engine in _KNOWN for words in engine.death_messages)


def says_prompt_too_long(error: bytes) -> bool:
    return any(words in error.lower() for engine in _ALL for words in engine.too_long_messages)


def read_metrics(body: bytes) -> Metrics | None:
    """Under whichever engine's names the page uses. None if these are not an inference server's metrics."""
    page = MetricsPage(body)
    return next(filter(None, (engine.read_metrics(page) for engine in _KNOWN)), None)
