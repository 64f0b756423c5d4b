"""Smooth stand-ins for the step 1[score > 0].

Each is for pushing the step down. Pushing it up lowers the same function of −score.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

Surrogate = Callable[[Tensor], Tensor]
# Each slope falls off no faster than this over |score|, so a confident model has a gradient.
_TAIL = 0.005


def log_loss(scores: Tensor) -> Tensor:
    """For a floor or a cap. Added to cross-entropy it reweights the classes.

    So every row informs the decision, and not only those next to the boundary, which a model
    would learn by heart.
    """
    return F.softplus(scores)


def wide_step(scores: Tensor) -> Tensor:
    """For gaps and bands. `log_loss` from both sides would mostly shrink the scores."""
    return torch.add(scores.sigmoid(), scores.asinh(), alpha=_TAIL)


def sharpened(factor: float) -> Surrogate:
    """Its slope is nearer the true rate's, and needs many rows to be smooth."""
    return lambda scores: wide_step(factor * scores)


sharp_step = sharpened(5.0)


def sharp_ramp(scores: Tensor) -> Tensor:
    """For a floor or a cap beside other limits: a sharp step, and a ramp on its wrong side.

    The gradient of `log_loss` is nearly parallel to that of a mean prediction or a group's loss, so
    their multipliers would climb against each other. The step moves the rows at the boundary, which
    those other limits hardly feel, and the ramp brings more rows to the boundary.
    """
    return torch.add(sharp_step(scores), F.softplus(scores, beta=4), alpha=0.5)


def stepped_log_loss(scores: Tensor) -> Tensor:
    """For floors on the recall of classes, which compete for the rows between them."""
    return torch.add(wide_step(3 * scores), log_loss(scores), alpha=0.5)


def narrow_step(scores: Tensor) -> Tensor:
    """For errors and chances, where `log_loss` would often repeat the objective.

    It rises within a fraction of a unit, and holds on to the rows that still have to cross.
    """
    counted = scores.relu()
    rise = (8 * (scores - counted)).sigmoid() + (2 * counted).atan()
    return rise + 0.1 * counted.asinh() + _TAIL * scores.asinh()


NAMED: dict[str, Surrogate] = {
    "softplus": log_loss,
    "sigmoid": wide_step,
    "sharp_sigmoid": sharp_step,
    "hinge": lambda scores: (1 + scores).relu(),
}


def read_surrogate(choice: Any) -> Surrogate | None:
    """The function for the user's `surrogate=`; None if they left it out."""
    if callable(choice):
        return partial(_checked, choice)
    if choice is None or (isinstance(choice, str) and choice in NAMED):
        return None if choice is None else NAMED[choice]
    raise ValueError(
        f"surrogate must be one of {list(NAMED)} or a function of the scores, but it is {choice!r}."
    )


def _checked(function: Surrogate, scores: Tensor) -> Tensor:
    result = function(scores)
    if not isinstance(result, Tensor) or result.shape != scores.shape:
        raise ValueError(
            "surrogate must return a tensor with one value for each score, as torch.sigmoid does. "
            "Do not take its mean."
        )
    if scores.requires_grad and not result.requires_grad:
        raise ValueError(
            "surrogate returned a tensor without a gradient. Pass a smooth function that rises "
            "with the score, such as torch.sigmoid."
        )
    return result


def signed_sum(surrogate: Surrogate, factors: Tensor, scores: Tensor) -> Tensor:
    """Stands in for Σ factors·1[scores > 0], up to a constant."""
    if surrogate in (wide_step, sharp_step):
        # It is odd about its middle, so both sides have the same slope.
        return (factors * surrogate(scores)).sum()
    return (factors.abs() * surrogate(factors.sign() * scores)).sum()
