"""The scalar that a step descends on."""

from typing import Any

import torch
from torch import Tensor

from torchcsa._distributed import gathered
from torchcsa.constraints.constraint import Constraint, refuse_a_constraint
from torchcsa.estimators.pooling import Estimators, Totals
from torchcsa.optim.step.presence import Presence
from torchcsa.switching.strategy import Step


def constraint_term(
    step: Step,
    named: dict[str, Constraint],
    estimators: Estimators,
    presence: Presence,
    totals: Totals | None,
) -> Tensor | None:
    total = None
    for name, weights in step.weights.items():
        if name in named:
            item = named[name]._among_several() if len(estimators) > 1 else named[name]
            term = estimators[name].weighted(item, weights, _per_batch(totals, name))
            if (coverage := presence.coverage(name)) != 1:
                term = term / coverage
            total = term if total is None else total + term
    return total


def with_objective(term: Tensor | None, loss: Tensor | None, weight: float) -> Tensor:
    if term is not None:
        return torch.add(term, loss, alpha=weight) if loss is not None and weight else term
    assert loss is not None
    require_gradient(loss)
    # Always a new tensor, so that `result /= n` leaves the user's loss alone.
    return loss.clone() if weight == 1 else loss * weight


def as_loss(objective: Any) -> Tensor:
    loss = objective() if callable(objective) else objective
    if not isinstance(loss, Tensor):
        refuse_a_constraint("The objective", loss)
        raise TypeError(
            f"The objective must be a tensor, but it is a {type(loss).__name__}. Pass the loss "
            "itself, without .item()."
        )
    if loss.numel() != 1:
        raise ValueError(
            f"The objective must be a scalar, but it has shape {tuple(loss.shape)}. Take its "
            ".mean() over the batch."
        )
    return gathered(loss.reshape(()) if loss.dim() else loss)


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
