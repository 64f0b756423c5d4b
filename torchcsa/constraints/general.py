"""Limits on the mean of any per-row quantity."""

import math
from typing import Any

import torch
from torch import Tensor

from torchcsa._common import non_negative
from torchcsa.constraints._forms import Form
from torchcsa.constraints._groups import read_groups
from torchcsa.constraints._inputs import column_labels, read_values, shape_of
from torchcsa.constraints._limits import Limit, read_limits, with_tolerance
from torchcsa.constraints._means import MeanConstraint
from torchcsa.constraints.constraint import Constraint


@torch.compiler.disable
def at_most(
    values: Tensor, limit: Limit, *, groups: Any = None, where: Any = None, weights: Any = None
) -> Constraint:
    """Require the mean of `values` to be at most `limit`.

    Args:
        values: A scalar, one value per row, or (rows, columns) for a limit on each column.
        limit: A number, or one number for each column. With `groups`, it may be a dict of those.
        groups: Each row's group. The limit then applies to each group's mean.
        where: A mask of the rows that count.
        weights: A sample weight for each row.

    Examples:
        >>> at_most(torch.tensor([1.0, 2.0, 6.0]), 2.0).value
        tensor(1.)
        >>> at_most(torch.tensor([1.0, 2.0, 6.0]), {"a": 1, "b": 9}, groups=["a", "a", "b"]).value
        tensor([ 0.5000, -3.0000])
    """
    return mean_constraint("at_most", values, {"low": None, "limit": limit}, where, weights, groups)


@torch.compiler.disable
def at_least(
    values: Tensor, limit: Limit, *, groups: Any = None, where: Any = None, weights: Any = None
) -> Constraint:
    """Require the mean of `values` to be at least `limit`. The arguments are as in `at_most`."""
    limits = {"limit": limit, "high": None}
    return mean_constraint("at_least", values, limits, where, weights, groups)


@torch.compiler.disable
def within(
    values: Tensor,
    low: Limit,
    high: Limit,
    *,
    groups: Any = None,
    where: Any = None,
    weights: Any = None,
) -> Constraint:
    """Require the mean of `values` to lie between `low` and `high`.

    Both limits and the other arguments are as in `at_most`.
    """
    return mean_constraint("within", values, {"low": low, "high": high}, where, weights, groups)


@torch.compiler.disable
def equal_to(
    values: Tensor,
    target: Limit,
    tolerance: float = 0.0,
    *,
    groups: Any = None,
    where: Any = None,
    weights: Any = None,
) -> Constraint:
    """Require the mean of `values` to be within `tolerance` of `target`.

    With a tolerance of 0 this is an equality constraint: each mean has the single value mean −
    target, whose multiplier may have either sign. A measurement then allows 0.1% of the target, or
    0.001 if the target is 0. `target` and the other arguments are as in `at_most`.
    """
    tolerance = non_negative("tolerance", tolerance)
    columns = read_values("values", values, where, weights, groups)[0].shape[1]
    form = with_tolerance(read_limits({"low": None, "target": target}, columns), tolerance)
    return mean_constraint("equal_to", values, form, where, weights, groups)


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
    constraint = MeanConstraint(name, form, table, column_labels(table), row_groups, rows)
    # A scalar is the mean of a batch whose size is unknown.
    constraint._knows_its_rows = values.dim() > 0
    return constraint.of_values(rows.mass(table, weights))
