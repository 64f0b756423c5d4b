"""Limits on the mean of any per-row quantity."""

import math
from typing import Any

import torch
from torch import Tensor

from torchcsa._common import non_negative
from torchcsa.constraints._forms import Form, Limits
from torchcsa.constraints._groups import read_groups
from torchcsa.constraints._inputs import (
    Limit,
    column_labels,
    read_limit,
    read_limits,
    read_values,
    shape_of,
)
from torchcsa.constraints._means import MeanConstraint
from torchcsa.constraints.constraint import Constraint


@torch.compiler.disable
def at_most(values: Tensor, limit: Limit, *, where: Any = None, weights: Any = None) -> Constraint:
    """Require the mean of `values` to be at most `limit`.

    Args:
        values: A scalar, one value per row, or (rows, columns) for a limit on each column.
        limit: A number, or one number for each column.
        where: A mask of the rows that count.
        weights: A sample weight for each row.

    Examples:
        >>> at_most(torch.tensor([1.0, 2.0, 6.0]), 2.0).value
        tensor(1.)
    """
    return mean_constraint("at_most", values, {"low": None, "limit": limit}, where, weights)


@torch.compiler.disable
def at_least(values: Tensor, limit: Limit, *, where: Any = None, weights: Any = None) -> Constraint:
    """Require the mean of `values` to be at least `limit`. The arguments are as in `at_most`."""
    return mean_constraint("at_least", values, {"limit": limit, "high": None}, where, weights)


@torch.compiler.disable
def within(
    values: Tensor, low: Limit, high: Limit, *, where: Any = None, weights: Any = None
) -> Constraint:
    """Require the mean of `values` to lie between `low` and `high`.

    Each limit is a number, or one number for each column. The other arguments are as in `at_most`.
    """
    return mean_constraint("within", values, {"low": low, "high": high}, where, weights)


@torch.compiler.disable
def equal_to(
    values: Tensor, target: Limit, tolerance: float = 0.0, *, where: Any = None, weights: Any = None
) -> Constraint:
    """Require the mean of `values` to be within `tolerance` of `target`.

    With a tolerance of 0 this is an equality constraint: each column has the single value mean −
    target, whose multiplier may have either sign. A measurement then allows 0.1% of the target, or
    0.001 if the target is 0. `target` is a number, or one number for each column. The other
    arguments are as in `at_most`.
    """
    tolerance = non_negative("tolerance", tolerance)
    targets = read_limit(
        "target", target, read_values("values", values, where, weights)[0].shape[1]
    )
    if not tolerance:
        return mean_constraint("equal_to", values, Limits(None, targets, True), where, weights)
    band = {"low": [t - tolerance for t in targets], "high": [t + tolerance for t in targets]}
    return mean_constraint("equal_to", values, band, where, weights)


def mean_constraint(
    name: str,
    values: Tensor,
    limits: dict[str, Any] | Form,
    where: Any,
    weights: Any,
    groups: Any = None,
) -> Constraint:
    """A constraint on the means of `values`, overall or in each of `groups`.

    `limits` is a `Limits` or a `Pairs`, or else a dict of the lower and the upper limit under the
    names that error messages should use.
    """
    table, rows = read_values("values", values, where, weights, groups)
    if groups is not None and not values.dim() and math.prod(shape_of(groups)) > 1:
        raise ValueError(
            f"groups has shape {shape_of(groups)}, but {name} was given one number. Pass one value "
            'per row, such as a loss with reduction="none".'
        )
    form = read_limits(limits, table.shape[1]) if isinstance(limits, dict) else limits
    row_groups = None if groups is None else read_groups(groups, rows)
    constraint = MeanConstraint(name, form, table, column_labels(table), row_groups, rows.checks)
    # A scalar is the mean of a batch whose size is unknown.
    constraint._knows_its_rows = values.dim() > 0
    return constraint.of_values(rows.mass(table, weights))
