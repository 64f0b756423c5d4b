"""Measuring the gradients that `step` finds, and evening them out between branches."""

import math
from collections.abc import Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from torchcsa._common import widen
from torchcsa.optim.distributed import local, shard_count


def gradient_norms(gradients: list[Tensor], group: Any, sharded: bool) -> Sequence[Tensor]:
    """Numbers whose squares, added up over the ranks of `group`, give the squared norm."""
    parts = [local(gradient) for gradient in gradients] if sharded else gradients
    parts = [widen(part.coalesce().values() if part.is_sparse else part) for part in parts]
    norms = torch._foreach_norm(parts)
    if group is not None:
        ranks = dist.get_world_size(group)
        norms = torch._foreach_mul(norms, [math.sqrt(shard_count(g) / ranks) for g in gradients])
    return norms


class BranchGaps:
    """Makes one process and DDP treat a parameter that a branch leaves unused alike.

    One process gives it no gradient and DDP gives it zeros; Adam skips the first but applies
    momentum on the second. Here a parameter joins at its first real gradient, and from then on
    a missing gradient counts as zero. A run with no constraint step is left as it is.
    """

    def __init__(self) -> None:
        self.joined: set[int] = set()

    def even_out(self, params: list[Tensor], first: int, fill: bool, reduced: bool) -> None:
        """`first` is the index of `params[0]` among all the optimizer's parameters."""
        for index, param in enumerate(params, first):
            gradient = param.grad
            if index in self.joined:
                if gradient is None and fill and param.requires_grad:
                    param.grad = torch.zeros_like(param)
            elif gradient is not None and not gradient.is_sparse:
                if reduced and not gradient.any():
                    param.grad = None
                else:
                    self.joined.add(index)

    def renumber(self, before: list[Tensor], after: list[Tensor]) -> None:
        joined = {before[index] for index in self.joined}
        self.joined = {index for index, param in enumerate(after) if param in joined}
