"""Measuring the gradients that `step` finds, and giving them their true length."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchcsa._common import in_pieces, widen
from torchcsa._distributed import is_sharded, local, over_shards
from torchcsa.switching.strategy import Profile, Step


def sizes(moving: list[Tensor], step: Step, output: dict[Tensor, Tensor], sharded: bool) -> Tensor:
    """On the device: the gradient's norm, and then what `read_profile` takes if it is wanted."""
    params = [param for param in moving if param.grad is not None]
    norms = _norms([param.grad for param in params], sharded)  # type: ignore[misc]
    zero = None if params else widen(local(moving[0]).real).new_zeros(())
    if not step.profiled:
        return torch.linalg.vector_norm(_stacked(norms)) if zero is None else zero
    zero = torch.zeros_like(norms[0]) if zero is None else zero
    by_param = dict(zip(params, norms, strict=True))
    each = _stacked([by_param.get(param, zero) for param in moving])
    pairs = [_speed_and_slope(p, output.get(p, p)) for p in params] if step.probe else []
    pairs = over_shards(pairs, params) if sharded and pairs else pairs
    speed_and_slope = _stacked(pairs).sum(0).to(each) if pairs else each.new_zeros(2)
    return torch.cat([each.norm()[None], speed_and_slope, each])


def read_profile(numbers: Sequence[float]) -> Profile:
    return Profile(np.square(numbers[2:]), *numbers[:2])


def rescale(moving: list[Tensor], step: Step, norm: float | Tensor) -> None:
    """`norm` is a tensor if it has not been read."""
    factor: float | Tensor = step.rescale
    if isinstance(norm, float):
        factor = min(step.rescale, step.max_norm / norm) if norm else 1.0
    elif math.isfinite(step.max_norm):
        factor = (step.max_norm / norm).nan_to_num(1.0).clamp(max=step.rescale)
    if isinstance(factor, Tensor) or factor != 1:
        for param in moving:
            if param.grad is not None:
                param.grad.mul_(factor)


def _norms(gradients: list[Tensor], sharded: bool) -> Sequence[Tensor]:
    if not gradients:
        return []
    if sharded:
        gradients = [_summed(gradient) for gradient in gradients]
    parts = [local(gradient) for gradient in gradients] if sharded else gradients
    parts = [part.coalesce().values() if part.is_sparse else part for part in parts]
    if all(part.dtype.itemsize >= 4 for part in parts):
        norms: Sequence[Tensor] = torch._foreach_norm(parts)
    else:
        norms = [torch.stack([widen(p).norm() for (p,) in in_pieces(g)]).norm() for g in parts]
    if sharded:
        norms = [square.sqrt() for square in over_shards([n * n for n in norms], gradients)]
    return norms


def _summed(gradient: Tensor) -> Tensor:
    """Tensor parallelism may leave the gradient of a replicated weight as a term on each rank."""
    if not (is_sharded(gradient) and any(way.is_partial() for way in gradient.placements)):  # type: ignore[attr-defined]
        return gradient
    from torch.distributed.tensor import Replicate

    ways = [Replicate() if way.is_partial() else way for way in gradient.placements]  # type: ignore[attr-defined]
    return gradient.redistribute(placements=ways)  # type: ignore[attr-defined]


def _stacked(parts: Sequence[Tensor]) -> Tensor:
    device = parts[0].device
    return torch.stack([part if part.device == device else part.to(device) for part in parts])


def _speed_and_slope(param: Tensor, mean: Tensor) -> Tensor:
    gradient = local(_summed(param.grad))  # type: ignore[arg-type]
    gradient = gradient.to_dense() if gradient.is_sparse else gradient
    total = 0
    for slope, there, here in in_pieces(gradient, local(mean), local(param)):
        slope = widen(slope)
        way = (there.to(here.device) - here).to(slope.dtype)
        total = total + torch.stack([slope.abs().sum(), slope.reshape(-1).dot(way.reshape(-1))])  # type: ignore[assignment]
    return total  # type: ignore[return-value]
