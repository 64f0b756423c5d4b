"""What every problem provides."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchcsa import Constraint

Batch = tuple[Tensor, dict[str, Constraint]]


class Instance(NamedTuple):
    """One seeded copy of a problem.

    Attributes:
        batch: The objective and the constraints of step k.
        truth: The cost and the largest violation of the present weights, on all the data.
        limits: The constraints on all the data and without noise, for the repair.
        optimum: The least feasible cost, where a closed form or CVXPY gives it.
        bounds: A box for all the parameters.
        peer_batch: Stands in for `batch` where the peers need vectors of a fixed length.
    """

    params: list[Tensor]
    batch: Callable[[int], Batch]
    truth: Callable[[], tuple[Any, Any]]
    limits: Callable[[], dict[str, Any]]
    optimum: float | None = None
    bounds: tuple[float, float] | None = None
    peer_batch: Callable[[int], Batch] | None = None


@dataclass(frozen=True)
class Problem:
    """A problem, how its user would train it, and what counts as solved.

    Attributes:
        build: Takes the folder of the UCI tables, and draws from torch's seeded generator.
        over_limit: The largest violation that passes.
        over_cost: How far the cost may exceed the optimum. Where no optimum is known it is a
            share of the reference, which is the least feasible cost of any tuned peer.
        schedule: "constant", "cosine", "warm-up", or "linear" after a tenth of warm-up.
        clip: The norm for `clip_grad_norm_`.
        unit: Multiplies every constraint, as a change of units would.
    """

    name: str
    build: Callable[[Path | None], Instance]
    inner: str
    lr: float
    steps: int
    over_limit: float
    over_cost: float
    schedule: str = "constant"
    clip: float | None = None
    unit: float = 1.0


def variables(values: Iterable[float] | Tensor) -> Tensor:
    return torch.as_tensor(values, dtype=torch.float64).clone().requires_grad_()


def mlp(*widths: int, activation: type[nn.Module] = nn.Tanh) -> nn.Sequential:
    layers: list[nn.Module] = []
    for before, after in zip(widths, widths[1:], strict=False):
        layers += [nn.Linear(before, after), activation()]
    return nn.Sequential(*layers[:-1])


def violation(constraints: dict[str, Constraint]) -> float:
    return max(
        float((item.value.abs() if item.equality else item.value).max())
        for item in constraints.values()
    )


def exact(params: list[Tensor], batch: Callable[[], Batch], **known: Any) -> Instance:
    """A problem without noise, whose one batch is the truth."""

    def truth() -> tuple[Tensor, float]:
        cost, constraints = batch()
        return cost, violation(constraints)

    return Instance(params, lambda _: batch(), truth, lambda: batch()[1], **known)
