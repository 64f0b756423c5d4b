"""Learned sparsity and variational autoencoders, on scikit-learn's digits."""

import math
from functools import cache, partial
from typing import Any

import torch
import torch.nn.functional as F
from sklearn.datasets import load_digits
from torch import Tensor, nn

from benchmarks.problems.problem import Batch, Instance, Problem, mlp
from torchcsa import Constraint


@cache
def digits() -> tuple[Tensor, Tensor]:
    images, labels = map(torch.tensor, load_digits(return_X_y=True))
    return images.float() / 16, labels


def sparse_network(_: Any, density: float) -> Instance:
    """A hard-concrete gate (Louizos, Welling and Kingma, 2018) on each weight."""
    images, labels = digits()
    layers = [nn.Linear(64, 64), nn.Linear(64, 10)]
    odds = [torch.full_like(layer.weight, 2.0).requires_grad_() for layer in layers]

    def logits(x: Tensor, sampled: bool) -> Tensor:
        for layer, odd in zip(layers, odds, strict=True):
            opening = 1.5 * (odd + torch.rand_like(odd).logit(1e-6)) if sampled else 1.5 * odd
            gate = (1.2 * opening.sigmoid() - 0.1).clamp(0, 1)
            x = F.linear(x if layer is layers[0] else x.relu(), layer.weight * gate, layer.bias)
        return x

    def excess() -> Tensor:
        every = torch.cat([odd.flatten() for odd in odds])
        return (every + math.log(11) / 1.5).sigmoid().mean() - density

    def batch(_: int) -> Batch:
        rows = torch.randint(len(labels), (128,))
        loss = F.cross_entropy(logits(images[rows], True), labels[rows])
        return loss, {"density": Constraint(excess())}

    def truth() -> tuple[Tensor, Tensor]:
        return (logits(images, False).argmax(1) != labels).float().mean(), excess()

    params = [param for layer in layers for param in layer.parameters()] + odds
    # No classifier errs less than 0, so this stands in for the optimum.
    return Instance(params, batch, truth, lambda: {"density": excess()}, optimum=0.0)


def autoencoder(_: Any, budget: float, at_prior: bool) -> Instance:
    """The least KL divergence at which the squared error per pixel is within a budget."""
    images = digits()[0]
    encoder, decoder = mlp(64, 48, 16, activation=nn.ReLU), mlp(8, 48, 64, activation=nn.ReLU)
    if at_prior:
        nn.init.zeros_(encoder[-1].weight)
        nn.init.zeros_(encoder[-1].bias)

    def parts(x: Tensor) -> tuple[Tensor, Tensor]:
        mean, log_variance = encoder(x).chunk(2, 1)
        codes = mean + (log_variance / 2).exp() * torch.randn_like(mean)
        divergence = (mean * mean + log_variance.exp() - log_variance - 1).sum(1).mean() / 2
        return divergence, (decoder(codes).sigmoid() - x).square().mean() - budget

    def batch(_: int) -> Batch:
        divergence, excess = parts(images[torch.randint(len(images), (64,))])
        return divergence, {"error": Constraint(excess)}

    params = [*encoder.parameters(), *decoder.parameters()]
    truth = partial(parts, images.repeat(4, 1))
    return Instance(params, batch, truth, lambda: {"error": truth()[1]})


_SPARSE, _WARMED = (partial(sparse_network, density=density) for density in (0.05, 0.1))
_AT_PRIOR = partial(autoencoder, budget=0.035, at_prior=True)
_LOOSER = partial(autoencoder, budget=0.045, at_prior=False)

PROBLEMS = [
    Problem("Gates, density 5%", _SPARSE, "Adam", 1e-2, 3000, 0.005, 0.07),
    Problem("Gates, density 10%, warm-up", _WARMED, "AdamW", 2e-2, 2500, 0.005, 0.04, "warm-up"),
    Problem("VAE from the prior", _AT_PRIOR, "Adam", 3e-3, 2000, 0.001, 0.1),
    Problem("VAE, clipped", _LOOSER, "AdamW", 3e-3, 2000, 0.001, 0.1, "cosine", 1.0, 64.0),
]
