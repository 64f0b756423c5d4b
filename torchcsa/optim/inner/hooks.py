"""Calling `step` without torch's wrapper while that wrapper has nothing to do.

It runs the step hooks and labels the step for the profiler. Paying for it twice, outside and
inside, would add a tenth to a small model's step.
"""

import sys

import torch
from torch.optim import Optimizer


def is_watched(optimizer: Optimizer) -> bool:
    """These names are private to torch. If one goes, every step takes the public, slower path."""
    try:
        module = sys.modules[Optimizer.__module__]
        return bool(
            optimizer._optimizer_step_pre_hooks
            or optimizer._optimizer_step_post_hooks
            or module._global_optimizer_pre_hooks
            or module._global_optimizer_post_hooks
            or torch.autograd._profiler_enabled()
        )
    except AttributeError:
        return True


def plain_step(optimizer: Optimizer) -> None:
    step = type(optimizer).step
    # A scheduler on the inner optimizer patches `step` on the instance.
    if (
        getattr(step, "hooked", False)
        and "step" not in vars(optimizer)
        and not is_watched(optimizer)
    ):
        step.__wrapped__(optimizer)  # type: ignore[attr-defined]
    else:
        optimizer.step()
