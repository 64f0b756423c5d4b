"""What every set offers."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

import torch
from torch import Tensor

from torchcsa._common import wide_dtype


class Domain(ABC):
    """A closed convex set X. Put one under a parameter group's `"domain"` key.

    To add a set, subclass this and write `project`. The rest has defaults.

    Attributes:
        elementwise: True if the projection treats every number alike and alone, so that it may
            run on a shard. Otherwise a sharded parameter is gathered first.
        euclidean: False if `prox` is overridden with another geometry.
    """

    elementwise = False
    euclidean = True

    @abstractmethod
    def project(self, x: Tensor) -> Tensor:
        """The point of the set nearest to `x`, as a new tensor of the same shape and dtype."""

    def contains(self, x: Tensor) -> bool:
        """Whether `x` is in the set, up to the rounding of its dtype."""
        if not x.isfinite().all():
            return False
        nearest = precise(self.project(x))
        return bool((nearest - x).norm() <= rounding(x) * nearest.norm())

    def prox(self, x: Tensor, step: Tensor) -> Tensor:
        """The prox-mapping (2.1): the z in the set that minimises ⟨step, z⟩ + V(x, z)."""
        return self.project(x - step)

    def diameter(self, shape: Sequence[int]) -> float:
        """D_X of (2.3) for a tensor of this shape: the root of the largest V(x, z)."""
        return math.inf


def rounding(x: Tensor) -> float:
    """The relative error that storing `x` and projecting it may leave."""
    return torch.finfo(x.dtype).eps + 64 * torch.finfo(wide_dtype(x.dtype)).eps


def underflow(x: Tensor) -> float:
    """The absolute error that the numbers too small for the dtype of `x` may add up to."""
    info = torch.finfo(x.dtype)
    return info.tiny * info.eps * x.numel()


def precise(x: Tensor) -> Tensor:
    """`x` in float64, or in complex128."""
    return x.detach().to(torch.complex128 if x.is_complex() else torch.float64)


def require_real(name: str, x: Tensor) -> None:
    if x.is_complex():
        raise TypeError(
            f"{name} needs numbers that have an order, and the tensor is {x.dtype}. Keep its real "
            "and imaginary parts as real parameters, or bound its size with L2Ball."
        )


def as_rows(x: Tensor, dim: int | None) -> Tensor:
    """`precise(x)`, with the vectors that a set applies to along the last axis."""
    if dim is not None and not -x.dim() <= dim < x.dim():
        raise ValueError(f"dim={dim} does not exist in a tensor of shape {tuple(x.shape)}.")
    wide = precise(x)
    return wide.reshape(-1) if dim is None else wide.movedim(dim, -1)


def from_rows(rows: Tensor, like: Tensor, dim: int | None) -> Tensor:
    """The inverse of `as_rows`."""
    rows = rows.reshape(like.shape) if dim is None else rows.movedim(-1, dim)
    return rows.to(like.dtype, copy=True)


def row_shape(shape: Sequence[int], dim: int | None) -> tuple[int, int]:
    """How many vectors a tensor of this shape holds, and their length."""
    length = math.prod(shape) if dim is None else shape[dim]
    return math.prod(shape) // length, length


def check_matrices(name: str, shape: Sequence[int], square: bool) -> None:
    if len(shape) < 2 or (square and shape[-1] != shape[-2]):
        raise ValueError(
            f"{name} holds {'square ' * square}matrices, but the tensor has shape "
            f"{tuple(shape)}. Put only such parameters in its group."
        )
