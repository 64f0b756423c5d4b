"""Reading per-row values and limits."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Tensor

from torchcsa._common import finite, widen
from torchcsa._distributed import gathered
from torchcsa.constraints.constraint import refuse_a_constraint
from torchcsa.constraints.entries.forms import Limits
from torchcsa.constraints.inputs.rows import Rows, shape_of

Limit = float | Sequence[float] | Tensor
# A last axis longer than this, shared by the output and the groups, may well be a sequence.
FEW_COLUMNS = 4


def above_zero(scores: Tensor) -> Tensor:
    """1 where `scores` > 0 and 0 elsewhere. NaN stays NaN, so that it never looks feasible."""
    return scores.detach().clamp(0, 1).ceil_()


def require_floats(name: str, values: Any) -> None:
    if not isinstance(values, Tensor) or not values.is_floating_point():
        refuse_a_constraint(name, values)
        found = values.dtype if isinstance(values, Tensor) else type(values).__name__
        raise TypeError(
            f"{name} must be a floating-point tensor computed by the model, but it is {found}."
        )


def read_values(
    name: str, values: Any, where: Any, weights: Any, groups: Any = None
) -> tuple[Tensor, Rows]:
    """As (rows, columns), in float32 or wider. A mask of their own shape makes each a row."""
    require_floats(name, values)
    values, shape = gathered(values), tuple(values.shape)
    each_a_row = len(shape) < 2 or any(
        item is not None and shape_of(item) == shape for item in (where, weights)
    )
    if not each_a_row and shape[-1] > 1 and tuple(getattr(groups, "shape", ())) == shape:
        if len(shape) == 2 and shape[1] <= FEW_COLUMNS:
            raise ValueError(
                f"{name} and groups both have shape {shape}. If each value has its own group, "
                "flatten both; if the columns of groups combine, pass one column of values."
            )
        each_a_row = True
    if len(shape) > 2 and not each_a_row:
        raise ValueError(f"{name} has shape {shape}. Reshape it to (rows,) or (rows, columns).")
    rows = Rows((shape or (1,)) if each_a_row else shape[:1], values.device, where)
    return rows.cleaned(widen(values.reshape(-1, 1) if each_a_row else values)), rows


def column_labels(table: Tensor) -> list[str]:
    width = table.shape[1]
    return [""] if width == 1 else [f"column {column}" for column in range(width)]


def read_limit(name: str, limit: Any, columns: int, rate: bool = False) -> tuple[float, ...]:
    """One limit per column."""
    if isinstance(limit, Tensor | np.ndarray):
        limit = limit.tolist()
    if isinstance(limit, float) or not isinstance(limit, Sequence):
        limits = [finite(name, limit)]
    elif len(limit) == columns:
        limits = [finite(name, item) for item in limit]
    else:
        raise ValueError(f"{name} holds {len(limit)} limits. Pass one number, or {columns}.")
    if rate and max(limits) > 1:
        raise ValueError(f"{name} is a rate, at most 1 (0.05 means 5%), but it is {limit}.")
    return tuple(limits) * (columns // len(limits))


def read_limits(sides: dict[str, Any], columns: int, rate: bool = False) -> Limits:
    """`sides` holds the lower limit and then the upper, under the user's names for them."""
    low, high = (
        None if limit is None else read_limit(name, limit, columns, rate)
        for name, limit in sides.items()
    )
    low_name, high_name = sides
    if low is None and high is None:
        raise ValueError(f"There is no limit. Give {low_name} or {high_name} a number.")
    if low and high and any(a > b for a, b in zip(low, high, strict=True)):
        raise ValueError(f"{low_name} is above {high_name}, so nothing could meet both. Swap them.")
    return Limits(low, high)
