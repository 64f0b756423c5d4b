"""Fills a `StepRecord`: measures the constraints, and reads all the step's numbers at once.

`pack` joins the numbers into one vector on the device, in this order: each constraint's vector, the
losses, the gradient statistics, the learning rate if that is a tensor, and each check's flag.
"""

import math
from collections.abc import Sequence
from operator import attrgetter, mul

import numpy as np
import torch
from torch import Tensor

from torchcsa._common import Array
from torchcsa.constraints.constraint import Constraint
from torchcsa.estimators.kinds import Estimators, estimator_class
from torchcsa.switching.record import StepRecord

_device_of = attrgetter("device")


def measure(
    record: StepRecord,
    estimators: Estimators,
    named: dict[str, Constraint],
    without_gradient: dict[str, Constraint],
) -> None:
    """Add one batch's constraints to `record`. Raises if one does not fit the earlier batches.

    `estimators` does not change: a new name's estimator stays in the record until `add_up`.
    """
    for name, constraint in (named | without_gradient).items():
        if not (constraint._differentiable.requires_grad or name in without_gradient):
            raise ValueError(
                f"Constraint {name!r} has no gradient path to the parameters. If it is a hard "
                "0/1 quantity, pass Constraint(value, surrogate=...) with a differentiable "
                "surrogate; otherwise remove the .detach(), .item() or no_grad behind it."
            )
        kind = estimator_class(type(constraint), constraint.size is not None)  # type: ignore[arg-type]
        signature, estimator = kind.describe(constraint), estimators.get(name)
        if estimator is None or estimator.signature != signature:
            if estimator is not None and not estimator.may_be_replaced_by(signature):
                estimator.require_signature(name, signature)
            estimator = kind.for_constraint(constraint)
            estimator.renumbered = estimator.has_changed = name in estimators
        record.checks += constraint._checks
        vector, layout = estimator.measure(constraint, record.checks)
        record.measured.append((name, estimator, vector, layout))


def pack(record: StepRecord, gradient_statistics: Sequence[Tensor]) -> Tensor:
    """All the step's numbers as one vector on the device, in float32 or wider."""
    scalars, vectors = [*record.losses, *gradient_statistics], []
    if isinstance(record.lr, Tensor):
        scalars.append(record.lr)
    for _, _, vector, _ in record.measured:
        if isinstance(vector, Tensor):
            vectors.append(vector)
    device = (scalars or vectors)[-1].device if scalars or vectors else torch.device("cpu")
    for check in record.checks:
        scalars.append(check.flag)
    if len(set(map(_device_of, scalars + vectors))) > 1:
        scalars, vectors = ([each.to(device) for each in part] for part in (scalars, vectors))
    packed = torch.stack(scalars) if scalars else torch.zeros(0, device=device)
    packed = torch.cat([*vectors, packed]) if vectors else packed
    return packed if packed.dtype.itemsize >= 4 else packed.float()


def unpack(record: StepRecord, numbers: Array) -> None:
    """Put the host's copy of the packed vector into `record`. A failed check raises."""
    numbers, start = numbers.astype(np.float64), 0
    for place, (name, estimator, vector, layout) in enumerate(record.measured):
        if isinstance(vector, Tensor):
            end = start + vector.shape[0]
            vector, start = numbers[start:end], end
            record.measured[place] = name, estimator, vector, layout
        record.square_sum += float(np.vdot(vector, vector))
    scalars = numbers[start:].tolist()
    record.square_sum += sum(map(mul, scalars, scalars))
    if checks := record.checks:
        scalars, flags, record.checks = scalars[: -len(checks)], scalars[-len(checks) :], []
        for check, flag in zip(checks, flags, strict=True):
            if flag:
                check.act()
    if isinstance(record.lr, Tensor):
        record.lr = scalars.pop()
    if record.plan.probed is not None:
        record.change_to_average, record.l1_norm = scalars.pop(), scalars.pop()
    losses, record.tensor_norms = len(record.losses), scalars[len(record.losses) :]
    record.objective = sum(scalars[:losses]) / losses if losses else None
    record.gradient_norm = math.hypot(*record.tensor_norms)


def add_up(record: StepRecord, estimators: Estimators) -> None:
    """Move the vectors in `record.measured` into `record.totals`, adding up those of one name.

    New names, groups and limits are entered into `estimators` first.
    """
    for name, theirs, _, layout in record.measured:
        ours = estimators.get(name)
        if ours is not theirs:
            if ours is None or ours.may_be_replaced_by(theirs.signature):
                estimators[name], ours, record.needs_update = theirs, theirs, True
            elif ours.signature != theirs.signature:
                raise ValueError(
                    f"Constraint {name!r} is {ours.signature} in one batch and {theirs.signature} "
                    "in another. Give it the same shape in every micro-batch and on every rank."
                )
        if ours.is_new_layout(layout):
            ours.adopt_layout(layout)
            record.needs_update = True
        record.needs_update |= ours.has_changed
    for name, _, vector, layout in record.measured:
        totals, earlier = estimators[name].totals(vector, layout), record.totals.get(name)
        record.totals[name] = (
            (totals, 1) if earlier is None else (earlier[0] + totals, earlier[1] + 1)
        )
    record.measured = []
