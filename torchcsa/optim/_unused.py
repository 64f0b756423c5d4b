"""Gives a parameter that only some steps use the same treatment with and without DDP."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor


class UnusedParameters:
    """Fills in the gradients of parameters that the objective uses and a constraint does not.

    One process gives such a parameter no gradient, and DDP gives it zeros. Adam skips the first
    kind, but applies its momentum to the second. Here a parameter becomes *active* at its first
    real gradient, and from then on a missing gradient counts as zero. A run that has had no
    constraint step is left as it is.

    Attributes:
        active: The indices of the active parameters, among all those of the optimizer.
    """

    def __init__(self, active: Sequence[int] = (), had_constraint_step: bool = False) -> None:
        self.active, self.had_constraint_step = set(active), had_constraint_step

    def fill_gradients(
        self, params: list[Tensor], first: int, has_constraints: bool, graphs: Sequence[Any] | None
    ) -> None:
        """`first` is the index of `params[0]`, and `has_constraints` describes the step.

        Under DDP, `graphs` are the autograd graphs of what the step followed. They tell a true
        gradient of zero, such as LoRA's first, from the zeros that DDP fills in.
        """
        self.had_constraint_step |= has_constraints
        reached = None
        for index, param in enumerate(params, first):
            gradient = param.grad
            if index in self.active:
                if gradient is None and self.had_constraint_step and param.requires_grad:
                    param.grad = torch.zeros_like(param)
            elif gradient is not None and not gradient.is_sparse:
                if graphs and not gradient.any():
                    reached = _leaves(graphs) if reached is None else reached
                    if param not in reached:
                        param.grad = None
                        continue
                self.active.add(index)

    def renumber(self, before: list[Tensor], after: list[Tensor]) -> None:
        """Follow a change of the optimizer's list of parameters."""
        active = {before[index] for index in self.active}
        self.active = {index for index, param in enumerate(after) if param in active}

    def state(self) -> dict[str, Any]:
        """The constructor's arguments."""
        return {"active": sorted(self.active), "had_constraint_step": self.had_constraint_step}


def _leaves(graphs: Sequence[Any]) -> set[Tensor]:
    """The parameters that a backward pass from these nodes reaches."""
    seen, waiting = set(), list(graphs)
    while waiting:
        node = waiting.pop()
        if node is not None and node not in seen:
            seen.add(node)
            waiting += [following for following, _ in node.next_functions]
    return {node.variable for node in seen if hasattr(node, "variable")}
