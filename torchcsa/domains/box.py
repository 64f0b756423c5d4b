"""The box: a lower and an upper bound on each element."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchcsa.domains.domain import Domain, cast_like, read_bound, require_real


class Box(Domain):
    """{x : low ≤ x ≤ high}.

    Each bound is a number, a tensor that broadcasts to the parameter, or None for no bound.

    Examples:
        >>> Box(0.0, 1.0).project(torch.tensor([-1.0, 0.5, 3.0]))
        tensor([0.0000, 0.5000, 1.0000])
    """

    def __init__(
        self, low: float | Tensor | None = None, high: float | Tensor | None = None
    ) -> None:
        self.low = read_bound(-math.inf if low is None else low)
        self.high = read_bound(math.inf if high is None else high)
        if not ((self.low <= self.high) & (self.low < math.inf) & (self.high > -math.inf)).all():
            raise ValueError(f"Box needs low ≤ high and no NaN, but low={low} and high={high}.")
        self.elementwise = self.low.dim() == self.high.dim() == 0
        self._rounded: dict[tuple[torch.device, torch.dtype], tuple[Tensor, Tensor]] = {}

    def project(self, x: Tensor) -> Tensor:
        return x.detach().clamp(*self._bounds_for(x))

    def contains(self, x: Tensor) -> bool:
        low, high = self._bounds_for(x)
        return bool(((x >= low) & (x <= high) & x.isfinite()).all())

    def diameter(self, shape: Sequence[int]) -> float:
        return float((self.high - self.low).expand(tuple(shape)).norm()) / math.sqrt(2)

    def _bounds_for(self, x: Tensor) -> tuple[Tensor, Tensor]:
        require_real("Box", x)
        for bound in () if self.elementwise else (self.low, self.high):
            sizes = zip(reversed(bound.shape), reversed(x.shape), strict=False)
            if bound.dim() > x.dim() or any(size not in (1, wanted) for size, wanted in sizes):
                raise ValueError(
                    f"Box has a bound of shape {tuple(bound.shape)}, which does not broadcast "
                    f"to a tensor of shape {tuple(x.shape)}. Give that tensor a group of its own."
                )
        key = x.device, x.dtype
        if key not in self._rounded:
            self._rounded[key] = cast_like(self.low, x), cast_like(self.high, x)
        return self._rounded[key]
