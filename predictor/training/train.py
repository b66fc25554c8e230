"""From rows to a trained predictor."""

from collections import Counter
from collections.abc import Sequence
from typing import Literal, NamedTuple

import torch
from rich.progress import Progress

from predictor.data import Row
from predictor.encoders import Encoder, Features
from predictor.errors import PredictorError
from predictor.prompt import Prompt
from predictor.store import FORMAT_VERSION, Manifest, Trained
from predictor.training.network import Inputs, Network, Recipe, Split, fit
from predictor.training.targets import GainTarget, LengthTarget, QualityTarget, Target, TaskTarget

_VALIDATION_SHARE = 0.08
_LEAST_ROWS = 10
_ENCODER_BATCH = 16
# Labels of gain are mostly noise. A head that follows them closely ranks prompts worse than their length alone does.
_GAIN_RECIPE = Recipe(hidden=16, learning_rate=1e-3, gram_learning_rate=1e-4, dropout=0.3, weight_decay=10.0)


class Result(NamedTuple):
    """What a training run gives."""

    trained: Trained
    curves: dict[str, list[float]]
    """Each head's validation loss by epoch."""


def encode_rows(rows: Sequence[Row], encoder: Encoder, progress: Progress) -> list[Features]:
    prompts = [Prompt.from_request(row.request) for row in rows]
    # Prompts of like length share a batch, so that little is padding.
    order = sorted(range(len(rows)), key=lambda index: len(prompts[index].ask))
    features: dict[int, Features] = {}
    for start in progress.track(range(0, len(rows), _ENCODER_BATCH), description="Encoding"):
        batch = order[start : start + _ENCODER_BATCH]
        features.update(zip(batch, encoder.encode([prompts[index] for index in batch]), strict=True))
    return [features[index] for index in range(len(rows))]


def _split(rows: Sequence[Row], target: Target, recipe: Recipe) -> Split:
    labelled = target.labelled.nonzero()[:, 0]
    draws = torch.tensor([rows[index].draw("validation") for index in labelled.tolist()])
    held = draws <= draws.quantile(_VALIDATION_SHARE)
    # Large sources would drown the small ones.
    sizes = Counter(rows[index].source for index in labelled.tolist())
    weights = torch.tensor(
        [max(sizes[row.source], 300) ** -0.6 * recipe.emphasis.get(row.source or "", 1.0) for row in rows]
    )
    return Split(labelled if held.all() else labelled[~held], labelled[held], weights)


def train(
    rows: Sequence[Row],
    features: Sequence[Features],
    encoder: Literal["static", "onnx"],
    recipe: Recipe,
    progress: Progress,
    label_recipe: Recipe | None = None,
) -> Result:
    """`label_recipe` is for the quality and task heads."""
    if (count := sum(bool(row.lengths) for row in rows)) < _LEAST_ROWS:
        raise PredictorError(f"training needs {_LEAST_ROWS} rows with `answers.MODEL.tokens`; found {count}")
    torch.manual_seed(recipe.seed)
    inputs, length, task = Inputs(features), LengthTarget(rows), TaskTarget(rows)
    targets: dict[str, Target] = {"length": length, "gain": GainTarget(rows), "task": task}
    if targets["gain"].labelled.sum() < _LEAST_ROWS:
        targets["quality"] = QualityTarget(rows)
    targets |= {f"length-{number}": length for number in range(2, recipe.members + 1)}
    networks: dict[str, Network] = {}
    curves: dict[str, list[float]] = {}
    for name, target in targets.items():
        if target.labelled.sum() >= _LEAST_ROWS:
            own = recipe if target is length else label_recipe or Recipe(recipe.epochs, recipe.hidden // 2)
            own = _GAIN_RECIPE._replace(epochs=recipe.epochs) if name == "gain" else own
            networks[name], curves[name] = _fit_head(name, inputs, target, _split(rows, target, own), own, progress)
    validation = _split(rows, length, recipe).validation
    outputs = [networks[name].infer(inputs, validation) for name in networks if targets[name] is length]
    mean_ratio, p90_shift = length.calibrate(torch.stack(outputs).mean(0), validation)
    sources = dict(Counter(row.source or "" for row in rows))
    manifest = Manifest(FORMAT_VERSION, encoder, sources, length.model_offsets, task.tasks, mean_ratio, p90_shift)
    return Result(Trained(manifest, {name: network.served() for name, network in networks.items()}), curves)


def _fit_head(
    name: str, inputs: Inputs, target: Target, split: Split, recipe: Recipe, progress: Progress
) -> tuple[Network, list[float]]:
    bar, curve = progress.add_task(f"Fitting the {name} head", total=recipe.epochs), []

    def on_epoch(loss: float) -> None:
        curve.append(loss)
        progress.advance(bar)

    network = fit(Network(inputs, target.start, recipe), inputs, target.loss, split, on_epoch)
    progress.update(bar, completed=recipe.epochs)
    return network, curve
