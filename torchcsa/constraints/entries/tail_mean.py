"""A limit on the mean of the worst rows."""

import copy
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchcsa._common import Array, to_host
from torchcsa.constraints.constraint import Constraint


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
