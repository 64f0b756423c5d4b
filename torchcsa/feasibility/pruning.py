"""Recognises pruned weights by their exact zeros, so that a repair can keep those zeros."""

import warnings
from typing import Any

from torch import Tensor

from torchcsa._distributed import whole
from torchcsa.errors import NoFeasibleIterateError
from torchcsa.feasibility.measurement import Measurement
from torchcsa.feasibility.objective import Objective
from torchcsa.feasibility.repair import repair

# Training practically never produces exact zeros, so this fraction of them is deliberate.
LEAST_SPARSITY = 0.1


def pruned_zeros(params: list[Tensor]) -> dict[Tensor, Tensor]:
    """For each pruned parameter, a bool mask of its zeros.

    Vectors and tensors of nothing but zeros do not count as pruned, since biases and adapters
    commonly start at zero.
    """
    masks = {}
    for param in params:
        if param.requires_grad and param.dim() > 1:
            zeros = whole(param) == 0
            if LEAST_SPARSITY * zeros.numel() <= zeros.count_nonzero() < zeros.numel():
                masks[param] = zeros
    return masks


def repair_keeping_zeros(
    data: Measurement,
    groups: list[dict[str, Any]],
    params: list[Tensor],
    output: dict[Tensor, Tensor],
    objective: Objective | None,
    masks: dict[Tensor, Tensor] | None = None,
) -> bool:
    """`repair`, which keeps the zeros of pruned parameters if it can, and always those of `masks`.

    The zeros of a parameter with a domain do not count, since a projection also makes zeros.
    """
    free = [param for group in groups if group.get("domain") is None for param in group["params"]]
    masks = masks or {}
    if zeros := pruned_zeros([param for param in free if param not in masks]):
        try:
            return repair(data, groups, params, output, objective, zeros | masks)
        except NoFeasibleIterateError:
            # The zeros may only be an initialisation, as in an identity matrix.
            data.surrogate = None
    has_moved = repair(data, groups, params, output, objective, masks)
    if zeros:
        warnings.warn(
            "The model looks pruned, but make_feasible found no feasible weights that keep its "
            "zeros, so it changed them. To forbid that, apply the mask with torch.nn.utils.prune.",
            stacklevel=3,
        )
    return has_moved
