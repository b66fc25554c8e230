"""The predictor as the router uses it."""

from collections import deque
from collections.abc import Sequence
from pathlib import Path

from predictor.batching import Batcher
from predictor.encoders import Encoder, OnnxEncoder, StaticEncoder
from predictor.estimate import Estimate, Reading
from predictor.online import OnlineModel, correction_for, prior_variance
from predictor.prompt import Prompt
from predictor.state import decode_state, encode_state
from predictor.store import SHIPPED, Trained, load_trained

_MOST_MODELS = 32
_MOST_PENDING = 256


class Predictor:
    """The trained heads, and what has been learned from answers since."""

    def __init__(self, trained: Trained, encoder: Encoder) -> None:
        self.trained = trained
        self.length_heads = [head for name, head in sorted(trained.heads.items()) if name.startswith("length")]
        self.online: dict[str, OnlineModel] = {}
        """By model. All share one, but for those whose own came from a state of version 1."""
        self._encoder = encoder
        self._pending: deque[tuple[Estimate, str, float, bool]] = deque(maxlen=_MOST_PENDING)
        self._stand_in: tuple[Batcher, Predictor] | None = None

    @classmethod
    def load(cls, folder: Path | None = None) -> "Predictor":
        """From the folder that `argus predictor train` wrote, or the shipped weights."""
        trained = load_trained(folder or SHIPPED)
        if folder is None or trained.manifest.encoder == "static":
            return cls(trained, StaticEncoder(trained.heads["length"].width))
        predictor = cls(trained, encoder := OnnxEncoder(folder))
        predictor._stand_in = Batcher(encoder), cls.load()
        return predictor

    @property
    def contextual(self) -> bool:
        """Whether `predict` is too slow for an event loop, which should use `predict_within`."""
        return self._stand_in is not None

    def predict(self, prompt: Prompt, client: str = "") -> Estimate:
        return self.predict_many([prompt], [client])[0]

    def predict_many(self, prompts: Sequence[Prompt], clients: Sequence[str]) -> list[Estimate]:
        """The same answers as one by one, in less time."""
        reading = Reading(self, self._encoder.encode(prompts))
        return [Estimate(reading, index, prompts[index].max_tokens, client) for index, client in enumerate(clients)]

    async def predict_within(self, prompt: Prompt, client: str, deadline_s: float) -> Estimate:
        if self._stand_in is None:
            return self.predict(prompt, client)
        batcher, default = self._stand_in
        if (features := await batcher.encode(prompt, deadline_s)) is not None:
            return Estimate(Reading(self, [features]), 0, prompt.max_tokens, client)
        estimate = default.predict(prompt, client)
        estimate.late = True
        return estimate

    def observe(self, estimate: Estimate, model: str, tokens: float, censored: bool = False) -> None:
        """Queue an answer for `learn`. `censored` marks one that was cut off. The queue is bounded."""
        self._pending.append((estimate, model, tokens, censored))

    def learn(self) -> bool:
        """Learn one queued answer, which takes well under a millisecond. True if more are queued."""
        if self._pending:
            estimate, model, tokens, censored = self._pending.popleft()
            online = estimate.owner._online_model(model)
            online.learn(estimate.base(model), estimate.signs, tokens, censored, model)
        return bool(self._pending)

    def _online_model(self, model: str) -> OnlineModel:
        online = correction_for(model, self.online) or OnlineModel(prior_variance(self.trained.heads["length"]))
        self.online.pop(model, None)
        self.online[model] = online
        if len(self.online) > _MOST_MODELS:
            oldest = next(iter(self.online))
            self.online.pop(oldest).statistics.models.pop(oldest, None)
        return online

    def export_state(self) -> bytes:
        """What was learned online, as safetensors. It holds no text of any prompt."""
        return encode_state(dict.fromkeys(self.online.values()), self.trained)

    def import_state(self, data: bytes) -> None:
        """Take over each correction that the state knows better than this predictor does."""
        for incoming in decode_state(data, self.trained):
            own = [self.online[model] for model in incoming.statistics.models if model in self.online]
            best = max(own, key=lambda one: one.statistics.answers, default=incoming)
            if best.statistics.answers * 2 <= incoming.statistics.answers:
                best = incoming
            for other in incoming, *own:
                best.statistics.models = other.statistics.models | best.statistics.models
            self.online |= dict.fromkeys(best.statistics.models, best)
