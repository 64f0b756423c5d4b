"""Limits on the tail of a distribution: conditional value at risk, and chance constraints."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcsa._common import Array, finite, positive, probability, to_host
from torchcsa.constraints._classifier import Batch, can_count
from torchcsa.constraints._counting import CountedRate
from torchcsa.constraints._decisions import Binary
from torchcsa.constraints._groups import read_groups
from torchcsa.constraints._inputs import above_zero, column_labels, read_values
from torchcsa.constraints._limits import Limit, read_limits
from torchcsa.constraints._means import MeanConstraint
from torchcsa.constraints._surrogates import Surrogate, read_surrogate, soft_ramp
from torchcsa.constraints.constraint import Constraint

# The default width of a chance constraint's surrogate, as a fraction of the mean |value|.
_STEP_WIDTH = 0.5


@torch.compiler.disable
def cvar(
    losses: Tensor, at_most: float, tail: float = 0.05, *, where: Any = None, weights: Any = None
) -> Constraint:
    """Limit the conditional value at risk (CVaR): the mean of the largest `tail` share of `losses`.

    The constraint is τ + E[(loss − τ)₊] / tail ≤ at_most, for a threshold τ. The result's `.value`
    uses the best τ for this batch, which understates the risk on a small batch. The optimizer
    instead carries τ over from earlier steps, so its estimate is conservative at any batch size.

    Args:
        losses: One loss per row.
        at_most: The limit, in the units of the losses.
        tail: The share of the rows that is averaged, between 0 and 1.
        where: A mask of the rows that count.
        weights: A sample weight for each row.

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
    groups: Any = None,
    scale: float | None = None,
    where: Any = None,
    weights: Any = None,
    surrogate: str | Surrogate | None = None,
) -> Constraint:
    """Limit the probability that a row's value exceeds 0.

    Args:
        values: One value per row, or (rows, columns) for a limit on each column.
        at_most: The largest allowed probability, or one for each column. With `groups`, it may be
            a dict of those.
        groups: Each row's group. The limit then applies to each group.
        scale: The width of the surrogate's smooth step, in the units of `values`. The default is
            half of the batch's mean |value|. Set it if micro-batches must give exactly the gradient
            of one large batch.
        where: A mask of the rows that count.
        weights: A sample weight for each row.
        surrogate: As for the rates, as a function of `values` / `scale`.
    """
    values, rows = read_values("values", values, where, weights, groups)
    row_groups = None if groups is None else read_groups(groups, rows)
    form = read_limits({"at_least": None, "at_most": at_most}, values.shape[1], rate=True)
    scale, step = (
        None if scale is None else positive("scale", scale),
        read_surrogate(surrogate) or soft_ramp,
    )

    def general() -> MeanConstraint:
        mass = rows.mass(values, weights)
        size = values.detach().abs().sum(0) / (mass > 0).sum().clamp(min=1)
        scores = values / (scale or _STEP_WIDTH * size.masked_fill(size == 0, 1.0))
        labels = column_labels(values)
        constraint = MeanConstraint("chance", form, scores, labels, row_groups, rows)
        return constraint.of_rates(above_zero(values), mass.expand_as(values), step)

    if weights is not None or values.shape[1] > 1 or not can_count(values, rows, row_groups):
        return general()
    array = values.numpy(force=True)[:, 0]
    width = scale or _STEP_WIDTH * (float(np.abs(array).sum()) / max(len(array), 1) or 1.0)
    batch = Batch(Binary(values.squeeze(1) / width, array / width, None), row_groups, None, rows)
    return CountedRate("chance", form, batch, None, False, (step, step), general)


class TailConstraint(Constraint):
    """The constraint that `cvar` returns. It keeps its losses, so the optimizer can choose τ.

    Attributes:
        mass: Each row's sample weight, or 0 if the row does not count.
        limit, tail: The arguments `at_most` and `tail` of `cvar`.
    """

    _default_name, _knows_its_rows = "cvar", True

    def __init__(self, losses: Tensor, mass: Tensor, limit: float, tail: float) -> None:
        self._differentiable = losses
        self.mass = mass
        self.limit = limit
        self.tail = tail

    @property
    def losses(self) -> Tensor:
        return self._differentiable

    @property
    def rows(self) -> int:
        return len(self.mass)

    @property
    def value(self) -> Tensor:
        self._run_checks()
        return self.surrogate.detach()

    @property
    def surrogate(self) -> Tensor:
        worst_first, order = self.losses.sort(descending=True)
        tail_mass = self.tail * self.mass.sum()
        cumulative_mass = self.mass[order].cumsum(0).clamp(max=tail_mass)
        in_tail = cumulative_mass.diff(prepend=cumulative_mass.new_zeros(1))
        return (in_tail * worst_first).sum() / tail_mass - self.limit

    def threshold(self) -> Tensor:
        """The best τ for these rows: the smallest loss that is at least partly in the tail."""
        worst_first, order = self.losses.detach().sort(descending=True)
        cumulative_mass = self.mass[order].cumsum(0)
        return worst_first[(cumulative_mass < self.tail * cumulative_mass[-1]).sum()]

    def excess(self, threshold: float, rows: Any = None) -> Tensor:
        """Σ mass·(loss − τ)₊ / tail over the rows in the mask `rows`, or over all rows.

        A loss equal to τ has a gradient, so that tied losses do not stall training.
        """
        mass = self.mass if rows is None else self.mass * rows.to(self.mass.device)
        return (mass * (self.losses - threshold).clamp(min=0)).sum() / self.tail

    def standard_errors(self, factors: Any = 1.0) -> Array:
        """The value's standard error for independent rows. `factors` multiplies its variance."""
        return to_host(self.influences().norm().reshape(1)) * np.sqrt(factors)

    def influences(self) -> Tensor:
        """Each row's share of the value's sampling error, to first order, as (rows, 1)."""
        terms = (self.losses.detach() - self.threshold()).clamp(min=0) / self.tail
        shares = self.mass / self.mass.sum()
        return (shares * (terms - shares @ terms)).unsqueeze(1)

    def on_host(self) -> "TailConstraint":
        """A copy on the CPU, in float64, that holds no autograd graph."""
        self._run_checks()
        losses, mass = (rows.detach().cpu().double() for rows in (self.losses, self.mass))
        return TailConstraint(losses, mass, self.limit, self.tail)

    def joined(self, parts: Sequence["TailConstraint"]) -> "TailConstraint":
        """This constraint over the rows of all `parts`, which are copies on the host."""
        pooled = copy.copy(self)
        pooled._differentiable = torch.cat([part.losses for part in parts])
        pooled.mass = torch.cat([part.mass for part in parts])
        return pooled
