"""Physics-informed networks. The cost is the relative error against the closed-form solution."""

import math
from typing import Any

import torch
from torch import Tensor

from benchmarks.problems.problem import Batch, Instance, Problem, mlp
from torchcsa import Constraint


def _slope(values: Tensor, points: Tensor) -> Tensor:
    return torch.autograd.grad(values.sum(), points, create_graph=True)[0]


def _error(found: Tensor, true: Tensor) -> Tensor:
    return (found - true).norm() / true.norm()


def poisson(_: Any) -> Instance:
    """u″ = −π²·sin πx on [0, 1], with u(0) = 0 and u(1) = 1."""
    model, ends = mlp(1, 24, 24, 1), torch.tensor([[0.0], [1.0]])

    def batch(_: int) -> Batch:
        x = torch.rand(32, 1, requires_grad=True)
        residual = _slope(_slope(model(x), x), x) + math.pi**2 * (math.pi * x).sin()
        return residual.square().mean(), {"ends": Constraint(model(ends) - ends, equality=True)}

    def truth() -> tuple[Tensor, Tensor]:
        x = torch.linspace(0, 1, 200).unsqueeze(1)
        return _error(model(x), (math.pi * x).sin() + x), (model(ends) - ends).abs().max()

    return Instance(list(model.parameters()), batch, truth, lambda: batch(0)[1], optimum=0.0)


def oscillator(_: Any) -> Instance:
    """u″ + u = 0 on [0, 4], with u(0) = 1 and u′(0) = 0. The zero function has no residual."""
    model = mlp(1, 24, 24, 1)

    def start() -> Tensor:
        origin = torch.zeros(1, 1, requires_grad=True)
        with torch.enable_grad():
            value = model(origin)
            return torch.cat([value - 1, _slope(value, origin)])

    def batch(_: int) -> Batch:
        t = (4 * torch.rand(32, 1)).requires_grad_()
        u = model(t)
        residual = _slope(_slope(u, t), t) + u
        return residual.square().mean(), {"start": Constraint(start(), equality=True)}

    def truth() -> tuple[Tensor, Tensor]:
        t = torch.linspace(0, 4, 200).unsqueeze(1)
        return _error(model(t), t.cos()), start().abs().max()

    return Instance(list(model.parameters()), batch, truth, lambda: batch(0)[1], optimum=0.0)


def heat(_: Any) -> Instance:
    """u_t = u_xx / 10 on the unit square, with a mean squared boundary error of at most 1e-4."""
    model = mlp(2, 24, 24, 1)

    def solution(points: Tensor) -> Tensor:
        return (math.pi * points[:, :1]).sin() * (-(math.pi**2) / 10 * points[:, 1:]).exp()

    def boundary(count: int) -> Tensor:
        points = torch.rand(3, count, 2)
        points[0, :, 0], points[1, :, 0], points[2, :, 1] = 0, 1, 0
        return (model(points.flatten(0, 1)) - solution(points.flatten(0, 1))).square().mean() - 1e-4

    def batch(_: int) -> Batch:
        points = torch.rand(48, 2, requires_grad=True)
        first = _slope(model(points), points)
        residual = first[:, 1] - _slope(first[:, 0], points)[:, 0] / 10
        return residual.square().mean(), {"boundary": Constraint(boundary(16))}

    def truth() -> tuple[Tensor, Tensor]:
        points = torch.rand(4000, 2)
        return _error(model(points), solution(points)), boundary(2000)

    return Instance(
        list(model.parameters()), batch, truth, lambda: {"boundary": boundary(2000)}, optimum=0.0
    )


PROBLEMS = [
    Problem("PINN, Poisson", poisson, "Adam", 3e-3, 1500, 0.005, 0.01),
    Problem("PINN, oscillator", oscillator, "AdamW", 5e-3, 1500, 0.005, 0.03, "cosine", 1.0),
    Problem("PINN, heat", heat, "Adam", 5e-3, 2000, 3e-5, 0.04, "cosine"),
]
