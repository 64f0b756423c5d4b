"""Limits on the tail of a distribution."""

import copy
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchcsa._common import Array, finite, positive, probability, to_host
from torchcsa.constraints._inputs import (
    Limit,
    above_zero,
    column_labels,
    read_limits,
    read_values,
)
from torchcsa.constraints._means import MeanConstraint
from torchcsa.constraints._surrogates import narrow_step
from torchcsa.constraints.constraint import Constraint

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


class TailConstraint(Constraint):
    """A CVaR limit that keeps its losses, so that the optimizer can supply τ."""

    _default_name = "cvar"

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
        filled = self.mass[order].cumsum(0).clamp(max=tail_mass)
        in_tail = filled.diff(prepend=filled.new_zeros(1))
        return (in_tail * worst_first).sum() / tail_mass - self.limit

    def threshold(self) -> Tensor:
        """The best τ for these rows: the smallest loss that reaches into the tail."""
        worst_first, order = self.losses.detach().sort(descending=True)
        filled = self.mass[order].cumsum(0)
        return worst_first[(filled < self.tail * filled[-1]).sum()]

    def excess(self, threshold: float, rows: Any = None) -> Tensor:
        """Σ mass·(loss − τ)₊ / tail. A loss equal to τ has a gradient, so ties do not stall."""
        mass = self.mass if rows is None else self.mass * rows.to(self.mass.device)
        return (mass * (self.losses - threshold).clamp(min=0)).sum() / self.tail

    def standard_errors(self) -> Array:
        """The value's sampling error, taking the rows as independent."""
        terms = (self.losses.detach() - self.threshold()).clamp(min=0) / self.tail
        shares = self.mass / self.mass.sum()
        return to_host((shares * (terms - shares @ terms)).norm().reshape(1))

    def on_host(self) -> "TailConstraint":
        self._run_checks()
        losses, mass = (rows.detach().cpu().double() for rows in (self.losses, self.mass))
        return TailConstraint(losses, mass, self.limit, self.tail)

    def joined(self, parts: Sequence["TailConstraint"]) -> "TailConstraint":
        whole = copy.copy(self)
        whole._differentiable = torch.cat([part.losses for part in parts])
        whole.mass = torch.cat([part.mass for part in parts])
        return whole
