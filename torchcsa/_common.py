"""Helpers for every layer: dtypes, copies between host and device, and argument validation.

*Host* means NumPy arrays in CPU memory. Each validator takes the argument's `name` for its error
message, and returns the value as a Python number.
"""

import math
import numbers
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

Array = NDArray[Any]
# The largest number of elements in a temporary tensor. On the CPU it should fit in the cache, and
# on an accelerator it should be large enough that kernel launches cost little.
CPU_PIECE, DEVICE_PIECE = 2**18, 2**25


def wide_dtype(dtype: torch.dtype) -> torch.dtype:
    """float64 for float64, at least complex64 for a complex dtype, and otherwise float32."""
    if dtype.is_complex:
        return torch.promote_types(dtype, torch.complex64)
    return torch.float64 if dtype is torch.float64 else torch.float32


def widen(tensor: Tensor) -> Tensor:
    """`tensor` in float32 or wider, without a copy if it already is."""
    if tensor.dtype is torch.float32 or tensor.dtype is torch.float64:
        return tensor
    return tensor.to(wide_dtype(tensor.dtype))


def as_real(tensor: Tensor) -> Tensor:
    """A view in which a complex number is two real ones."""
    return torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor


def to_host(tensor: Tensor) -> Array:
    """A float64 copy of `tensor`, by one device-to-host read."""
    return widen(tensor).numpy(force=True).astype(np.float64)


def to_device(array: Array, like: Tensor) -> Tensor:
    """`array` on the device of `like`, in float32 or wider."""
    return sent(array, like.device, wide_dtype(like.dtype))


def sent(array: Array, device: torch.device, dtype: torch.dtype | None = None) -> Tensor:
    """`array` as a tensor on `device`. On the CPU it shares the array's memory if the dtype fits.

    The copy to CUDA does not wait for queued work. That is safe, since CUDA stages pageable memory
    before the call returns.
    """
    return torch.from_numpy(array).to(device, dtype, non_blocking=device.type == "cuda")


def padded(array: Array, size: int, fill: float = 0.0) -> Array:
    """`array`, extended with `fill` along its first axis to `size` rows."""
    if len(array) >= size:
        return array
    extra = np.full((size - len(array), *array.shape[1:]), fill, dtype=array.dtype)
    return np.concatenate([array, extra])


def finite(name: str, value: Any) -> float:
    """Validate a finite real number, which may be a tensor with one element."""
    if type(value) is float and math.isfinite(value):
        return value
    if isinstance(value, Tensor) and value.numel() == 1:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, but it is a {type(value).__name__}.")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, but it is {value}.")
    return float(value)


def positive(name: str, value: Any) -> float:
    """Validate a finite number above 0."""
    if finite(name, value) <= 0:
        raise ValueError(f"{name} must be above 0, but it is {value}.")
    return float(value)


def non_negative(name: str, value: Any) -> float:
    """Validate a finite number of 0 or more."""
    if finite(name, value) < 0:
        raise ValueError(f"{name} must be 0 or more, but it is {value}.")
    return float(value)


def probability(name: str, value: Any) -> float:
    """Validate a number strictly between 0 and 1."""
    if not 0 < finite(name, value) < 1:
        raise ValueError(f"{name} must lie between 0 and 1 (0.05 means 5%), but it is {value}.")
    return float(value)


def counting_number(name: str, value: Any) -> int:
    """Validate an integer of 1 or more."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < 1:
        raise ValueError(f"{name} must be a whole number from 1 up, but it is {value!r}.")
    return int(value)


def table(rows: Sequence[Sequence[str]]) -> str:
    """`rows` as text, in aligned columns. An empty column is left out."""
    columns = [column for column in zip(*rows, strict=True) if any(column)]
    widths = [max(map(len, column)) for column in columns]
    lines = ("  ".join(map(str.ljust, row, widths)) for row in zip(*columns, strict=True))
    return "\n".join(line.rstrip() for line in lines)


def in_pieces(*tensors: Tensor) -> Iterator[tuple[Tensor, ...]]:
    """Split tensors of one shape into matching real chunks, so that temporaries stay small."""
    tensors = tuple(map(as_real, tensors))
    size = CPU_PIECE if all(tensor.is_cpu for tensor in tensors) else DEVICE_PIECE
    if tensors[0].numel() <= size or not all(tensor.is_contiguous() for tensor in tensors):
        return iter([tensors])
    return zip(*(tensor.view(-1).split(size) for tensor in tensors), strict=True)
