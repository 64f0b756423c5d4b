"""Surrogates: smooth functions whose gradients replace that of the step function 1[score > 0].

To lower a rate, training minimises the surrogate of the scores. To raise a rate, it minimises the
surrogate of the negated scores.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

Surrogate = Callable[[Tensor], Tensor]
# The weight of an asinh term, whose slope decays only as 1/|score|. It gives a gradient even to a
# model whose sigmoids are saturated.
TAIL_SLOPE = 0.005


def log_loss(scores: Tensor) -> Tensor:
    """softplus(z), the default for a floor or a cap.

    Added to cross-entropy, it reweights the classes. Every row then contributes to the gradient,
    and not only the rows next to the decision boundary, which a model would overfit.
    """
    return F.softplus(scores)


def wide_step(scores: Tensor) -> Tensor:
    """A sigmoid, the default for gaps and bands.

    `log_loss` applied in both directions would mostly shrink the scores.
    """
    return torch.add(scores.sigmoid(), scores.asinh(), alpha=TAIL_SLOPE)


def sharpened(factor: float) -> Surrogate:
    """`wide_step` of factor·z. Its gradient is closer to the true rate's, but noisier."""
    return lambda scores: wide_step(factor * scores)


sharp_step = sharpened(5.0)
# These have the same slope at a score and at its negative.
SYMMETRIC = (wide_step, sharp_step)


def sharp_ramp(scores: Tensor) -> Tensor:
    """A steep sigmoid plus a smooth hinge, the default for a floor or a cap beside other limits.

    The gradient of `log_loss` is nearly parallel to that of a mean prediction or a group's loss, so
    their multipliers would grow without either limit being met. The sigmoid moves only the rows at
    the boundary, which hardly affects such limits, and the hinge brings more rows to the boundary.
    """
    return torch.add(sharp_step(scores), F.softplus(scores, beta=4), alpha=0.5)


def stepped_log_loss(scores: Tensor) -> Tensor:
    """A sigmoid plus softplus, the default for floors on the recall of exclusive classes.

    Under `log_loss` alone, the multipliers of classes that compete for the same rows keep growing.
    """
    return torch.add(wide_step(3 * scores), log_loss(scores), alpha=0.5)


def narrow_step(scores: Tensor) -> Tensor:
    """A steep step with a slowly rising tail, the default for error rates.

    There `log_loss` would often equal the objective. The tail keeps a gradient on the rows that
    are still on the wrong side of the boundary.
    """
    counted = scores.relu()
    rise = (8 * (scores - counted)).sigmoid() + (2 * counted).atan()
    return rise + 0.1 * counted.asinh() + TAIL_SLOPE * scores.asinh()


def soft_ramp(scores: Tensor) -> Tensor:
    """A sigmoid plus a smooth hinge, the default for chance constraints.

    Rows well inside the boundary have a gradient too. Under a steep step only the rare rows at the
    boundary would, and those spikes inflate Adam's second moment.
    """
    return torch.add(wide_step(2 * scores), F.softplus(scores, beta=2), alpha=0.25)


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
    """The surrogate of Σ factors·1[scores > 0], up to a constant."""
    if surrogate in SYMMETRIC:
        return (factors * surrogate(scores)).sum()
    return (factors.abs() * surrogate(factors.sign() * scores)).sum()
