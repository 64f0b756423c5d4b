"""Objectives other than a mean loss, to pass to `select` in place of a loss.

Each returns a scalar whose value is the true quantity on the batch, and whose gradient comes from
a smooth stand-in. Their other keywords are those of `torchcsa.constraints`. A model trained on
them gives decisions, and not calibrated probabilities.
"""

import math
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torchcsa.constraints._classifier import Options, read_batch
from torchcsa.constraints._decisions import Binary, Exclusive, Independent
from torchcsa.constraints.fairness import group_loss

__all__ = ["error_rate", "worst_group_loss"]


@torch.compiler.disable
def error_rate(logits: Tensor, labels: Any, **keywords: Any) -> Tensor:
    """The share of decisions that are wrong.

    Examples:
        >>> error_rate(torch.tensor([2.0, -1.0, 1.0, 3.0]), torch.tensor([1, 0, 0, 1]))
        tensor(0.2500)
    """
    scores, predicted, truth, mass = _read(logits, labels, keywords)
    return _mean((predicted - truth).abs(), _bounded_loss(scores * (1 - 2 * truth)), mass)


@torch.compiler.disable
def worst_group_loss(
    losses: Tensor, groups: Any, *, where: Any = None, weights: Any = None
) -> Tensor:
    """The largest of the groups' mean losses on the batch. `losses` holds one loss per row.

    A group with only a row or two in each batch is often the worst by chance.
    """
    means = group_loss(losses, groups, 0.0, where=where, weights=weights)
    return means.surrogate.masked_fill(means.value.isnan(), -math.inf).max()  # type: ignore[union-attr]


def _read(logits: Tensor, labels: Any, keywords: dict[str, Any]) -> tuple[Tensor, ...]:
    if unknown := sorted(keywords.keys() - set(Options._fields)):
        raise TypeError(f"There is no keyword {unknown[0]!r}. They are {list(Options._fields)}.")
    batch = read_batch(logits, labels, None, Options(**keywords))
    for check in batch.rows.checks:
        if check.flag:
            check.act()
    decisions = batch.decisions
    if isinstance(decisions, Binary):
        decisions = decisions.as_independent()
    elif isinstance(decisions, Exclusive):
        overall = decisions.classes is None
        decisions = decisions.on_own_class() if overall else decisions.one_against_rest()
    assert isinstance(decisions, Independent) and decisions.truth is not None
    scores = decisions.scores
    return scores, decisions.predicted, decisions.truth, decisions.mass.expand_as(scores)


def _bounded_loss(mistakes: Tensor) -> Tensor:
    """Like log loss near the boundary, but it gives up on rows that are far on the wrong side."""
    return 2 * (1 - (F.logsigmoid(-mistakes) / 2).exp())


def _mean(true: Tensor, surrogate: Tensor, mass: Tensor) -> Tensor:
    shares = mass / mass.sum().clamp(min=torch.finfo(mass.dtype).tiny)
    smooth = (shares * surrogate).sum()
    return (shares * true).sum().detach() + (smooth - smooth.detach())
