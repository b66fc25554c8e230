"""What was learned online, as bytes: `predictor.safetensors` in a state folder, and what replicas exchange."""

from collections.abc import Iterable

import msgspec
import numpy as np
from numpy.typing import NDArray
from safetensors import SafetensorError
from safetensors.numpy import load, save

from predictor.errors import PredictorError
from predictor.head import Head
from predictor.online import OnlineModel, Statistics, hidden_part, prior_variance
from predictor.store import Trained

_VERSION = 2


class _Header(msgspec.Struct):
    version: int
    weights_sha256: str = ""
    corrections: list[Statistics] = []
    models: dict[str, Statistics] = {}
    """Version 1 had a correction for each model."""


def encode_state(corrections: Iterable[OnlineModel], trained: Trained) -> bytes:
    header = _Header(_VERSION, trained.manifest.weights_sha256)
    tensors: dict[str, NDArray[np.generic]] = {}
    for index, online in enumerate(corrections):
        header.corrections.append(online.snapshot())
        tensors |= {f"{index}/{name}": tensor for name, tensor in online.tensors.items()}
    return save(tensors | {"header": np.frombuffer(msgspec.json.encode(header), dtype=np.uint8)})


def decode_state(data: bytes, trained: Trained) -> list[OnlineModel]:
    """A regression on unrelated weights means nothing, and is left out. The lengths and clients seen still do."""
    head, manifest, corrections = trained.heads["length"], trained.manifest, []
    try:
        tensors = load(data)
        header = msgspec.json.decode(tensors["header"].tobytes(), type=_Header)
        if not 1 <= header.version <= _VERSION:
            raise PredictorError(f"has version {header.version}; this release reads up to {_VERSION}")
        for model, statistics in header.models.items():
            statistics.models = {model: (0.0, statistics.answers)}
        for index, statistics in enumerate([*header.corrections, *header.models.values()]):
            corrections.append(online := OnlineModel(prior_variance(head), statistics))
            if header.weights_sha256 in (manifest.weights_sha256, *manifest.replaces):
                for name, tensor in online.tensors.items():
                    tensor[:] = tensors.get(f"{index}/{name}", tensor)
            if header.weights_sha256 in manifest.replaces:
                _carry_over(online, head)
    except (SafetensorError, msgspec.DecodeError, KeyError, ValueError) as error:
        raise PredictorError(f"is damaged: {error}") from error
    return corrections


def _carry_over(online: OnlineModel, head: Head) -> None:
    """To a head whose hidden layer is new, while all other inputs mean what they did.

    The covariance shows how the inputs went together in the traffic seen, so the others can take over what the hidden
    layer explained: the filter is conditioned on its weights being zero.
    """
    hidden, covariance = hidden_part(head), online.covariance
    online.weights -= covariance[:, hidden] @ np.linalg.solve(covariance[hidden, hidden], online.weights[hidden])
    covariance[:] = np.diag(prior_variance(head))
