"""Limits on how differently a model treats groups."""

from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from torchcsa._common import non_negative
from torchcsa.constraints._classifier import (
    UNLABELLED,
    Classes,
    options_among,
    read_batch,
)
from torchcsa.constraints._confusion import Rate, rate_constraint
from torchcsa.constraints._forms import Pairs
from torchcsa.constraints._limits import Limit, read_limit
from torchcsa.constraints._means import NO_GROUPS
from torchcsa.constraints._surrogates import Surrogate
from torchcsa.constraints.constraint import Constraint
from torchcsa.constraints.general import mean_constraint


@torch.compiler.disable
def demographic_parity(
    logits: Tensor,
    groups: Any,
    gap: float | None = None,
    *,
    ratio: float | None = None,
    where: Any = None,
    weights: Any = None,
    classes: Classes = None,
    ignore_index: int | None = -100,
    probabilities: bool = False,
    threshold: float = 0.5,
    multilabel: bool = False,
    class_dim: int | None = None,
    surrogate: str | Surrogate | None = None,
) -> Constraint:
    """Require the positive rates of any two groups to differ by at most `gap`.

    With `ratio` instead of `gap`, each group's rate must be at least `ratio` times that of any
    other group; 0.8 gives the four-fifths rule. For a regression, use `mean_gap`.
    `torchcsa.constraints` describes the other arguments.

    Examples:
        >>> logits, groups = torch.tensor([1.0, 1.0, 1.0, -1.0]), torch.tensor([0, 0, 1, 1])
        >>> demographic_parity(logits, groups, gap=0.1).value.max()
        tensor(0.4000)
    """
    options = options_among(locals())
    if (gap is None) == (ratio is None):
        raise ValueError("demographic_parity needs either gap or ratio, and not both.")
    if ratio is None:
        form = _cached_gap_form(gap) if type(gap) is float else _gap_form(gap)
    else:
        form = Pairs(read_limit("ratio", ratio, 1, rate=True)[0], 0.0)
    batch = read_batch(logits, UNLABELLED, groups, options)
    return rate_constraint("demographic_parity", form, batch, Rate("all"))


@torch.compiler.disable
def equal_opportunity(
    logits: Tensor,
    labels: Any,
    groups: Any,
    gap: float,
    *,
    where: Any = None,
    weights: Any = None,
    classes: Classes = None,
    ignore_index: int | None = -100,
    probabilities: bool = False,
    threshold: float = 0.5,
    multilabel: bool = False,
    class_dim: int | None = None,
    pos_label: Any = None,
    surrogate: str | Surrogate | None = None,
) -> Constraint:
    """Require the true-positive rates of any two groups to differ by at most `gap`.

    `torchcsa.constraints` describes the other arguments.
    """
    options = options_among(locals())
    batch = read_batch(logits, labels, groups, options)
    return rate_constraint("equal_opportunity", _gap_form(gap), batch, Rate("positives"))


@torch.compiler.disable
def equalized_odds(
    logits: Tensor,
    labels: Any,
    groups: Any,
    gap: float,
    *,
    where: Any = None,
    weights: Any = None,
    classes: Classes = None,
    ignore_index: int | None = -100,
    probabilities: bool = False,
    threshold: float = 0.5,
    multilabel: bool = False,
    class_dim: int | None = None,
    pos_label: Any = None,
    surrogate: str | Surrogate | None = None,
) -> Constraint:
    """Require both the true- and the false-positive rates of groups to differ by at most `gap`.

    `torchcsa.constraints` describes the other arguments.
    """
    options = options_among(locals())
    batch = read_batch(logits, labels, groups, options)
    rates = Rate("positives", label="true positives"), Rate("negatives", label="false positives")
    return rate_constraint("equalized_odds", _gap_form(gap), batch, *rates)


@torch.compiler.disable
def group_loss(
    losses: Tensor, groups: Any, at_most: Limit, *, where: Any = None, weights: Any = None
) -> Constraint:
    """Require every group's mean loss to be at most `at_most`.

    `losses` holds one loss per row, as computed with `reduction="none"`. This is
    `at_most(losses, limit, groups=groups)` under another name.
    """
    if groups is None:
        raise TypeError(NO_GROUPS)
    limits = {"at_least": None, "at_most": at_most}
    return mean_constraint("group_loss", losses, limits, where, weights, groups)


@torch.compiler.disable
def mean_gap(
    values: Tensor, groups: Any, gap: float, *, where: Any = None, weights: Any = None
) -> Constraint:
    """Require the means of `values` in any two groups to differ by at most `gap`.

    This is demographic parity for a regression. `values` holds one value per row, or is (rows,
    columns) for a limit on each column. `torchcsa.constraints` describes the other arguments.

    Examples:
        >>> mean_gap(torch.tensor([1.0, 3.0, 7.0]), ["a", "a", "b"], gap=1.0).value.max()
        tensor(4.)
    """
    form = Pairs(1.0, non_negative("gap", gap))
    return mean_constraint("mean_gap", values, form, where, weights, groups)


def _gap_form(gap: Any) -> Pairs:
    """The limit "two groups' rates differ by at most `gap`", with `gap` validated."""
    return Pairs(1.0, non_negative("gap", read_limit("gap", gap, 1, rate=True)[0]))


# A loop passes the same number on every step. A tensor might change in place, so is never cached.
_cached_gap_form = lru_cache(maxsize=64)(_gap_form)
