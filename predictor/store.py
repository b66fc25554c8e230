"""A trained predictor on disk: a folder with a versioned manifest and safetensors."""

import hashlib
from pathlib import Path
from typing import Literal, NamedTuple

import msgspec
import numpy as np
from safetensors import SafetensorError
from safetensors.numpy import load, save

from argus_files import read_text, write_atomically
from predictor.errors import PredictorError
from predictor.head import Head

FORMAT_VERSION = 1
SHIPPED = Path(__file__).parent / "weights"


class Manifest(msgspec.Struct):
    """The contents of `manifest.json`."""

    version: int
    encoder: Literal["static", "onnx"]
    sources: dict[str, int]
    """Rows trained on."""
    model_offsets: dict[str, float]
    """Added to the logarithm of the length for a model seen in training."""
    tasks: list[str]
    log_mean_ratio: float
    log_p90_shift: float
    """Both calibrated on rows that the head was not fitted to."""
    weights_sha256: str = ""
    replaces: list[str] = []
    """The digests of earlier weights of the same recipe, whose online corrections carry over."""


class Trained(NamedTuple):
    """A trained predictor, as read from its folder."""

    manifest: Manifest
    heads: dict[str, Head]
    """`length` and any `length-N`, which are averaged; `gain` or `quality`, and `task`, if the data had such labels."""


def save_trained(trained: Trained, folder: Path) -> None:
    tensors = {
        f"{name}/{part}": value.astype(np.float16)
        for name, head in trained.heads.items()
        for part, value in head.weights.items()
    }
    weights = save(tensors)
    manifest = msgspec.structs.replace(trained.manifest, weights_sha256=hashlib.sha256(weights).hexdigest())
    write_atomically(folder / "heads.safetensors", weights)
    write_atomically(folder / "manifest.json", msgspec.json.format(msgspec.json.encode(manifest)) + b"\n")


def load_trained(folder: Path) -> Trained:
    try:
        fields = msgspec.json.decode(read_text(folder / "manifest.json", PredictorError), type=dict[str, object])
        if fields.get("version") != FORMAT_VERSION:
            found = fields.get("version")
            raise PredictorError(f"{folder}: has format version {found}; this release reads {FORMAT_VERSION}")
        manifest = msgspec.convert(fields, Manifest)
        weights = (folder / "heads.safetensors").read_bytes()
        if hashlib.sha256(weights).hexdigest() != manifest.weights_sha256:
            raise PredictorError(f"{folder}: heads.safetensors is damaged, or belongs to another manifest")
        tensors = load(weights)
    except (OSError, msgspec.DecodeError, SafetensorError) as error:
        raise PredictorError(f"{folder}: is not a trained predictor: {error}") from error
    names = {name.split("/")[0] for name in tensors}
    heads = {
        name: Head({key.split("/")[1]: value for key, value in tensors.items() if key.startswith(f"{name}/")})
        for name in names
    }
    return Trained(manifest, heads)
