"""Several small feedforward networks, trained side by side in one batched tensor."""

import math
from collections.abc import Sequence
from functools import cache
from itertools import pairwise

import numpy as np
import torch

from mlpricing.data.series.panel import Array

_BATCH = 256


def forward(layers: Sequence[torch.Tensor], inputs: torch.Tensor) -> torch.Tensor:
    """The change from the origin to each step ahead. The first axis counts the networks.

    The last layer sees the inputs as well as the hidden units. It gives a correction of the level
    and then each step's growth, so a step too far ahead to have been trained adds nothing.
    """
    hidden = inputs
    for weights in layers[:-1]:
        hidden = torch.tanh(hidden.bmm(weights))
    return torch.cat([hidden, inputs], dim=2).bmm(layers[-1] @ _accumulation(layers[-1].shape[2]))


@cache
def _accumulation(steps: int) -> torch.Tensor:
    matrix = torch.ones(steps, steps).triu()
    # Each step's growth is small beside the level's noise.
    matrix[1:] *= 0.3
    return matrix


def predict(layers: Sequence[Array], inputs: Array) -> Array:
    """The mean of the networks' outputs."""
    batch = torch.from_numpy(inputs).float().expand(len(layers[0]), -1, -1)
    outputs = forward([torch.tensor(weights) for weights in layers], batch)
    return np.asarray(outputs.double().mean(dim=0).numpy())


def train(
    inputs: Array,
    targets: Array,
    chances: Array,
    *,
    hidden: Sequence[int],
    networks: int,
    steps: int,
    learning_rate: float,
    penalty: float,
    seed: int,
) -> list[Array]:
    """Minimise the absolute error on windows drawn by `chances`. A NaN target is ignored."""
    random = np.random.default_rng(seed)
    layers = [
        random.normal(0, before**-0.5, (networks, before, after))
        for before, after in pairwise([inputs.shape[1], *hidden])
    ]
    layers.append(np.zeros((networks, hidden[-1] + inputs.shape[1], targets.shape[1])))
    if not len(inputs):
        return [weights.astype(np.float32) for weights in layers]
    flat = torch.tensor(
        np.concatenate([weights.ravel() for weights in layers]), dtype=torch.float32
    )
    flat.requires_grad_()

    def unpack(vector: torch.Tensor) -> list[torch.Tensor]:
        pieces = vector.split([weights.size for weights in layers])
        return [piece.view(weights.shape) for piece, weights in zip(pieces, layers, strict=True)]

    # Systematic sampling, shuffled, is much cheaper than independent draws and no worse.
    draws = steps * networks * _BATCH
    edges = np.floor(np.cumsum(chances) / chances.sum() * draws + 0.5).astype(int)
    drawn = random.permutation(np.repeat(np.arange(len(inputs)), np.diff(edges, prepend=0)))
    known = ~np.isnan(targets) / (_BATCH * targets.shape[1])
    windows = torch.from_numpy(np.hstack([inputs, np.nan_to_num(targets), known])).float()
    widths = [inputs.shape[1], targets.shape[1], targets.shape[1]]

    # Adam, written out: importing torch.optim's machinery takes longer than a whole fit.
    mean, square = torch.zeros_like(flat), torch.zeros_like(flat)
    for step, rows in enumerate(torch.from_numpy(drawn).view(steps, -1), start=1):
        batch, target, weight = (
            windows.index_select(0, rows).view(networks, _BATCH, -1).split(widths, 2)
        )
        loss = ((forward(unpack(flat), batch) - target).abs() * weight).sum()
        (gradient,) = torch.autograd.grad(loss, flat)
        with torch.no_grad():
            gradient.add_(flat, alpha=penalty)
            mean.lerp_(gradient, 0.1)
            square.lerp_(gradient * gradient, 0.01)
            rate = learning_rate * (1 + math.cos(math.pi * step / steps)) / 2
            unbias = math.sqrt(1 - 0.99**step) / (1 - 0.9**step)
            flat.addcdiv_(mean, square.sqrt().add_(1e-8), value=-rate * unbias)
    return [weights.numpy().copy() for weights in unpack(flat.detach())]
