"""The predictor as the router uses it."""

from collections import deque
from collections.abc import Sequence
from pathlib import Path

import msgspec
import numpy as np
from numpy.typing import NDArray
from safetensors import SafetensorError
from safetensors.numpy import load, save

from predictor.batching import Batcher
from predictor.cues import CUES
from predictor.encoders import Encoder, OnnxEncoder, StaticEncoder
from predictor.errors import PredictorError
from predictor.estimate import Estimate, Reading
from predictor.online import OnlineModel, Statistics
from predictor.prompt import Prompt
from predictor.store import SHIPPED, Trained, load_trained

_STATE_VERSION = 1
_MOST_MODELS = 32
_MOST_PENDING = 256
# How much of the error each part of the online regression may be expected to explain, as variances.
_PRIOR = {"level": 1.0, "slope": 0.1, "cue": 0.05, "hidden": 0.02, "view": 0.0006}


class _State(msgspec.Struct):
    version: int
    weights_sha256: str = ""
    models: dict[str, Statistics] = {}


class Predictor:
    """The trained heads, and what has been learned of each model's answers since."""

    def __init__(self, trained: Trained, encoder: Encoder) -> None:
        self.trained = trained
        self.length_heads = [head for name, head in sorted(trained.heads.items()) if name.startswith("length")]
        self.online: dict[str, OnlineModel] = {}
        self._encoder = encoder
        self._pending: deque[tuple[Estimate, str, float, bool]] = deque(maxlen=_MOST_PENDING)
        head = trained.heads["length"]
        sizes = 1, 1, CUES, len(head.weights["hidden.bias"]), head.width
        self._prior_variance = np.repeat(list(_PRIOR.values()), sizes)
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
            online.learn(estimate.base(model), estimate.signs, tokens, censored)
        return bool(self._pending)

    def _online_model(self, model: str) -> OnlineModel:
        self.online[model] = online = self.online.pop(model, None) or OnlineModel(self._prior_variance)
        if len(self.online) > _MOST_MODELS:
            del self.online[next(iter(self.online))]
        return online

    def export_state(self) -> bytes:
        """What was learned online, as safetensors. It holds no text of any prompt."""
        models = {model: online.snapshot() for model, online in self.online.items()}
        header = msgspec.json.encode(_State(_STATE_VERSION, self.trained.manifest.weights_sha256, models))
        tensors: dict[str, NDArray[np.generic]] = {"header": np.frombuffer(header, dtype=np.uint8)}
        for index, online in enumerate(self.online.values()):
            tensors |= {f"{index}/{name}": tensor for name, tensor in online.tensors.items()}
        return save(tensors)

    def import_state(self, data: bytes) -> None:
        """Take over each model that the state knows better than this predictor does."""
        try:
            tensors = load(data)
            state = msgspec.json.decode(tensors["header"].tobytes(), type=_State)
            if state.version != _STATE_VERSION:
                raise PredictorError(f"has version {state.version}; this release reads {_STATE_VERSION}")
            for index, (model, statistics) in enumerate(state.models.items()):
                if model in self.online and self.online[model].statistics.answers * 2 > statistics.answers:
                    continue
                online = OnlineModel(self._prior_variance, statistics)
                # Corrections to other trained weights mean nothing; the lengths and clients seen still do.
                if state.weights_sha256 == self.trained.manifest.weights_sha256:
                    for name, tensor in online.tensors.items():
                        tensor[:] = tensors.get(f"{index}/{name}", tensor)
                self.online[model] = online
        except (SafetensorError, msgspec.DecodeError, KeyError, ValueError) as error:
            raise PredictorError(f"is damaged: {error}") from error
