"""Matching labels, masks and weights to the rows of a model's output, and checking them.

A check of something on the host raises at once. A check of something on a device waits for the
optimizer's one read, and raises in `step`, before any update.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, NoReturn

import numpy as np
import torch
from torch import Tensor

from torchcsa._common import Array, finite, widen
from torchcsa._distributed import gathered
from torchcsa.constraints._forms import Limits
from torchcsa.constraints.constraint import refuse_a_constraint

Limit = float | Sequence[float] | Tensor
# A last axis longer than this, shared by the output and the groups, may well be a sequence.
FEW_COLUMNS = 4


class Check(NamedTuple):
    """`act` is called if `flag`, a scalar on the device, turns out to be true.

    With `refuses` it raises, so the step must not be taken.
    """

    flag: Tensor
    act: Callable[[], Any]
    refuses: bool = False


def is_on_host(tensor: Tensor) -> bool:
    return tensor.is_cpu


def checkable(tensor: Tensor) -> Any:
    """A NumPy view where that reads no device. Operators work alike on either."""
    tensor = widen(tensor) if tensor.dtype is torch.bfloat16 else tensor
    return tensor.numpy(force=True) if is_on_host(tensor) else tensor


def is_missing(item: Any) -> bool:
    return item is None or type(item).__name__ == "NAType" or bool(item != item)


def as_array(item: Any) -> Tensor | Array:
    """A tensor if `item` holds numbers, with NaN for what is missing; else an array of objects."""
    if isinstance(item, Tensor):
        return item
    array = np.array(item)
    if array.dtype.kind in "biuf":
        return torch.from_numpy(array.astype(np.int64) if array.dtype.kind == "u" else array)
    # NumPy would turn a NaN among strings into the string "nan".
    array = np.array(item, dtype=object) if isinstance(item, list | tuple) else array.astype(object)
    numbers = (int, float, np.number, np.bool_)
    if all(isinstance(each, numbers) or is_missing(each) for each in array.flat):
        floats = [math.nan if is_missing(each) else float(each) for each in array.flat]
        return torch.from_numpy(np.array(floats).reshape(array.shape))
    return array


def shape_of(item: Any) -> tuple[int, ...]:
    return tuple(item.shape if hasattr(item, "shape") else np.shape(item))


class Rows:
    """The rows of one batch, which may be laid out as (B,), (B, T) or (B, H, W).

    Attributes:
        keep: Which rows count; None for all.
        checks: The checks that wait for a device read.
    """

    def __init__(self, shape: tuple[int, ...], device: torch.device, where: Any) -> None:
        self.shape, self.count, self.device = shape, math.prod(shape), device
        self.keep: Tensor | None = None
        self.checks: list[Check] = []
        if where is not None:
            mask = self.numbers("where", where)
            if mask.dtype is not torch.bool:
                view = checkable(mask)
                message = "where must be a mask of bools, or of 0 and 1. Pass weights as weights=."
                self.refuse(((view != 0) & (view != 1)).any(), lambda: message)
            self.keep = mask.bool()

    def fits(self, shape: tuple[int, ...]) -> bool:
        """Whether `shape` has one item per row, perhaps with a class axis of length 1."""
        ours = self.shape
        return shape in (ours, (*ours, 1), (ours[0], 1, *ours[1:])) or (not shape and ours == (1,))

    def flat(self, name: str, array: Any, repeat: bool = True) -> Any:
        """One item per row. With `repeat`, one per sequence or image stands for all its rows."""
        shape = tuple(array.shape)
        if self.fits(shape):
            return array if len(shape) == 1 else array.reshape(-1)
        if repeat and len(self.shape) > 1 and shape in (self.shape[:1], (self.shape[0], 1)):
            each, array = math.prod(self.shape[1:]), array.reshape(-1)
            return (
                array.repeat_interleave(each) if isinstance(array, Tensor) else array.repeat(each)
            )
        raise ValueError(
            f"{name} has shape {shape}, but the rows have shape {self.shape}. Pass one item per "
            "row. If each logit is a decision of its own, pass logits.unsqueeze(-1)."
        )

    def numbers(self, name: str, item: Any) -> Tensor:
        array = as_array(item)
        if not isinstance(array, Tensor):
            raise TypeError(f"{name} must be numbers or bools, but it holds {array.flat[0]!r}.")
        return self.flat(name, array.detach() if array.requires_grad else array)

    def leave_out(self, dropped: Any) -> None:
        """`dropped` is a mask that was computed from a `checkable` view."""
        if isinstance(dropped, np.ndarray):
            if not dropped.any():
                return
            dropped = torch.from_numpy(dropped)
        if self.keep is not None and not is_on_host(self.keep):
            dropped = dropped.to(self.keep.device, non_blocking=True)
        self.keep = ~dropped if self.keep is None else self.keep.to(dropped.device) & ~dropped

    def any_kept(self, mask: Any) -> Any:
        """Whether `mask`, computed from a `checkable` view, is true in a row that counts."""
        if self.keep is None:
            return mask.any()
        keep = checkable(self.keep).reshape(-1, *[1] * (mask.ndim - 1))
        if isinstance(mask, Tensor) or isinstance(keep, Tensor):
            mask, keep = (torch.as_tensor(part, device=self.device) for part in (mask, keep))
        return (mask & keep).any()

    def refuse(self, fault: Any, message: Callable[[], str]) -> None:
        def fail() -> NoReturn:
            raise ValueError(message())

        if isinstance(fault, Tensor):
            self.checks.append(Check(fault, fail, refuses=True))
        elif fault:
            fail()

    def cleaned(self, table: Tensor) -> Tensor:
        """(rows, columns) with 0 in the rows that do not count, which may hold NaN."""
        if self.keep is None:
            return table
        return table.where(self.keep.to(table.device).unsqueeze(1), 0)

    def mass(self, like: Tensor, weights: Any) -> Tensor:
        """Each row's weight, as (rows, 1)."""
        if weights is None:
            return self.cleaned(like.new_ones(self.count, 1))
        column = self.numbers("weights", weights)
        view = checkable(column)
        fault = self.any_kept(~((view >= 0) & (view < math.inf)))
        self.refuse(fault, lambda: "weights must be finite and 0 or more, but some are not.")
        return self.cleaned(column.to(like.device, like.dtype).unsqueeze(1))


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
