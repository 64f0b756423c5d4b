"""What every job provides, and the pieces that jobs share."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from benchmarks.problems.problem import mlp
from torchcsa import Constraint

ROWS = 4096


class Sides(NamedTuple):
    """The two sides of a job on some rows: a cost that is never negative, and a limited quantity.

    Attributes:
        surrogate: Gives the quantity its gradient, if it has none.
        penalty: What a fixed weight multiplies, if that is not the quantity or its surrogate.
    """

    cost: Tensor
    quantity: Tensor
    surrogate: Tensor | None = None
    penalty: Tensor | None = None


Setup = tuple[list[Tensor], Callable[[Tensor], Sides]]


@dataclass(frozen=True)
class Job:
    """`build` returns the parameters, and the sides as a function of row numbers below `ROWS`.

    Attributes:
        lr: The middle of the grid on which the reference's learning rate is tuned.
    """

    name: str
    build: Callable[[], Setup]
    limit: float
    inner: str
    lr: float
    schedule: str
    clip: float | None = None
    batch: int = 32

    def draw(self) -> Tensor:
        return torch.randint(ROWS, (self.batch,))

    def constraint(self, sides: Sides) -> dict[str, Constraint]:
        return {"limit": Constraint(sides.quantity - self.limit, sides.surrogate)}


def on_all_rows(sides: Callable[[Tensor], Sides]) -> Sides:
    """The sides on the whole data set, with fixed noise, so that looking does not change a run."""
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        return sides(torch.arange(ROWS))


@torch.no_grad()
def true_sides(sides: Callable[[Tensor], Sides]) -> tuple[float, float]:
    """The cost and the largest quantity on the whole data set."""
    found = on_all_rows(sides)
    return float(found.cost), float(found.quantity.max())


def labelled(classes: int = 6, shift: float = 0.0) -> tuple[Tensor, Tensor]:
    """Rows of 12 features about a random centre, labelled by a noisy random network."""
    x = torch.randn(ROWS, 12)
    with torch.no_grad():
        scores = mlp(12, 16, classes)(2 * x)
    scores = 3 * (scores - scores.mean(0)) / scores.std()
    return x + shift * F.normalize(torch.randn(12), dim=0), sampled(scores)


def signals() -> Tensor:
    """Rows of 16 features with unit variance, which lie near a curved set of 5 dimensions."""
    x = (torch.randn(ROWS, 5) @ torch.randn(5, 16) / 2).tanh() + 0.1 * torch.randn(ROWS, 16)
    return x / x.std()


def sampled(logits: Tensor) -> Tensor:
    return (logits.detach() - (-torch.rand_like(logits).clamp(min=1e-12).log()).log()).argmax(-1)


def pretrained(model: nn.Module, x: Tensor, y: Tensor) -> nn.Module:
    adam = torch.optim.Adam(model.parameters(), 0.03, fused=True)
    for rows in torch.randint(ROWS, (80, 256)):
        F.cross_entropy(model(x[rows]), y[rows]).backward()
        adam.step()
        adam.zero_grad()
    return model


def divergence(logits: Tensor, reference: Tensor) -> Tensor:
    """The mean KL(reference ‖ model), where `reference` holds log-probabilities."""
    return (reference.exp() * (reference - logits.log_softmax(-1))).sum(-1).mean()
