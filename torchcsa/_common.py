"""Small pieces that every layer needs."""

import math
import numbers
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

Array = NDArray[Any]
# The most numbers in one temporary: few enough for a CPU's cache, and on an accelerator enough
# that launching the kernels costs little.
CPU_PIECE, DEVICE_PIECE = 2**18, 2**25


def wide_dtype(dtype: torch.dtype) -> torch.dtype:
    """The narrowest of float32 and float64 that holds `dtype`, or their complex kind."""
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
    """A blocking copy would wait for all queued work. CUDA takes the bytes before it returns."""
    return torch.from_numpy(array).to(device, dtype, non_blocking=device.type == "cuda")


def padded(array: Array, size: int, fill: float = 0.0) -> Array:
    """`array`, extended with `fill` along its first axis to `size` rows."""
    if len(array) >= size:
        return array
    extra = np.full((size - len(array), *array.shape[1:]), fill, dtype=array.dtype)
    return np.concatenate([array, extra])


def finite(name: str, value: Any) -> float:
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
    if finite(name, value) <= 0:
        raise ValueError(f"{name} must be above 0, but it is {value}.")
    return float(value)


def non_negative(name: str, value: Any) -> float:
    if finite(name, value) < 0:
        raise ValueError(f"{name} must be 0 or more, but it is {value}.")
    return float(value)


def probability(name: str, value: Any) -> float:
    if not 0 < finite(name, value) < 1:
        raise ValueError(f"{name} must lie between 0 and 1 (0.05 means 5%), but it is {value}.")
    return float(value)


def counting_number(name: str, value: Any) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < 1:
        raise ValueError(f"{name} must be a whole number from 1 up, but it is {value!r}.")
    return int(value)


def table(rows: Sequence[Sequence[str]]) -> str:
    """`rows` as text, in aligned columns."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def in_pieces(*tensors: Tensor) -> Iterator[tuple[Tensor, ...]]:
    """Matching real views of tensors of one shape, so that temporaries stay small."""
    tensors = tuple(map(as_real, tensors))
    size = CPU_PIECE if all(tensor.is_cpu for tensor in tensors) else DEVICE_PIECE
    if tensors[0].numel() <= size or not all(tensor.is_contiguous() for tensor in tensors):
        return iter([tensors])
    return zip(*(tensor.view(-1).split(size) for tensor in tensors), strict=True)


@torch.no_grad()
def fingerprint(tensors: Sequence[Any]) -> bytes:
    """A checksum of the values' bits and places, which tells them apart without keeping a copy.

    It is a sum of integers, so it does not depend on the device or on the number of threads.
    """
    own = (getattr(tensor, "to_local", tensor.detach)() for tensor in tensors)
    dense = (part.coalesce().values() if part.is_sparse else part for part in own)
    pieces = (widen(p).reshape(-1) for part in dense for (p,) in in_pieces(part.contiguous()))
    sums = []
    for piece in pieces:
        bits = piece.view(torch.int32) if piece.numel() else piece.int()
        odd = torch.arange(1, 2 * len(bits), 2, device=bits.device) if len(bits) else bits.long()
        sums.append(odd.square_().mul_(bits).sum())
    return (
        torch.stack([s.to(sums[0].device) for s in sums]).cpu().numpy().tobytes() if sums else b""
    )
