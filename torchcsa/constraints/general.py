"""Limits on the mean of any per-row quantity."""

from typing import Any

import torch
from torch import Tensor

from torchcsa._common import non_negative
from torchcsa.constraints.constraint import Constraint
from torchcsa.constraints.forms import Form, Limits
from torchcsa.constraints.inputs import Limit, read_groups, read_limit, read_mass, read_values
from torchcsa.constraints.means import MeanConstraint


@torch.compiler.disable
def at_most(values: Tensor, limit: Limit, *, where: Any = None, weights: Any = None) -> Constraint:
    """The mean of `values` is at most `limit`.

    `values` is a scalar, one value per row, or (rows, columns) for a limit on each column.

    >>> at_most(torch.tensor([1.0, 2.0, 6.0]), 2.0).value
    tensor(1.)
    """
    return mean_constraint("at_most", values, {"low": None, "limit": limit}, where, weights)


@torch.compiler.disable
def at_least(values: Tensor, limit: Limit, *, where: Any = None, weights: Any = None) -> Constraint:
    """The mean of `values` is at least `limit`."""
    return mean_constraint("at_least", values, {"limit": limit, "high": None}, where, weights)


@torch.compiler.disable
def within(
    values: Tensor, low: Limit, high: Limit, *, where: Any = None, weights: Any = None
) -> Constraint:
    """The mean of `values` lies between `low` and `high`."""
    return mean_constraint("within", values, {"low": low, "high": high}, where, weights)


@torch.compiler.disable
def equal_to(
    values: Tensor, target: Limit, tolerance: float = 0.0, *, where: Any = None, weights: Any = None
) -> Constraint:
    """The mean of `values` is within `tolerance` of `target`.

    With no tolerance it is a true equality: one entry per column, mean − target, whose
    multiplier may have either sign.
    """
    tolerance = non_negative("tolerance", tolerance)
    targets = read_limit("target", target, read_values("values", values).shape[1])
    if not tolerance:
        return mean_constraint("equal_to", values, Limits(None, targets, True), where, weights)
    band = {"low": [t - tolerance for t in targets], "high": [t + tolerance for t in targets]}
    return mean_constraint("equal_to", values, band, where, weights)


def read_limits(sides: dict[str, Any], columns: int, rate: bool = False) -> Limits:
    """`sides` holds the lower limit and then the upper, under the user's names for them."""
    low, high = (
        None if limit is None else read_limit(name, limit, columns, rate)
        for name, limit in sides.items()
    )
    low_name, high_name = sides
    if low is None and high is None:
        raise ValueError(f"There is no limit. Give {low_name} or {high_name} a number.")
    if low and high and any(a > b for a, b in zip(low, high, strict=True)):
        raise ValueError(f"{low_name} is above {high_name}, so nothing could meet both. Swap them.")
    return Limits(low, high)


def mean_constraint(
    name: str,
    values: Tensor,
    limits: dict[str, Any] | Form,
    where: Any,
    weights: Any,
    groups: Any = None,
) -> Constraint:
    values = read_values("values", values)
    width = values.shape[1]
    return MeanConstraint(
        name,
        read_limits(limits, width) if isinstance(limits, dict) else limits,
        values.detach(),
        read_mass(values, where, weights),
        values,
        None,
        [""] if width == 1 else [f"column {column}" for column in range(width)],
        None if groups is None else read_groups(groups, values),
    )
