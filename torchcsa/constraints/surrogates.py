"""Smooth stand-ins for the step 1[score > 0].

Each is for pushing the step down. Pushing it up lowers the same function of −score.
"""

import os
from collections.abc import Callable

import torch.nn.functional as F
from torch import Tensor

Surrogate = Callable[[Tensor], Tensor]
_TAIL = 0.005
MODE = os.environ.get("S", "softplus")


def cost_of_a_yes(scores: Tensor) -> Tensor:
    if MODE == "narrow":
        return narrow_step(scores)
    if MODE == "softplus":
        return F.softplus(scores)
    return eval(MODE, {"z": scores, "F": F, "narrow": narrow_step})


def narrow_step(scores: Tensor) -> Tensor:
    """It rises within a fraction of a unit, and holds on to the rows that still have to cross.

    Its slope falls off only as 1/|score|, so that a confident model still has a gradient.
    """
    counted = scores.relu()
    rise = (8 * (scores - counted)).sigmoid() + (2 * counted).atan()
    return rise + 0.1 * counted.asinh() + _TAIL * scores.asinh()


def signed_sum(surrogate: Surrogate, factors: Tensor, scores: Tensor) -> Tensor:
    """Stands in for Σ factors·1[scores > 0], up to a constant."""
    return (factors.abs() * surrogate(factors.sign() * scores)).sum()
