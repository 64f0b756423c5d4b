"""The simplex: non-negative weights that sum to one."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchcsa._common import wide_dtype
from torchcsa.domains.domain import (
    Domain,
    as_rows,
    from_rows,
    read_bound,
    require_real,
    rounding_error,
    row_shape,
    underflow_error,
)

# An entropic step restarts a zero weight at this fraction of the uniform weight.
_RESTART_FRACTION = 1e-3


class Simplex(Domain):
    """{x : 0 ≤ x ≤ high, Σx = 1}, for each vector along `dim`.

    Args:
        high: A cap on each weight: a number, or a vector with one cap per weight.
        dim: The axis that sums to one; None for the whole tensor.
        entropic: Step multiplicatively, x ← x·exp(−step) renormalised, which suits long
            vectors. `project` stays Euclidean. No weight underflows to zero, and one that
            starts at zero is set to a thousandth of the uniform weight, so that it can grow.

    Examples:
        >>> Simplex().project(torch.tensor([1.0, 0.5, -2.0]))
        tensor([0.7500, 0.2500, 0.0000])
    """

    def __init__(
        self, high: float | Tensor | None = None, *, dim: int | None = -1, entropic: bool = False
    ) -> None:
        self.high = None
        if high is not None:
            self.high = read_bound(high).clamp(max=1)
            if self.high.dim() > 1 or not (self.high >= 0).all():
                raise ValueError(f"high must be a number or a vector, 0 or more, not {high}.")
        self.dim = dim
        self.euclidean = not entropic

    def project(self, x: Tensor) -> Tensor:
        rows = as_rows(x, self.dim)
        caps = self._caps_for(rows)
        nearest = onto_simplex(rows, 1.0) if caps is None else _onto_capped_simplex(rows, caps)
        return from_rows(nearest, x, self.dim)

    def contains(self, x: Tensor) -> bool:
        rows = as_rows(x, self.dim)
        caps = self._caps_for(rows)
        slack = rounding_error(x) + underflow_error(x)
        capped = caps is None or bool((rows <= caps + slack).all())
        return capped and bool((rows >= 0).all() and ((rows.sum(-1) - 1).abs() <= slack).all())

    def prox(self, x: Tensor, step: Tensor) -> Tensor:
        if self.euclidean:
            return super().prox(x, step)
        floor = _smallest_weight(x.dtype)
        rows = as_rows(x, self.dim)
        rows = rows.masked_fill(rows == 0, _RESTART_FRACTION / rows.shape[-1])
        logs = rows.clamp(min=floor).log() - as_rows(step, self.dim)
        caps = self._caps_for(logs)
        weights = logs.softmax(-1) if caps is None else _capped_softmax(logs, caps)
        return from_rows(weights.clamp(min=floor), x, self.dim)

    def diameter(self, shape: Sequence[int]) -> float:
        """As `Domain.diameter`. With caps, the result is an upper bound.

        In the entropic geometry, the divergence is measured from the uniform point.
        """
        vectors, length = row_shape(shape, self.dim)
        if not self.euclidean:
            return math.sqrt(vectors * math.log(length))
        cap = 1.0 if self.high is None else float(self.high.max())
        return math.sqrt(vectors * cap) if length > 1 else 0.0

    def _caps_for(self, rows: Tensor) -> Tensor | None:
        require_real("Simplex", rows)
        if self.high is None:
            return None
        length = rows.shape[-1]
        if self.high.numel() not in (1, length):
            raise ValueError(f"Simplex has {self.high.numel()} caps for {length} weights.")
        caps = self.high.expand(length)
        if caps.sum() < 1 - 1e-6:
            raise ValueError(
                f"The caps of {length} weights add up to {caps.sum():.6g}, so the weights "
                "cannot sum to 1. Raise the caps."
            )
        # Caps that fall short only by rounding are scaled up to sum to one.
        return (caps / caps.sum().clamp(max=1)).to(rows.device).expand_as(rows)


def onto_simplex(rows: Tensor, total: float) -> Tensor:
    """The nearest non-negative rows that sum to `total`."""
    # Without the shift, `total` would be lost to rounding beside huge elements.
    rows = (rows - rows.amax(-1, keepdim=True)).clamp(min=-total)
    counts = torch.arange(1, rows.shape[-1] + 1, device=rows.device)
    levels = (rows.sort(-1, descending=True).values.cumsum(-1) - total) / counts
    nearest = (rows - levels.amax(-1, keepdim=True)).clamp(min=0)
    return nearest * (total / nearest.sum(-1, keepdim=True))


def within_total(rows: Tensor, total: float) -> Tensor:
    """The nearest non-negative rows that sum to at most `total`."""
    clipped = rows.clamp(min=0)
    return torch.where(clipped.sum(-1, keepdim=True) <= total, clipped, onto_simplex(rows, total))


def _onto_capped_simplex(rows: Tensor, caps: Tensor) -> Tensor:
    """The nearest rows that lie between 0 and `caps`, and sum to one.

    They are clamp(rows − level, 0, caps). The sum is piecewise linear in the level, so sorting the
    breakpoints finds the level exactly.
    """
    # The level lies within 1 below the element at which the caps, largest element first, reach 1.
    # Measuring from that element keeps the caps from being lost to rounding beside huge elements.
    ordered, order = rows.sort(-1, descending=True)
    short = (caps.gather(-1, order).cumsum(-1) < 1).sum(-1, keepdim=True)
    rows = (rows - ordered.gather(-1, short.clamp(max=rows.shape[-1] - 1))).clamp(-1, 1)

    knots, order = torch.cat([rows, rows - caps], -1).sort(dim=-1, descending=True, stable=True)
    slopes = torch.where(order < rows.shape[-1], 1.0, -1.0).cumsum(-1)[..., :-1]
    gains = slopes * -knots.diff(dim=-1)
    sums = gains.cumsum(-1)
    piece = (sums < 1).sum(-1, keepdim=True).clamp(max=sums.shape[-1] - 1)
    missing = 1 - (sums - gains).gather(-1, piece)
    level = knots.gather(-1, piece) - missing / slopes.gather(-1, piece).clamp(min=1)
    return torch.minimum((rows - level).clamp(min=0), caps)


def _capped_softmax(logs: Tensor, caps: Tensor) -> Tensor:
    """min(caps, c·exp(logs)), with the c at which it sums to one."""
    # The sum is the least, over j, of its value with only the first j weights capped, in
    # descending order of weight over cap.
    order = (logs - caps.log()).argsort(-1, descending=True)
    ordered_caps = caps.gather(-1, order)
    room = (1 - ordered_caps.cumsum(-1) + ordered_caps).clamp(min=0)
    rest = logs.gather(-1, order).flip(-1).logcumsumexp(-1).flip(-1)
    return torch.minimum((logs + (room.log() - rest).amax(-1, keepdim=True)).exp(), caps)


def _smallest_weight(dtype: torch.dtype) -> float:
    """The floor on an entropic weight.

    It is negligible in a sum. Where the dtype allows, it is above the subnormal range, in which
    arithmetic is slow.
    """
    info = torch.finfo(dtype)
    return max(torch.finfo(wide_dtype(dtype)).eps ** 2, info.tiny * info.eps)
