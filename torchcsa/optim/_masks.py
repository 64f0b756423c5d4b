"""Infers the masks and clamps that a user's loop applies, so that the solution can obey them too.

Both functions take the result of `EditDetector.edits`, with the iterate in the parameters. They
leave sharded parameters out, since the ranks' samples might disagree about those.
"""

import math

import torch
from torch import Tensor

from torchcsa._common import Array
from torchcsa._distributed import is_sharded
from torchcsa.domains.box import Box

Edits = dict[Tensor, tuple[Array, Array]]


def masks(edits: Edits, average: dict[Tensor, Tensor]) -> dict[Tensor, Tensor]:
    """For each parameter in which an edit set a weight to zero, a bool mask of all its zeros.

    The zeros of `average` count too: a loop that masks before each forward pass leaves its last
    iterate unmasked.
    """
    found = {}
    for param, (_, after) in edits.items():
        if not (after.all() or is_sharded(param)):
            zeros = (param == 0) | (average.get(param, param) == 0).to(param.device)
            if not zeros.all():
                found[param] = zeros
    return found


@torch.no_grad()
def clamps(edits: Edits, written: list[Tensor]) -> dict[Tensor, Box]:
    """For each parameter that seems to be clamped, its bounds.

    A clamp moves every weight that it changes to its tensor's largest or smallest value. The
    largest bound that shows in this way is also assumed for the opposite side, and for the other
    parameters in `written`, wherever the weights obey it.
    """
    bounds, magnitudes = {}, {}
    for param in [*edits, *written] if edits else ():
        if param.is_complex() or is_sharded(param) or not param.numel():
            continue
        least, most = map(float, param.aminmax())
        bounds[param], magnitudes[param] = (-math.inf, math.inf), max(-least, most)
        if param in edits:
            before, after = edits[param]
            # A zero between the extremes is a mask's work.
            is_masked = (after == 0) & (least < 0 < most)
            before, after = before[~is_masked], after[~is_masked]
            raised, lowered = after[after > before], after[after < before]
            if (raised <= least).all() and (lowered >= most).all():
                bounds[param] = raised.max(initial=-math.inf), lowered.min(initial=math.inf)
    largest = max((abs(b) for pair in bounds.values() for b in pair if math.isfinite(b)), default=0)
    boxes = {}
    for param, (low, high) in bounds.items():
        if 0 < largest >= magnitudes[param]:
            low, high = max(low, -largest), min(high, largest)
        if math.isfinite(low) or math.isfinite(high):
            boxes[param] = Box(float(low), float(high))
    return boxes
