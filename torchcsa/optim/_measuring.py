"""Fills a `StepRecord`: measures the constraints, and reads all the step's numbers at once.

Each constraint has an *estimator*, which reduces a batch to a short vector. The vector's *layout*
is what the estimator needs to interpret it, such as the order of the groups. A *check* is a test of
the user's input whose result, a flag, is still on the device.

`pack` joins the numbers into one vector on the device, in this order: each constraint's vector, a
flag for each parameter that the user may have written, the losses, each gradient's norm, two more
statistics on a step that probes a constraint, the learning rate if that is a tensor, the norm
before clipping if that was measured, and each check's flag.
"""

import math
from collections.abc import Sequence
from operator import attrgetter, mul

import numpy as np
import torch
from torch import Tensor

from torchcsa._common import Array
from torchcsa.constraints.constraint import Constraint
from torchcsa.control.estimators import Estimators, estimator_class
from torchcsa.control.strategy import StepRecord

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
        # A signature describes what must stay the same between steps, such as the shape.
        signature, estimator = kind.describe(constraint), estimators.get(name)
        if estimator is None or estimator.signature != signature:
            if estimator is not None and not estimator.may_be_replaced_by(signature):
                estimator.require_signature(name, signature)
            estimator = kind.for_constraint(constraint)
            # If this replaces an estimator, the old one's entries and history no longer apply.
            estimator.renumbered = estimator.has_changed = name in estimators
        record.checks += constraint._checks
        vector, layout = estimator.measure(constraint, record.checks)
        record.measured.append((name, estimator, vector, layout))


def pack(record: StepRecord, gradient_statistics: Sequence[Tensor]) -> Tensor:
    """All the step's numbers as one vector on the device, in float32 or wider."""
    scalars, vectors = [*record.losses, *gradient_statistics], []
    if isinstance(record.lr, Tensor):
        scalars.append(record.lr)
    if isinstance(record.unclipped_norm, Tensor):
        scalars.append(record.unclipped_norm)
    for _, _, vector, _ in record.measured:
        if isinstance(vector, Tensor):
            vectors.append(vector)
    if record.changes is not None:
        vectors.append(record.changes)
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
    if record.changes is not None:
        count = len(record.changes)
        record.changes, scalars = scalars[:count], scalars[count:]
    # The sum of all the squares is not finite if any number is not, and the step is then skipped.
    record.square_sum += sum(map(mul, scalars, scalars))
    if checks := record.checks:
        scalars, flags, record.checks = scalars[: -len(checks)], scalars[-len(checks) :], []
        for check, flag in zip(checks, flags, strict=True):
            if flag:
                check.act()
    if isinstance(record.unclipped_norm, Tensor):
        record.unclipped_norm = scalars.pop()
    if isinstance(record.lr, Tensor):
        record.lr = scalars.pop()
    if record.plan.probed is not None:
        record.change_to_average, record.l1_norm = scalars.pop(), scalars.pop()
    losses, record.tensor_norms = len(record.losses), scalars[len(record.losses) :]
    record.objective = sum(scalars[:losses]) / losses if losses else None
    record.gradient_norm = math.hypot(*record.tensor_norms)


def add_up(record: StepRecord, estimators: Estimators) -> None:
    """Move the vectors in `record.measured` into `record.totals`, adding up those of one name.

    `record.totals` gets a pair for each constraint: the sums, and the number of batches in them.
    New constraints, groups and limits are entered into `estimators` first.
    """
    for name, of_batch, _, layout in record.measured:
        stored = estimators.get(name)
        if stored is not of_batch:
            if stored is None or stored.may_be_replaced_by(of_batch.signature):
                estimators[name], stored, record.needs_update = of_batch, of_batch, True
            elif stored.signature != of_batch.signature:
                raise ValueError(
                    f"Constraint {name!r} is {stored.signature} in one batch and "
                    f"{of_batch.signature} in another. Give it the same shape in every "
                    "micro-batch and on every rank."
                )
        if stored.is_new_layout(layout):
            stored.adopt_layout(layout)
            record.needs_update = True
        record.needs_update |= stored.has_changed
    for name, _, vector, layout in record.measured:
        totals, earlier = estimators[name].totals(vector, layout), record.totals.get(name)
        record.totals[name] = (
            (totals, 1) if earlier is None else (earlier[0] + totals, earlier[1] + 1)
        )
    record.measured = []
