"""Problems of Hock and Schittkowski (1981), exact and noisy, and systems of equalities."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from benchmarks.problems.problem import Batch, Instance, Problem, exact, variables, violation
from torchcsa import Constraint


def hs6(x: Tensor) -> Batch:
    return (1 - x[0]) ** 2, {"curve": Constraint(10 * (x[1] - x[0] ** 2), equality=True)}


def hs12(x: Tensor) -> Batch:
    a, b = x
    cost = a * a / 2 + b * b - a * b - 7 * a - 7 * b
    return cost, {"ellipse": Constraint(4 * a * a + b * b - 25)}


def hs39(x: Tensor) -> Batch:
    a, b, c, d = x
    curves = torch.stack([b - a**3 - c * c, a * a - b - d * d])
    return -a, {"curves": Constraint(curves, equality=True)}


_SQUARES = torch.tensor([[1, 1, 2, 1], [1, 1, 1, 1], [1, 2, 1, 2], [2, 1, 1, 0]]).double()
_SLOPES = torch.tensor([[-5, -5, -21, 7], [1, -1, 1, -1], [-1, 0, 0, -1], [2, -1, 0, -1]]).double()


def hs43(x: Tensor) -> Batch:
    rows = _SQUARES @ (x * x) + _SLOPES @ x
    return rows[0], {"quadrics": Constraint(rows[1:] - x.new_tensor([8, 10, 5]))}


def hs71(x: Tensor) -> Batch:
    limits = {"product": Constraint(25 - x.prod()), "sphere": Constraint(x @ x - 40, equality=True)}
    return x[0] * x[3] * x[:3].sum() + x[2], limits


def published(
    function: Callable[[Tensor], Batch], start: list[float], _: Any, **known: Any
) -> Instance:
    """The published start, moved a little by the seed."""
    x = variables(torch.tensor(start) + 0.01 * torch.randn(len(start)))
    return exact([x], lambda: function(x), **known)


def with_noise(value: Tensor, x: Tensor, noise: float = 1.0) -> Tensor:
    slopes = torch.randn(*value.shape, len(x), dtype=x.dtype)
    return value + noise * torch.randn_like(value) + noise * slopes @ (x - x.detach())


def noisy(
    function: Callable[[Tensor], Batch], start: list[float], _: Any, **known: Any
) -> Instance:
    """Unit noise on every value, and on every gradient."""
    clean = published(function, start, None, **known)
    (x,) = clean.params

    def batch(_: int) -> Batch:
        cost, limits = function(x)
        return with_noise(cost, x), {
            name: Constraint(with_noise(item.value, x), equality=item.equality)
            for name, item in limits.items()
        }

    return clean._replace(batch=batch)


def least_norm(_: Any, noise: float = 0.0, rows: int = 40) -> Instance:
    matrix, target = torch.randn(rows, 100).double() / 10, torch.randn(rows).double()
    x, best = variables(torch.zeros(100)), torch.linalg.pinv(matrix) @ target

    def batch(_: int, noise: float = noise) -> Batch:
        residuals = matrix @ x - target + noise * torch.randn(rows)
        return x @ x / (best @ best), {"system": Constraint(residuals, equality=True)}

    def truth() -> tuple[Tensor, float]:
        cost, limits = batch(0, 0.0)
        return cost, violation(limits)

    return Instance([x], batch, truth, lambda: batch(0, 0.0)[1], optimum=1.0)


_HS6 = partial(published, hs6, [-1.2, 1], optimum=0.0)
_HS12 = partial(published, hs12, [0, 0], optimum=-30.0)
_HS39 = partial(published, hs39, [2, 2, 2, 2], optimum=-1.0)
_HS43 = partial(published, hs43, [0, 0, 0, 0], optimum=-44.0)
_HS71 = partial(published, hs71, [1, 5, 5, 1], optimum=17.0140173, bounds=(1, 5))
_NOISY12 = partial(noisy, hs12, [0, 0], optimum=-30.0)
_NOISY43 = partial(noisy, hs43, [0, 0, 0, 0], optimum=-44.0)
_NOISY_SYSTEM = partial(least_norm, noise=0.3, rows=20)

PROBLEMS = [
    Problem("HS 6", _HS6, "Adam", 1e-2, 3000, 0.005, 0.01),
    Problem("HS 12, units × 1000", _HS12, "momentum", 1e-3, 2000, 0.005, 0.03, unit=1e3),
    Problem("HS 39", _HS39, "SGD", 1e-2, 3000, 0.005, 0.01),
    Problem("HS 43", _HS43, "Adam", 1e-2, 3000, 0.005, 0.044),
    Problem("HS 71", _HS71, "Adam", 1e-2, 3000, 0.005, 0.017),
    Problem("HS 12, noisy, clipped", _NOISY12, "SGD", 1e-2, 2000, 0.15, 0.15, clip=5.0),
    Problem("HS 43, noisy", _NOISY43, "AdamW", 1e-2, 3000, 0.15, 0.44, "cosine"),
    Problem("40 equalities", least_norm, "Adam", 1e-2, 3000, 1e-4, 0.001, "cosine"),
    Problem("20 noisy equalities", _NOISY_SYSTEM, "momentum", 0.03, 2000, 0.05, 0.03, unit=1e-3),
]
