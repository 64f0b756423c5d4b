"""The scalar that a step descends on."""

from typing import Any

import torch
from torch import Tensor

from torchcsa.constraints.constraint import Constraint
from torchcsa.estimators.pooling import Estimators, Totals
from torchcsa.optim.step.presence import Presence
from torchcsa.switching.strategy import Step


def weighted_sum(
    step: Step,
    loss: Tensor | None,
    named: dict[str, Constraint],
    estimators: Estimators,
    presence: Presence,
    totals: Totals | None,
) -> Tensor:
    terms = []
    for name, weights in step.weights.items():
        if name in named:
            term = estimators[name].weighted(named[name], weights, _per_batch(totals, name))
            coverage = presence.coverage(name)
            terms.append(term if coverage == 1 else term / coverage)
    if not terms:
        assert loss is not None
        require_gradient(loss)
        # Always a new tensor, so that `result /= n` leaves the user's loss alone.
        return loss.clone() if step.objective == 1 else loss * step.objective
    total = sum(terms[1:], terms[0])
    return (
        torch.add(total, loss, alpha=step.objective)
        if loss is not None and step.objective
        else total
    )


def as_loss(objective: Any) -> Tensor:
    loss = objective() if callable(objective) else objective
    if not isinstance(loss, Tensor):
        raise TypeError(
            f"The objective must be a tensor, but it is a {type(loss).__name__}. Pass the loss "
            "itself, without .item()."
        )
    if loss.numel() != 1:
        raise ValueError(
            f"The objective must be a scalar, but it has shape {tuple(loss.shape)}. Take its "
            ".mean() over the batch."
        )
    return loss.reshape(()) if loss.dim() else loss


def require_gradient(loss: Tensor) -> None:
    if not loss.requires_grad:
        raise ValueError(
            "The objective has no gradient path to the parameters. Remove the .detach(), "
            ".item() or no_grad behind it."
        )


def _per_batch(totals: Totals | None, name: str) -> Any:
    if totals is None or isinstance(totals.by_name[name][0], list):
        return None
    return totals.by_name[name][0] / totals.by_name[name][1]
