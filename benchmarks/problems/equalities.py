"""Equalities that were picked for being hard: curved ones, and one per row.

On a curved equality the optimum can be a saddle of the Lagrangian, or the objective unbounded.
"""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from benchmarks.problems.classical import published
from benchmarks.problems.problem import Batch, Instance, Problem, variables
from benchmarks.problems.rows import shuffled
from torchcsa import Constraint


def _zero(*entries: Tensor) -> dict[str, Constraint]:
    return {"curves": Constraint(torch.stack(entries), equality=True)}


def hs26(x: Tensor) -> Batch:
    a, b, c = x
    return (a - b) ** 2 + (b - c) ** 4, _zero((1 + b * b) * a + c**4 - 3)


def hs40(x: Tensor) -> Batch:
    a, b, c, d = x
    return -x.prod(), _zero(a**3 + b * b - 1, a * a * d - c, d * d - b)


def hs78(x: Tensor) -> Batch:
    a, b, c, d, e = x
    return x.prod(), _zero(x @ x - 10, b * c - 5 * d * e, a**3 + b**3 + 1)


def principal_components(_: Any) -> Instance:
    """The three orthonormal directions that keep the most variance, from batches of 64."""
    points = torch.randn(2000, 12).double() * torch.linspace(2, 0.3, 12)
    most = torch.linalg.eigvalsh(points.T @ points / 2000)[-3:].sum()
    w, pairs = variables(torch.randn(12, 3) / 12**0.5), tuple(torch.triu_indices(3, 3))

    def cost(rows: Any) -> Tensor:
        return -(points[rows] @ w).square().sum(1).mean() / most

    def skew() -> Tensor:
        return (w.T @ w - torch.eye(3))[pairs]

    def batch(_: int) -> Batch:
        return cost(torch.randint(2000, (64,))), {"basis": Constraint(skew(), equality=True)}

    def truth() -> tuple[Tensor, Tensor]:
        return cost(slice(None)), skew().abs().max()

    return Instance([w], batch, truth, lambda: batch(0)[1], optimum=-1.0)


def _nearest_by_rows(matrix: Tensor, wanted: Tensor, centre: float) -> Instance:
    """The solution of a linear system that is nearest to `centre`, from a fifth of its rows."""
    size, x = len(wanted), variables(torch.zeros(matrix.shape[1]))
    least = (torch.linalg.pinv(matrix) @ (wanted - centre * matrix.sum(1))).square().sum()
    order, lengths = shuffled(size, size // 5, 600), matrix.norm(dim=1)

    def cost() -> Tensor:
        return (x - centre).square().sum() / least

    def limits(rows: Tensor) -> dict[str, Constraint]:
        residuals = matrix[rows] @ x - wanted[rows]
        return {"rows": Constraint(residuals, equality=True, index=rows, size=size)}

    def batch(k: int) -> Batch:
        return cost(), limits(order[k])

    def truth() -> tuple[Tensor, Tensor]:
        return cost(), ((matrix @ x - wanted) / lengths).abs().max()

    return Instance([x], batch, truth, lambda: limits(torch.arange(size)), optimum=1.0)


def own_weights(_: Any) -> Instance:
    return _nearest_by_rows(torch.eye(50).double(), 2 * torch.rand(50).double() - 1, 2.0)


def shared_weights(_: Any, spread: float = 1.0) -> Instance:
    scales = spread ** torch.linspace(-0.5, 0.5, 30).double()
    matrix, wanted = torch.randn(30, 90).double() / 9, torch.randn(30).double() / 2
    return _nearest_by_rows(scales[:, None] * matrix, scales * wanted, 0.0)


_HS26 = partial(published, hs26, [-2.6, 2, 2], optimum=0.0)
_HS40 = partial(published, hs40, [0.8] * 4, optimum=-0.25)
_HS78 = partial(published, hs78, [-2, 1.5, 2, -1, -1], optimum=-2.9197004)
_UNEVEN = partial(shared_weights, spread=10.0)

PROBLEMS = [
    Problem("HS 26, momentum", _HS26, "momentum", 1e-3, 2000, 0.005, 0.01),
    Problem("HS 40, Adam", _HS40, "Adam", 1e-2, 2000, 0.005, 0.01),
    Problem("HS 78, SGD", _HS78, "SGD", 5e-3, 2000, 0.005, 0.01),
    Problem("HS 78, momentum", _HS78, "momentum", 1e-3, 2000, 0.005, 0.01),
    Problem("Orthonormal PCA, momentum", principal_components, "momentum", 1e-2, 2000, 0.02, 0.02),
    Problem("Orthonormal PCA, Adam", principal_components, "Adam", 1e-2, 2000, 0.02, 0.02),
    Problem("Per row, own weights, Adam", own_weights, "Adam", 1e-2, 3000, 0.02, 0.03),
    Problem("Per row, shared weights, Adam", shared_weights, "Adam", 1e-2, 3000, 0.02, 0.03),
    Problem("Per row, scales 10× apart, SGD", _UNEVEN, "SGD", 0.05, 3000, 0.02, 0.03),
]
