"""Networks held to a shape, to a size, or near another network."""

import copy
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from benchmarks.problems.networks import digits
from benchmarks.problems.problem import Batch, Instance, Problem, mlp
from torchcsa import Constraint


def monotone(_: Any) -> Instance:
    """A curve that may not fall between any two of 41 points, fitted to one that does."""
    model, grid = mlp(1, 32, 1), torch.linspace(-2, 2, 41).unsqueeze(1)
    x = 4 * torch.rand(2000, 1) - 2
    y = x / 2 + (3 * x).sin() / 2 + 0.1 * torch.randn_like(x)

    def falls() -> Tensor:
        return -model(grid).flatten().diff()

    def batch(_: int) -> Batch:
        rows = torch.randint(2000, (64,))
        return F.mse_loss(model(x[rows]), y[rows]), {"rising": Constraint(falls())}

    return Instance(
        list(model.parameters()),
        batch,
        lambda: (F.mse_loss(model(x), y), falls().max()),
        lambda: {"rising": falls()},
    )


def small_layers(_: Any) -> Instance:
    """A budget for each layer's squared weights."""
    (images, labels), model = digits(), mlp(64, 32, 32, 10, activation=nn.ReLU)

    def excess() -> Tensor:
        return torch.stack([layer.weight.square().sum() for layer in model[::2]]) - 25

    def cost(rows: Any) -> Tensor:
        return F.cross_entropy(model(images[rows]), labels[rows])

    def batch(_: int) -> Batch:
        return cost(torch.randint(len(labels), (64,))), {"norms": Constraint(excess())}

    return Instance(
        list(model.parameters()),
        batch,
        lambda: (cost(slice(None)), excess().max()),
        lambda: {"norms": excess()},
    )


def near_a_teacher(_: Any) -> Instance:
    """Learn all ten digits, within a KL budget of a network that knows only five."""
    (images, labels), model = digits(), mlp(64, 32, 10, activation=nn.ReLU)
    adam = torch.optim.Adam(model.parameters(), 1e-2)
    for _ in range(30):
        adam.zero_grad()
        F.cross_entropy(model(images[labels < 5]), labels[labels < 5]).backward()
        adam.step()
    taught = copy.deepcopy(model)(images).detach().log_softmax(1)

    def parts(rows: Any) -> tuple[Tensor, Tensor]:
        scores = model(images[rows]).log_softmax(1)
        divergence = F.kl_div(scores, taught[rows], reduction="batchmean", log_target=True)
        return F.nll_loss(scores, labels[rows]), divergence - 0.1

    def batch(_: int) -> Batch:
        cost, excess = parts(torch.randint(len(labels), (64,)))
        return cost, {"divergence": Constraint(excess)}

    return Instance(
        list(model.parameters()),
        batch,
        lambda: parts(slice(None)),
        lambda: {"divergence": parts(slice(None))[1]},
    )


PROBLEMS = [
    Problem("Monotone regression", monotone, "Adam", 1e-2, 2500, 0.003, 0.1, "cosine"),
    Problem("A norm budget per layer", small_layers, "momentum", 0.02, 2000, 0.25, 0.05),
    Problem("KL budget to a teacher", near_a_teacher, "AdamW", 1e-3, 1500, 0.005, 0.03, clip=1.0),
]
