"""The LAS head in torch, and the loop that fits it."""

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn

from predictor.cues import CUES
from predictor.encoders import VIEWS, Features
from predictor.head import GRAM_BUCKETS, Head, grams_of

Loss = Callable[[Tensor, Tensor], Tensor]
"""From a batch's outputs and its row numbers, the loss of each row."""

_BOTTLENECK = 16
_GRAM_WIDTH = 16
_BATCH = 128
_PATIENCE = 4


class Recipe(NamedTuple):
    """The settings of a training run."""

    epochs: int = 40
    hidden: int = 80
    learning_rate: float = 5e-4
    gram_learning_rate: float = 2e-3
    weight_decay: float = 0.3
    dropout: float = 0.35
    gram_dropout: float = 0.4
    gate: bool = True
    members: int = 1
    """Length heads, trained apart and averaged."""
    seed: int = 0
    emphasis: Mapping[str, float] = {}
    """How much more or less a source counts for length than its size would have it."""


class Inputs:
    """The rows' features, as tensors."""

    def __init__(self, features: Sequence[Features]) -> None:
        self.views = torch.from_numpy(np.stack([one.views for one in features]))
        self.cues = torch.from_numpy(np.array([one.cues for one in features], np.float32))
        self.grams = [grams_of(one.ids).astype(np.int64) for one in features]


class Network(nn.Module):
    """A head in torch, for training."""

    centre: Tensor
    scale: Tensor

    def __init__(self, inputs: Inputs, start: Sequence[float], recipe: Recipe) -> None:
        super().__init__()
        width = inputs.views.shape[2]
        self.recipe = recipe
        self.register_buffer("centre", inputs.views.mean(0))
        self.register_buffer("scale", 1 / (inputs.views.std(0, correction=0).mean(1, keepdim=True) + 1e-3))
        self.squeeze = nn.Linear(width, _BOTTLENECK, bias=False)
        self.excite = nn.Linear(_BOTTLENECK, width, bias=False)
        self.grams = nn.EmbeddingBag(GRAM_BUCKETS, _GRAM_WIDTH, mode="sum")
        self.hidden = nn.Linear(VIEWS * width + _GRAM_WIDTH + CUES, recipe.hidden)
        self.out = nn.Linear(recipe.hidden, len(start))
        with torch.no_grad():
            self.excite.weight.zero_()
            self.grams.weight.zero_()
            # A cue that the data never shows must have no effect when a request does.
            self.hidden.weight[:, -CUES:] = 0
            self.hidden.weight[:, -CUES - _GRAM_WIDTH : -CUES].normal_(0, 0.2)
            self.out.weight.mul_(0.3)
            self.out.bias.copy_(torch.tensor(start))

    def forward(self, inputs: Inputs, rows: Tensor) -> Tensor:
        def drop(values: Tensor, share: float) -> Tensor:
            return values * (torch.rand_like(values) > share) / (1 - share) if self.training else values

        views = (inputs.views[rows] - self.centre) * self.scale
        if self.recipe.gate:
            views = views * (1 + self.excite(self.squeeze(views[:, 0] + views[:, 1]).relu()).tanh())[:, None]
        bags = [inputs.grams[row] for row in rows.tolist()]
        counts = torch.tensor([len(bag) for bag in bags])
        weights = drop(counts.pow(-0.5).repeat_interleave(counts), self.recipe.gram_dropout)
        grams = self.grams(torch.from_numpy(np.concatenate(bags)), counts.cumsum(0) - counts, weights)
        joined = torch.cat([drop(views.flatten(1), self.recipe.dropout), grams, inputs.cues[rows]], 1)
        outputs: Tensor = self.out(drop(self.hidden(joined).relu(), self.recipe.dropout / 2))
        return outputs

    @torch.no_grad()
    def infer(self, inputs: Inputs, rows: Tensor) -> Tensor:
        self.eval()
        return torch.cat([self(inputs, batch) for batch in torch.split(rows, 1024)])

    def served(self) -> Head:
        return Head({name: value.numpy() for name, value in self.state_dict().items()})


class Split(NamedTuple):
    """Which rows are for training, and which for stopping it."""

    train: Tensor
    validation: Tensor
    weights: Tensor
    """Of every row: how often it is drawn, and how much it counts in validation."""


def fit(network: Network, inputs: Inputs, loss: Loss, split: Split, on_epoch: Callable[[float], None]) -> Network:
    """The running average of the weights, at the epoch when it did best in validation."""
    recipe = network.recipe
    dense = [value for name, value in network.named_parameters() if name != "grams.weight" and value.dim() > 1]
    groups: list[dict[str, Any]] = [
        {"params": dense},
        {"params": [network.hidden.bias, network.out.bias], "weight_decay": 0.0},
        {"params": [network.grams.weight], "lr": recipe.gram_learning_rate},
    ]
    optimizer = torch.optim.AdamW(groups, recipe.learning_rate, weight_decay=recipe.weight_decay, fused=True)
    draws = min(max(len(split.train), 2048), 12_000)
    average = AveragedModel(network, multi_avg_fn=get_ema_multi_avg_fn(1 - 2 * _BATCH / draws))  # type: ignore[no-untyped-call]
    averaged: Network = average.module  # type: ignore[assignment]
    best, best_loss, stale = network, float("inf"), 0
    for _ in range(recipe.epochs):
        network.train()
        drawn = split.train[torch.multinomial(split.weights[split.train], draws, replacement=True)]
        for step, rows in enumerate(torch.split(drawn, _BATCH)):
            optimizer.zero_grad()
            torch.autograd.backward(loss(network(inputs, rows), rows).mean())
            optimizer.step()
            if step % 4 == 0:
                average.update_parameters(network)
        weights = split.weights[split.validation]
        value = float(loss(averaged.infer(inputs, split.validation), split.validation) @ weights / weights.sum())
        on_epoch(value)
        best, best_loss, stale = (
            (copy.deepcopy(averaged), value, 0) if value < best_loss else (best, best_loss, stale + 1)
        )
        if stale >= _PATIENCE:
            break
    return best
