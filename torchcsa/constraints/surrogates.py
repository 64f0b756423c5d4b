"""Smooth stand-ins for the step 1[score > 0].

They rise within a fraction of a logit. A plain sigmoid is wider: it also drags rows far from the
boundary, which costs loss and does not change the hard rate. Their slopes fall off only as
1/|score|, so that a confident model still has a gradient.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchcsa.constraints.forms import Limits

_TAIL = 0.005


def smooth_step(scores: Tensor) -> Tensor:
    """For a rate that may be pushed either way."""
    return torch.add(0.5 + _TAIL * scores.asinh(), (4 * scores).atan(), alpha=1 / math.pi)


def step_to_lower(scores: Tensor) -> Tensor:
    """For a rate that is only pushed down: it holds on to the rows that still have to cross."""
    counted = scores.relu()
    rise = (8 * (scores - counted)).sigmoid() + (2 * counted).atan()
    return rise + 0.1 * counted.asinh() + _TAIL * scores.asinh()


def step_to_raise(scores: Tensor) -> Tensor:
    return 1 - step_to_lower(-scores)


def step_for(limits: Limits) -> Callable[[Tensor], Tensor]:
    return {"cap": step_to_lower, "floor": step_to_raise, "band": smooth_step}[limits.kind]
