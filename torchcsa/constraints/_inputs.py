"""Validates the inputs that the constraints share: values, masks, sample weights and limits.

A *row* is one example, token or pixel. An invalid input on the host raises at once. Checking an
input on a device would force a synchronisation, so that check is stored as a `Check`. The optimizer
reads it together with the step's other numbers, and raises in `step` before any update.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

import numpy as np
import torch
from torch import Tensor

from torchcsa._common import Array, widen
from torchcsa._distributed import gathered
from torchcsa.constraints.constraint import refuse_a_constraint

# If the model's output and the groups share a last axis longer than this, that axis is probably a
# sequence, and not a set of columns.
FEW_COLUMNS = 4


class Check(NamedTuple):
    """A test that is postponed until the optimizer's next read from the device.

    Attributes:
        flag: A scalar on the device.
        act: The function to call if `flag` turns out to be true.
    """

    flag: Tensor
    act: Callable[[], Any]


def is_on_host(tensor: Tensor) -> bool:
    """Whether reading `tensor` is free. Tests replace this function to imitate a device."""
    return tensor.is_cpu


def checkable(tensor: Tensor) -> Any:
    """`tensor` as a NumPy view if it is on the host, where NumPy is faster, else as it is."""
    tensor = widen(tensor) if tensor.dtype is torch.bfloat16 else tensor
    return tensor.numpy(force=True) if is_on_host(tensor) else tensor


def is_missing(item: Any) -> bool:
    """Whether `item` is None, NaN or pandas' NA."""
    return item is None or type(item).__name__ == "NAType" or bool(item != item)


def as_array(item: Any) -> Tensor | Array:
    """`item` as a tensor if it holds numbers (NaN where missing), else as an array of objects."""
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
    """The rows of one batch: their shape, which of them count, and their pending input checks.

    Args:
        shape: How the rows are laid out, such as (B,), (B, T) or (B, H, W).
        where: The user's mask of the rows that count, or None.

    Attributes:
        keep: A flat bool mask of the rows that count; None for all.
        checks: The checks that wait for a read from the device.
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
        """`array` as a vector with one item per row.

        With `repeat`, `array` may have one item per sequence or image, which applies to all its
        rows.
        """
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
        """The numeric argument `item` as a detached vector with one number per row."""
        array = as_array(item)
        if not isinstance(array, Tensor):
            raise TypeError(f"{name} must be numbers or bools, but it holds {array.flat[0]!r}.")
        return self.flat(name, array.detach() if array.requires_grad else array)

    def leave_out(self, dropped: Any) -> None:
        """Stop counting the rows in `dropped`, a mask computed from a `checkable` view."""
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
        """Raise a `ValueError` if `fault` is true: at once, or later if `fault` is a tensor."""

        def fail() -> NoReturn:
            raise ValueError(message())

        if isinstance(fault, Tensor):
            self.checks.append(Check(fault, fail))
        elif fault:
            fail()

    def cleaned(self, table: Tensor) -> Tensor:
        """The (rows, columns) `table` with 0 in the rows that do not count, which may hold NaN."""
        if self.keep is None:
            return table
        return table.where(self.keep.to(table.device).unsqueeze(1), 0)

    def mass(self, like: Tensor, weights: Any) -> Tensor:
        """Each row's *mass*, as (rows, 1): its sample weight, or 0 if the row does not count."""
        if weights is None:
            return self.cleaned(like.new_ones(self.count, 1))
        if isinstance(weights, Tensor) and weights.requires_grad:
            raise ValueError(
                "weights has a gradient, but sample weights are constants, so training could not "
                "change them. For weights that the model learns, use constraints.ratio(weights * "
                "values, weights, ...). Otherwise pass weights.detach()."
            )
        column = self.numbers("weights", weights)
        view = checkable(column)
        fault = self.any_kept(~((view >= 0) & (view < math.inf)))
        self.refuse(fault, lambda: "weights must be finite and 0 or more, but some are not.")
        return self.cleaned(column.to(like.device, like.dtype).unsqueeze(1))


def above_zero(scores: Tensor) -> Tensor:
    """1 where `scores` > 0 and 0 elsewhere. NaN stays NaN, so that it never looks feasible."""
    return scores.detach().clamp(0, 1).ceil_()


def require_floats(name: str, values: Any) -> None:
    """Raise unless `values` is a floating-point tensor."""
    if not isinstance(values, Tensor) or not values.is_floating_point():
        refuse_a_constraint(name, values)
        found = values.dtype if isinstance(values, Tensor) else type(values).__name__
        raise TypeError(
            f"{name} must be a floating-point tensor computed by the model, but it is {found}."
        )


def read_values(
    name: str, values: Any, where: Any, weights: Any, groups: Any = None
) -> tuple[Tensor, Rows]:
    """`values` as a (rows, columns) table in float32 or wider, and the `Rows` of that table.

    If `where`, `weights` or `groups` has the shape of `values`, each element is a row of its own.
    """
    require_floats(name, values)
    values, shape = gathered(values), tuple(values.shape)
    is_elementwise = len(shape) < 2 or any(
        item is not None and shape_of(item) == shape for item in (where, weights)
    )
    if not is_elementwise and shape[-1] > 1 and tuple(getattr(groups, "shape", ())) == shape:
        if len(shape) == 2 and shape[1] <= FEW_COLUMNS:
            raise ValueError(
                f"{name} and groups both have shape {shape}. If each value has its own group, "
                "flatten both; if the columns of groups combine, pass one column of values."
            )
        is_elementwise = True
    if len(shape) > 2 and not is_elementwise:
        raise ValueError(f"{name} has shape {shape}. Reshape it to (rows,) or (rows, columns).")
    rows = Rows((shape or (1,)) if is_elementwise else shape[:1], values.device, where)
    return rows.cleaned(widen(values.reshape(-1, 1) if is_elementwise else values)), rows


def column_labels(table: Tensor) -> list[str]:
    """A label for each column of `table`. A single column has the empty label."""
    width = table.shape[1]
    return [""] if width == 1 else [f"column {column}" for column in range(width)]
