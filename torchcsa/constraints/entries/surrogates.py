"""Smooth stand-ins for the step 1[score > 0].

Each is for pushing the step down. Pushing it up lowers the same function of −score.
"""

from collections.abc import Callable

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


def narrow_step(scores: Tensor) -> Tensor:
    """For errors and chances, where `log_loss` would often repeat the objective.

    It rises within a fraction of a unit, and holds on to the rows that still have to cross.
    """
    counted = scores.relu()
    rise = (8 * (scores - counted)).sigmoid() + (2 * counted).atan()
    return rise + 0.1 * counted.asinh() + _TAIL * scores.asinh()


def signed_sum(surrogate: Surrogate, factors: Tensor, scores: Tensor) -> Tensor:
    """Stands in for Σ factors·1[scores > 0], up to a constant."""
    if surrogate is wide_step:
        # It is odd about its middle, so both sides have the same slope.
        return (factors * wide_step(scores)).sum()
    return (factors.abs() * surrogate(factors.sign() * scores)).sum()
