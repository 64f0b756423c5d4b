"""Evening out the gradients between branches that use different parameters."""

from typing import Any

import torch
from torch import Tensor

from torchcsa._state import Stateful


class UnusedParameters(Stateful):
    """Makes one process and DDP treat a parameter that a branch leaves unused alike.

    One process gives it no gradient and DDP gives it zeros; Adam skips the first but applies
    momentum on the second. Here a parameter joins at its first real gradient, and from then on
    a missing gradient counts as zero. A run with no constraint step is left as it is.
    """

    SCHEMA = {"joined": list, "constraints_reach": bool}
    RENAMED = {"joined": "_sorted"}

    def __init__(self) -> None:
        self.joined: set[int] = set()
        self.constraints_reach = False

    @property
    def _sorted(self) -> list[int]:
        return sorted(self.joined)

    @_sorted.setter
    def _sorted(self, indices: list[int]) -> None:
        self.joined = set(indices)

    def even_out(self, params: list[Tensor], first: int, roots: list[Any] | None) -> None:
        """`first` is the index of `params[0]` among all the optimizer's parameters.

        Under DDP, `roots` are the graphs of what the step followed. They tell a true gradient of
        zero, such as LoRA's first, from the zeros that DDP fills in.
        """
        reached = None
        for index, param in enumerate(params, first):
            gradient = param.grad
            if index in self.joined:
                if gradient is None and self.constraints_reach and param.requires_grad:
                    param.grad = torch.zeros_like(param)
            elif gradient is not None and not gradient.is_sparse:
                if roots is not None and not gradient.any():
                    reached = _leaves(roots) if reached is None else reached
                    if param not in reached:
                        param.grad = None
                        continue
                self.joined.add(index)

    def renumber(self, before: list[Tensor], after: list[Tensor]) -> None:
        joined = {before[index] for index in self.joined}
        self.joined = {index for index, param in enumerate(after) if param in joined}


def _leaves(roots: list[Any]) -> set[Tensor]:
    seen, waiting = set(), list(roots)
    while waiting:
        node = waiting.pop()
        if node is not None and node not in seen:
            seen.add(node)
            waiting += [following for following, _ in node.next_functions]
    return {node.variable for node in seen if hasattr(node, "variable")}
