"""What a step does in addition when several ranks of `torch.distributed` hold different rows."""

import math
from typing import Any

import numpy as np
import torch.distributed as dist
from torch import Tensor

from torchcsa._common import Array
from torchcsa._distributed import VisitInBackward, any_sharded, gather, sum_over_ranks
from torchcsa.constraints.constraint import Constraint
from torchcsa.control.estimators import Estimators
from torchcsa.control.strategy import StepRecord
from torchcsa.optim import _measuring
from torchcsa.optim._inner import params_of
from torchcsa.optim._run import Run
from torchcsa.optim._unused import nodes

# The norms of gradients that DDP has averaged have a far smaller relative variance than this.
MAX_NORM_VARIANCE = 1e-6


def reaching_all_parameters(
    run: Run, record: StepRecord, result: Tensor, loss: Tensor | None, named: dict[str, Constraint]
) -> Tensor:
    """`result`, with a backward pass that also visits every parameter that DDP is waiting for."""
    record.graphs = [result.grad_fn]
    others = [constraint._differentiable for constraint in named.values()]
    # A forward pass that was skipped has no graph, so its parameters are visited directly.
    if record.has_functions and not any_sharded(params := params_of(run.inner)):
        if run.ddp_finds_unused is None:
            run.ddp_finds_unused = _ddp_finds_unused(result)
        if not run.ddp_finds_unused:
            others += [param for param in params if param.requires_grad]
    return VisitInBackward.apply(result, loss, *others)


def _ddp_finds_unused(result: Tensor) -> bool:
    """Whether `result` went through a DDP wrapper that itself marks the unused parameters as ready.

    Such a wrapper leaves a node in the autograd graph that refers to the wrapper.
    """
    wrappers = (
        node.ddp_weakref() for node in nodes([result.grad_fn]) if hasattr(node, "ddp_weakref")
    )
    return any(wrapper.find_unused_parameters for wrapper in wrappers)


def add_up(record: StepRecord, estimators: Estimators, group: Any) -> None:
    """`_measuring.add_up` over the ranks of `group`, which leaves every rank the same record."""
    if group is None:
        return _measuring.add_up(record, estimators)
    losses, norm, needs_update = len(record.losses), record.gradient_norm, record.needs_update
    sums = [
        record.batches,
        losses,
        losses * (record.objective or 0.0),
        record.square_sum,
        norm * norm,
    ]
    sums += [*record.row_sums, record.got_a_function]
    means = [norm, record.l1_norm, record.change_to_average, record.unclipped_norm]
    means += record.tensor_norms if record.plan.is_probe else []
    scalars = _exchange(record, estimators, np.array(sums + means), group)

    sums = scalars[: len(sums)].tolist()
    record.batches, losses, loss_sum, record.square_sum, norm_squares = sums[:5]
    record.row_sums, record.got_a_function, record.group = (sums[5], sums[6]), sums[7] > 0, group
    ranks = dist.get_world_size(group)
    means = (scalars[len(sums) :] / ranks).tolist()
    record.gradient_norm, record.l1_norm, record.change_to_average = means[:3]
    record.unclipped_norm, record.tensor_norms = means[3], means[4:]
    record.objective = loss_sum / losses if losses else None
    # Only a change that every rank knows of may trigger an update, or the ranks would drift apart.
    record.needs_update = needs_update or any(estimators[n].has_changed for n in record.totals)

    variance = norm_squares - ranks * record.gradient_norm * record.gradient_norm
    is_finite = math.isfinite(record.square_sum)
    if record.has_functions and is_finite and variance > MAX_NORM_VARIANCE * norm_squares:
        raise ValueError(
            "The ranks' gradients differ, so DDP did not see this step's forward pass. Call "
            "the DDP wrapper, and not its module, in the functions that you pass to select."
        )


def _exchange(record: StepRecord, estimators: Estimators, scalars: Array, group: Any) -> Array:
    """Set `record.totals` to the sums over the ranks, and return the sum of `scalars`.

    That usually takes one all-reduce. If any rank has a new name, group or limit, or indexed rows,
    the ranks have no common layout, and gather each other's measurements instead.
    """
    measured = record.measured
    if estimators:
        has_news = any(
            name not in estimators or estimators[name].is_new_layout(layout)
            for name, _, _, layout in measured
        )
        if not has_news:
            _measuring.add_up(record, estimators)
        widths = {name: each.width for name, each in estimators.items() if not each.is_indexed}
        parts = [np.append(*record.totals.get(n, (np.zeros(w), 0))) for n, w in widths.items()]
        total = sum_over_ranks(np.concatenate([[has_news], scalars, *parts]), group)
        if not total[0]:
            ends = np.cumsum([len(scalars), *map(len, parts)])
            scalars, *parts = np.split(total[1:], ends[:-1])
            pairs = zip(widths, parts, strict=True)
            record.totals = {name: (part[:-1], float(part[-1])) for name, part in pairs if part[-1]}
            return scalars
    from_ranks = gather([(scalars, measured)], group)
    record.measured, record.totals = [item for _, items in from_ranks for item in items], {}
    _measuring.add_up(record, estimators)
    return np.sum([own for own, _ in from_ranks], axis=0)
