"""Takes several gradients in one pass over the rows, within a fixed budget of memory."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from torchcsa._common import as_real
from torchcsa._distributed import VisitInBackward, sum_over_ranks
from torchcsa.repair.evaluation import Batch
from torchcsa.repair.measurement import Visit
from torchcsa.repair.point import Point, Vector, added, sketch

# Takes a batch and its number, and returns the batch's share of a sum; None if it has no share.
Term = Callable[[Batch, int], Tensor | None]


def sum_of(terms: Sequence[tuple[float, Term]], batch: Batch, number: int) -> Tensor | None:
    """Σ factor·term on one batch; None if the batch has no share in any of the terms."""
    parts = [factor * own for factor, term in terms if (own := term(batch, number)) is not None]
    return sum(parts[1:], parts[0]) if parts else None


def gradients_of(
    terms: Sequence[Term], run: Callable[[Visit], Any], point: Point, group: Any, keeps: bool = True
) -> list[Vector]:
    """The gradient of each term, summed over the batches and the ranks.

    Each batch takes one forward pass, and one backward pass for each term.

    Args:
        run: Makes the pass, and calls its argument on each batch.
        keeps: If false, each result is only the gradient's `sketch`, as a vector of one tensor.
    """
    totals: list[Vector] = [[] for _ in terms]
    ranks = 1 if group is None else dist.get_world_size(group)
    # A single gradient can accumulate in `.grad`, which saves a copy of the parameters.
    stays_in_grad = keeps and len(terms) == 1

    def take() -> Vector:
        gradient = point.take_gradient()
        if keeps:
            return gradient
        point.project_gradient(gradient)
        return [torch.from_numpy(sketch(gradient))]

    def visit(batch: Batch, number: int) -> None:
        outputs = [item._differentiable for item in batch.named.values()]
        outputs += [] if batch.loss is None else [batch.loss]
        for place, term in enumerate(terms):
            if (result := term(batch, number)) is None and group is None:
                continue
            # FSDP2 waits for every rank's gradient, and averages them.
            result = outputs[0].new_zeros(()) if result is None else result * ranks
            VisitInBackward.apply(result, *outputs).backward(retain_graph=place + 1 < len(terms))
            if not stays_in_grad:
                with torch.no_grad():
                    totals[place] = added(totals[place], take())

    run(visit)
    totals = [total or take() for total in totals]
    for total in totals if group is not None else ():
        for part in total:
            if keeps:
                dist.all_reduce(as_real(part), group=group)
            else:
                part.copy_(torch.from_numpy(sum_over_ranks(part.numpy(), group)))
            part /= ranks
    return totals
