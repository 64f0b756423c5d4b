"""Balls of the L2, L1 and nuclear norms."""

import math
from abc import abstractmethod
from collections.abc import Sequence

import torch
from torch import Tensor

from torchcsa._common import positive
from torchcsa.domains.domain import (
    Domain,
    as_rows,
    cast_like,
    check_matrices,
    from_rows,
    rounding_error,
    row_shape,
    to_double,
    underflow_error,
)
from torchcsa.domains.simplex import within_total


class _VectorBall(Domain):
    def __init__(self, radius: float = 1.0, *, dim: int | None = None) -> None:
        self.radius = positive("radius", radius)
        self.dim = dim

    @abstractmethod
    def _norms(self, rows: Tensor) -> Tensor: ...

    def contains(self, x: Tensor) -> bool:
        limit = self.radius * (1 + rounding_error(x)) + underflow_error(x)
        return bool((self._norms(as_rows(x, self.dim)) <= limit).all())

    def diameter(self, shape: Sequence[int]) -> float:
        return self.radius * math.sqrt(2 * row_shape(shape, self.dim)[0])


class L2Ball(_VectorBall):
    """{x : ‖x‖₂ ≤ radius}, for the whole tensor or for each vector along `dim`.

    Examples:
        >>> L2Ball(1.0).project(torch.tensor([3.0, 4.0]))
        tensor([0.6000, 0.8000])
    """

    def project(self, x: Tensor) -> Tensor:
        rows = as_rows(x, self.dim)
        return from_rows(rows * (self.radius / self._norms(rows)).clamp(max=1), x, self.dim)

    def _norms(self, rows: Tensor) -> Tensor:
        # Dividing by the largest element keeps the squares from overflowing.
        size = rows.abs().amax(-1, keepdim=True).clamp(min=torch.finfo(rows.dtype).tiny)
        return size * (rows / size).norm(dim=-1, keepdim=True)


class L1Ball(_VectorBall):
    """{x : ‖x‖₁ ≤ radius}, for the whole tensor or for each vector along `dim`.

    Examples:
        >>> L1Ball(1.0).project(torch.tensor([2.0, -1.5]))
        tensor([ 0.7500, -0.2500])
    """

    def project(self, x: Tensor) -> Tensor:
        rows = as_rows(x, self.dim)
        return from_rows(rows.sgn() * within_total(rows.abs(), self.radius), x, self.dim)

    def _norms(self, rows: Tensor) -> Tensor:
        return rows.abs().sum(-1)


class NuclearBall(Domain):
    """Matrices whose singular values sum to at most `radius`. Leading axes are a batch.

    Examples:
        >>> NuclearBall(1.0).project(torch.diag(torch.tensor([2.0, 1.5])))
        tensor([[0.7500, 0.0000],
                [0.0000, 0.2500]])
    """

    def __init__(self, radius: float = 1.0) -> None:
        self.radius = positive("radius", radius)

    def project(self, x: Tensor) -> Tensor:
        check_matrices("NuclearBall", x.shape, square=False)
        left, values, right = torch.linalg.svd(to_double(x), full_matrices=False)
        nearest = (left * within_total(values, self.radius).unsqueeze(-2)) @ right
        inside = (values.sum(-1) <= self.radius)[..., None, None]
        return torch.where(inside.to(x.device), x.detach(), cast_like(nearest, x))

    def contains(self, x: Tensor) -> bool:
        check_matrices("NuclearBall", x.shape, square=False)
        if not x.isfinite().all():
            return False
        # Rounding the elements moves every singular value, the zero ones too.
        slack = math.sqrt(min(x.shape[-2:])) * (
            self.radius * rounding_error(x) + underflow_error(x)
        )
        return bool((torch.linalg.svdvals(to_double(x)).sum(-1) <= self.radius + slack).all())

    def diameter(self, shape: Sequence[int]) -> float:
        return self.radius * math.sqrt(2 * math.prod(shape[:-2]))
