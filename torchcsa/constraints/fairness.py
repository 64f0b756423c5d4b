"""Limits on how differently a model treats groups."""

from typing import Any

import torch
from torch import Tensor

from torchcsa.constraints.constraint import Constraint
from torchcsa.constraints.forms import Pairs
from torchcsa.constraints.general import mean_constraint
from torchcsa.constraints.inputs import (
    Classes,
    Decisions,
    read_decisions,
    read_groups,
    read_limit,
    read_mass,
    read_truth,
)
from torchcsa.constraints.means import MeanConstraint
from torchcsa.constraints.surrogates import smooth_step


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
) -> Constraint:
    """Any two groups' positive rates differ by at most `gap`.

    With `ratio` in place of `gap`, each group's rate is at least `ratio` times any other's:
    0.8 is the four-fifths rule. There is one entry per ordered pair of groups.

    >>> logits, groups = torch.tensor([1.0, 1.0, 1.0, -1.0]), torch.tensor([0, 0, 1, 1])
    >>> demographic_parity(logits, groups, gap=0.1).value.max()
    tensor(0.4000)
    """
    if (gap is None) == (ratio is None):
        raise ValueError("demographic_parity needs either gap or ratio, and not both.")
    form = _gap(gap) if ratio is None else Pairs(read_limit("ratio", ratio, 1, rate=True)[0], 0.0)
    decisions = read_decisions(logits, classes)
    mass = read_mass(decisions.scores, where, weights)
    return _between_groups("demographic_parity", form, decisions, mass, groups)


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
) -> Constraint:
    """Any two groups' true-positive rates differ by at most `gap`."""
    decisions = read_decisions(logits, classes)
    mass = read_mass(decisions.scores, where, weights, read_truth(labels, decisions))
    return _between_groups("equal_opportunity", _gap(gap), decisions, mass, groups)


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
) -> Constraint:
    """Any two groups' true-positive rates, and false-positive rates, differ by at most `gap`."""
    decisions = read_decisions(logits, classes)
    truth = read_truth(labels, decisions)
    both = decisions._replace(
        scores=torch.cat([decisions.scores] * 2, 1),
        predicted=torch.cat([decisions.predicted] * 2, 1),
        columns=tuple(
            f"{column} {rate}".strip()
            for rate in ("true positives", "false positives")
            for column in decisions.columns
        ),
    )
    mass = read_mass(both.scores, where, weights, torch.cat([truth, 1 - truth], 1))
    return _between_groups("equalized_odds", _gap(gap), both, mass, groups)


@torch.compiler.disable
def group_loss(
    losses: Tensor, groups: Any, at_most: float, *, where: Any = None, weights: Any = None
) -> Constraint:
    """Every group's mean loss is at most `at_most`. `losses` holds one loss per row."""
    return mean_constraint(
        "group_loss", losses, {"at_least": None, "at_most": at_most}, where, weights, groups
    )


def _gap(gap: float | None) -> Pairs:
    return Pairs(1.0, read_limit("gap", gap, 1, rate=True)[0])


def _between_groups(
    name: str, form: Pairs, decisions: Decisions, mass: Tensor, groups: Any
) -> Constraint:
    scores, predicted, columns, *_ = decisions
    members = read_groups(groups, scores)
    return MeanConstraint(
        name, form, predicted, mass, scores, smooth_step, columns, members, decisions.logits
    )
