"""Objectives other than a mean loss, to pass to `select` instead of a loss.

Each returns a scalar whose value is the true quantity on the batch, and whose gradient comes from a
differentiable surrogate. A model trained on them gives decisions, and not calibrated probabilities.
"""

import math
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torchcsa.constraints._classifier import Batch, Options, read_batch
from torchcsa.constraints._decisions import Binary, Exclusive, Independent
from torchcsa.constraints.fairness import group_loss

__all__ = ["error_rate", "worst_group_loss"]


@torch.compiler.disable
def error_rate(logits: Tensor, labels: Any, **keywords: Any) -> Tensor:
    """The share of wrong decisions, with the gradient of a bounded variant of the log loss.

    `logits`, `labels` and the keywords are those of `torchcsa.constraints.error_rate`. A
    `surrogate` replaces that loss.

    Examples:
        >>> error_rate(torch.tensor([2.0, -1.0, 1.0, 3.0]), torch.tensor([1, 0, 0, 1]))
        tensor(0.2500)
    """
    batch = _checked_batch(logits, labels, keywords)
    scores, predicted, truth, mass = _decision_tables(batch)
    losses = (batch.surrogate or _bounded_loss)(scores * (1 - 2 * truth))
    return _mean_with_surrogate((predicted - truth).abs(), losses, mass)


@torch.compiler.disable
def worst_group_loss(
    losses: Tensor, groups: Any, *, where: Any = None, weights: Any = None
) -> Tensor:
    """The largest of the groups' mean losses on the batch.

    A group with only a row or two in each batch is often the worst by chance.

    Args:
        losses: One loss per row.
        groups: Each row's group, in any form that `torchcsa.constraints` accepts.
        where: A mask of the rows that count.
        weights: A sample weight for each row.
    """
    means = group_loss(losses, groups, 0.0, where=where, weights=weights)
    return means.surrogate.masked_fill(means.value.isnan(), -math.inf).max()  # type: ignore[union-attr]


def _checked_batch(logits: Tensor, labels: Any, keywords: dict[str, Any]) -> Batch:
    if unknown := sorted(keywords.keys() - set(Options._fields)):
        raise TypeError(f"There is no keyword {unknown[0]!r}. They are {list(Options._fields)}.")
    batch = read_batch(logits, labels, None, Options(**keywords))
    for check in batch.rows.checks:
        if check.flag:
            check.act()
    return batch


def _decision_tables(batch: Batch) -> tuple[Tensor, ...]:
    """The scores, decisions, labels and row weights, each as (rows, columns)."""
    decisions = batch.decisions
    if isinstance(decisions, Binary):
        decisions = decisions.as_independent()
    elif isinstance(decisions, Exclusive):
        overall = decisions.classes is None
        decisions = decisions.on_true_class() if overall else decisions.one_against_rest()
    assert isinstance(decisions, Independent) and decisions.truth is not None
    scores = decisions.scores
    return scores, decisions.predicted, decisions.truth, decisions.mass.expand_as(scores)


def _bounded_loss(error_margins: Tensor) -> Tensor:
    """A loss like the log loss near the decision boundary, which levels off for large errors."""
    return 2 * (1 - (F.logsigmoid(-error_margins) / 2).exp())


def _mean_with_surrogate(true: Tensor, surrogate: Tensor, mass: Tensor) -> Tensor:
    """The mean of `true` weighted by `mass`, with the gradient of the same mean of `surrogate`."""
    shares = mass / mass.sum().clamp(min=torch.finfo(mass.dtype).tiny)
    surrogate_mean = (shares * surrogate).sum()
    return (shares * true).sum().detach() + (surrogate_mean - surrogate_mean.detach())
