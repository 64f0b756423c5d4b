"""A limit on a ratio of two sums, both of which the model controls."""

import copy
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcsa._common import Array, to_device
from torchcsa.constraints._groups import read_groups
from torchcsa.constraints._inputs import checkable, column_labels, read_values, require_floats
from torchcsa.constraints._limits import Limit, read_limits
from torchcsa.constraints._means import MeanConstraint
from torchcsa.constraints.constraint import Constraint

# The mass of a row that has a numerator, and a denominator of 0.
_TINY = 1e-20
# A straight-through estimator can miss 0 by this much.
_ROUNDING = 1e-6


@torch.compiler.disable
def ratio(
    numerators: Tensor,
    denominators: Tensor,
    *,
    at_least: Limit | None = None,
    at_most: Limit | None = None,
    groups: Any = None,
    where: Any = None,
) -> Constraint:
    """Limit Σ numerators ÷ Σ denominators, with gradients through both.

    Use it for a mean whose weights the model learns, such as the error among the rows that a gate
    accepts: `ratio(gate * errors, gate, at_most=0.1)`. A group whose denominators and numerators
    are all 0 has no ratio, and breaks no limit.

    Args:
        numerators: One number per row, or (rows, columns) for a limit on each column.
        denominators: The same shape, and not negative. One of the two needs a gradient.
        at_least, at_most: One limit or both. Each is a number, or one number for each column. With
            `groups`, it may be a dict of those.
        groups: Each row's group. The limits then apply to each group's ratio.
        where: A mask of the rows that count.

    Examples:
        >>> ratio(torch.tensor([1.0, 0.0, 2.0]), torch.tensor([1.0, 2.0, 1.0]), at_most=0.5).value
        tensor(0.2500)
    """
    numerators, denominators = (
        _as_floats(numerators, denominators),
        _as_floats(denominators, numerators),
    )
    require_floats("numerators", numerators)
    require_floats("denominators", denominators)
    if numerators.squeeze().shape != denominators.squeeze().shape:
        raise ValueError(
            f"numerators has shape {tuple(numerators.shape)} and denominators "
            f"{tuple(denominators.shape)}. Give both one number per row, and flatten the model's "
            "output before you multiply it by a vector."
        )
    tops, rows = read_values("numerators", numerators, where, None, groups)
    bottoms = rows.cleaned(denominators.reshape(tops.shape).to(tops))
    message = "denominators must be 0 or more. Negate both arguments if they are all negative."
    rows.refuse((checkable(bottoms.detach()) < -_ROUNDING).any(), lambda: message)
    form = read_limits({"at_least": at_least, "at_most": at_most}, tops.shape[1])
    row_groups = None if groups is None else read_groups(groups, rows)
    both = torch.stack([tops, bottoms], 2)
    constraint = RatioConstraint("ratio", form, both, column_labels(tops), row_groups, rows)
    tops, bottoms = tops.detach(), bottoms.detach()
    constraint.mass = torch.where((bottoms <= _TINY) & (tops != 0), _TINY, bottoms.clamp(min=0))
    constraint.samples = tops / constraint.mass.masked_fill(constraint.mass == 0, 1.0)
    return constraint


def _as_floats(item: Any, like: Any) -> Any:
    """A tensor of bools or integers, such as a count, in the dtype of the other argument."""
    is_whole = isinstance(item, Tensor) and not item.is_floating_point()
    return item.to(like) if is_whole and isinstance(like, Tensor) else item


class RatioConstraint(MeanConstraint):
    """The mean of numerator ÷ denominator over the rows, with the denominators as their masses.

    The differentiable tensor is (rows, columns, 2): the numerators and the denominators. At the
    ratio r, the gradient is that of Σ (numerator − r·denominator), over Σ denominators.
    """

    has_fixed_mass, needs_means = False, True

    def linearised_at(self, means: Array, keys: Sequence[Hashable]) -> MeanConstraint:
        table = to_device(np.nan_to_num(self.factors_for_own_groups(means, keys)), self.mass)
        linear = copy.copy(self)
        linear._differentiable = self._deviations(table)
        linear.slope = torch.ones_like(self.mass)
        return linear

    def _row_surrogates(self, side: int) -> Tensor:
        means = (self.by_group(self.samples * self.mass) / self.by_group(self.mass)).nan_to_num()
        deviations = self._deviations(means)
        return self.samples * self.mass + (deviations - deviations.detach())

    def _deviations(self, means: Tensor) -> Tensor:
        """numerator − r·denominator, given each of this batch's groups' r."""
        tops, bottoms = self._differentiable.unbind(2)
        return tops - means[0 if self.groups.indices is None else self.groups.indices] * bottoms
