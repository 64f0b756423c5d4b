"""The base class of the domains, and the helpers that their projections share."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

import torch
from torch import Tensor

from torchcsa._common import wide_dtype


class Domain(ABC):
    """A closed convex set X. Put one under a parameter group's `"domain"` key.

    To add a set, subclass this and write `project`. The other methods have defaults.

    Attributes:
        elementwise: True if the projection applies the same function to each element, so that it
            can run on a shard. Otherwise a sharded parameter is gathered first.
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
        nearest = to_double(self.project(x))
        return bool((nearest - to_double(x)).norm() <= rounding_error(x) * nearest.norm())

    def prox(self, x: Tensor, step: Tensor) -> Tensor:
        """The prox-mapping: the z in the set that minimises ⟨step, z⟩ + V(x, z).

        V is the Bregman divergence of the geometry, by default ‖z − x‖²/2. This is equation (2.1)
        of the paper.
        """
        return self.project(x - step)

    def diameter(self, shape: Sequence[int]) -> float:
        """The size of the set for a tensor of this shape: the square root of the largest V(x, z).

        V is as in `prox`. This is D_X in equation (2.3) of the paper.
        """
        return math.inf


def rounding_error(x: Tensor) -> float:
    """The relative error that storing `x` and projecting it may leave."""
    return torch.finfo(x.dtype).eps + 64 * torch.finfo(wide_dtype(x.dtype)).eps


def underflow_error(x: Tensor) -> float:
    """The total absolute error from elements that underflow in the dtype of `x`."""
    info = torch.finfo(x.dtype)
    return info.tiny * info.eps * x.numel()


def on_float64_device(x: Tensor) -> Tensor:
    """`x` if its device is known to support float64, and otherwise a copy on the CPU.

    Apple's MPS, for one, has no float64.
    """
    is_supported = x.is_cpu or x.is_cuda or x.dtype in (torch.float64, torch.complex128)
    return x if is_supported else x.cpu()


def to_double(x: Tensor) -> Tensor:
    """`x` in float64 or complex128, on a device that supports it. `cast_like` converts back."""
    return on_float64_device(x.detach()).to(torch.complex128 if x.is_complex() else torch.float64)


def cast_like(x: Tensor, like: Tensor) -> Tensor:
    """A copy of `x` with the dtype of `like`, which is then moved to the device of `like`."""
    return x.to(like.dtype, copy=True).to(like.device)


def read_bound(bound: float | Tensor) -> Tensor:
    """A number or a tensor from the user, as a new float64 tensor on the CPU."""
    bound = bound.detach().cpu() if isinstance(bound, Tensor) else bound
    return torch.as_tensor(bound, dtype=torch.float64, device="cpu").clone()


def require_real(name: str, x: Tensor) -> None:
    if x.is_complex():
        raise TypeError(
            f"{name} needs real numbers, but the tensor is {x.dtype}. Keep its real "
            "and imaginary parts as real parameters, or bound its size with L2Ball."
        )


def as_rows(x: Tensor, dim: int | None) -> Tensor:
    """`to_double(x)`, with axis `dim` moved last, or flattened if `dim` is None."""
    if dim is not None and not -x.dim() <= dim < x.dim():
        raise ValueError(f"dim={dim} does not exist in a tensor of shape {tuple(x.shape)}.")
    wide = to_double(x)
    return wide.reshape(-1) if dim is None else wide.movedim(dim, -1)


def from_rows(rows: Tensor, like: Tensor, dim: int | None) -> Tensor:
    """The inverse of `as_rows`."""
    rows = rows.reshape(like.shape) if dim is None else rows.movedim(-1, dim)
    return cast_like(rows, like)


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
