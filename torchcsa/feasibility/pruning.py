"""Recognises pruned weights by their exact zeros, so that a repair can keep those zeros."""

from torch import Tensor

from torchcsa._distributed import whole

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
