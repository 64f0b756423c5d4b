"""BatchNorm statistics for the solution."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import nn
from torch.optim.swa_utils import update_bn


@contextmanager
def fresh_batchnorm(model: nn.Module, batches: Iterable[Any]) -> Iterator[None]:
    """Recompute BatchNorm's statistics for the present weights, for the length of a block.

    The running statistics belong to the training iterate, not to the average. Use it as
    `with opt.solution(), fresh_batchnorm(model, loader):`. The model is in eval mode inside the
    block, and gets its buffers and mode back afterwards.

    Args:
        model: Called with each batch.
        batches: Input tensors, or tuples whose first item is the input.
    """
    # Private to torch, so a rename must not break `import torchcsa`.
    from torch.nn.modules.batchnorm import _BatchNorm

    modes = {module: module.training for module in model.modules()}
    momenta = {module: module.momentum for module in modes if isinstance(module, _BatchNorm)}
    saved = [(buffer, buffer.clone()) for module in momenta for buffer in module.buffers()]
    try:
        if saved:
            update_bn(batches, model, saved[0][0].device)
            if not any(module.num_batches_tracked for module in momenta):
                raise ValueError("batches is empty. Pass a list or a loader, not a used iterator.")
        model.eval()
        yield
    finally:
        with torch.no_grad():
            for buffer, value in saved:
                buffer.copy_(value)
        for module, momentum in momenta.items():
            module.momentum = momentum
        for layer, mode in modes.items():
            layer.training = mode
