"""Limits on the tail of a distribution."""

from typing import Any

import torch
from torch import Tensor

from torchcsa._common import finite, positive, probability
from torchcsa.constraints.constraint import Constraint
from torchcsa.constraints.entries.group_means import MeanConstraint
from torchcsa.constraints.entries.surrogates import narrow_step
from torchcsa.constraints.entries.tail_mean import TailConstraint
from torchcsa.constraints.inputs.values import (
    Limit,
    above_zero,
    column_labels,
    read_limits,
    read_values,
)

# The default width of a chance constraint's smooth step, against the mean size of the values.
_STEP_WIDTH = 0.5


@torch.compiler.disable
def cvar(
    losses: Tensor, at_most: float, tail: float = 0.05, *, where: Any = None, weights: Any = None
) -> Constraint:
    """The mean of the worst `tail` share of `losses` is at most `at_most`.

    This is τ + E[(loss − τ)₊] / tail ≤ at_most. `.value` uses the batch's own best τ, which
    understates the risk on a small batch. The optimizer does not: it carries τ over from
    earlier steps, so its estimate errs on the safe side at any batch size.

    Examples:
        >>> cvar(torch.arange(1.0, 11.0), at_most=9.0, tail=0.2).value
        tensor(0.5000)
    """
    column, rows = read_values("losses", losses, where, weights)
    if losses.dim() == 0 or column.shape[1] != 1:
        raise ValueError(
            f"losses has shape {tuple(losses.shape)}, but cvar needs one loss per row. "
            'Compute the loss with reduction="none".'
        )
    limit, tail = finite("at_most", at_most), probability("tail", tail)
    constraint = TailConstraint(column.flatten(), rows.mass(column, weights).flatten(), limit, tail)
    constraint._checks = rows.checks
    return constraint


@torch.compiler.disable
def chance(
    values: Tensor,
    at_most: Limit,
    *,
    scale: float | None = None,
    where: Any = None,
    weights: Any = None,
) -> Constraint:
    """The probability that a row's value exceeds 0 is at most `at_most`.

    `scale` is the width of the surrogate's step, in the values' units. Unset, it is half
    the batch's mean |value|; set it if micro-batches must reproduce a large batch exactly.
    """
    values, rows = read_values("values", values, where, weights)
    mass = rows.mass(values, weights)
    if scale is None:
        size = values.detach().abs().sum(0) / (mass > 0).sum().clamp(min=1)
        scores = values / (_STEP_WIDTH * size.masked_fill(size == 0, 1.0))
    else:
        scores = values / positive("scale", scale)
    form = read_limits({"at_least": None, "at_most": at_most}, values.shape[1], rate=True)
    constraint = MeanConstraint("chance", form, scores, column_labels(values), None, rows.checks)
    return constraint.of_rates(above_zero(values), mass.expand_as(values), narrow_step)
