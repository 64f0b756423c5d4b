"""Decides what happens to a parameter that gets no gradient on a step.

A step that skips the objective, or some constraints, stands for a step on the sum of them all. So a
parameter that a skipped term uses gets a gradient of zero, as it does under DDP, and Adam goes on
applying its momentum. A parameter that no term uses keeps a gradient of None, and the optimizer
leaves that parameter alone, as in `torch.optim`.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchcsa.control.strategy import StepRecord


class UnusedParameters:
    """Fills in the zero gradients. Parameters are known by their index among the optimizer's.

    The autograd graph of a skipped term shows which parameters the term uses. There is no such
    graph for a function that was not called, nor one that all ranks share, so then the earlier
    steps decide.

    Attributes:
        active: The parameters that have had a gradient, and have been in use ever since.
        of_objective: Those of them that had a gradient on the latest step on the objective alone.
        had_constraint_step: Whether any step has followed the constraints.
    """

    def __init__(
        self,
        active: Sequence[int] = (),
        of_objective: Sequence[int] = (),
        had_constraint_step: bool = False,
    ) -> None:
        self.active, self.of_objective = set(active), set(of_objective)
        self.had_constraint_step = had_constraint_step

    def fill_gradients(
        self, params: list[Tensor], first: int, record: StepRecord, has_ddp_zeros: bool
    ) -> None:
        """Set the missing gradients of `params`, whose first has the index `first`.

        With `has_ddp_zeros`, a parameter that is not active loses the zeros that DDP gave it. A
        true gradient of zero, such as LoRA's first, stays.
        """
        self.had_constraint_step |= bool(record.plan.weights)
        is_objective_alone, reached = not record.plan.weights, None
        for index, param in enumerate(params, first):
            gradient = param.grad
            if gradient is None:
                if index in self.active and self._is_used_by_a_skipped_term(index, param, record):
                    param.grad = torch.zeros_like(param)
                else:
                    self.active.discard(index)
                if is_objective_alone or index not in self.active:
                    self.of_objective.discard(index)
            elif not gradient.is_sparse:
                if has_ddp_zeros and index not in self.active and not gradient.any():
                    reached = _leaves(record.graphs) if reached is None else reached
                    if param not in reached:
                        param.grad = None
                        continue
                self.active.add(index)
                if is_objective_alone:
                    self.of_objective.add(index)
        record.skipped = ()

    def release_graphs(self, params: list[Tensor], record: StepRecord) -> None:
        """Between micro-batches, free the graphs of the terms that an earlier batch skipped."""
        if any(params[index].grad is None for index in self.active):
            _search_skipped(record)
        record.skipped = ()

    def renumber(self, before: list[Tensor], after: list[Tensor]) -> None:
        """Follow a change of the optimizer's list of parameters."""
        position = {param: index for index, param in enumerate(after)}
        self.active = {position[before[index]] for index in self.active}
        self.of_objective = {position[before[index]] for index in self.of_objective}

    def state(self) -> dict[str, Any]:
        """The constructor's arguments."""
        return {
            "active": sorted(self.active),
            "of_objective": sorted(self.of_objective),
            "had_constraint_step": self.had_constraint_step,
        }

    def _is_used_by_a_skipped_term(self, index: int, param: Tensor, record: StepRecord) -> bool:
        if not (param.requires_grad and self.had_constraint_step):
            return False
        plan, has_ranks = record.plan, bool(record.graphs)
        lacks_objective_graph = not plan.objective and (has_ranks or not record.losses)
        lacks_constraint_graphs = not plan.weights and (has_ranks or record.has_functions)
        # A parameter that the objective has just stopped using has been dropped by the loop.
        if lacks_objective_graph if index in self.of_objective else lacks_constraint_graphs:
            return True
        return param in _search_skipped(record)


def _search_skipped(record: StepRecord) -> frozenset[Tensor]:
    """All the parameters that the record's skipped terms use. Each graph is searched only once."""
    if skipped := record.skipped:
        leaves = [term for term in skipped if term.is_leaf]
        record.skipped_uses |= _leaves([term.grad_fn for term in skipped]).union(leaves)
        record.skipped = ()
    return record.skipped_uses


def _leaves(graphs: Sequence[Any]) -> set[Tensor]:
    """The parameters that a backward pass from these nodes reaches."""
    return {node.variable for node in nodes(graphs) if hasattr(node, "variable")}


def nodes(graphs: Sequence[Any]) -> set[Any]:
    """The autograd nodes that a backward pass from these nodes reaches."""
    seen, waiting = set(), list(graphs)
    while waiting:
        node = waiting.pop()
        if node is not None and node not in seen:
            seen.add(node)
            waiting += [following for following, _ in node.next_functions]
    return seen
