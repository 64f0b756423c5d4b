"""Measures and rescales the gradients that `step` finds in the parameters, all on the device."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchcsa._common import in_pieces, widen
from torchcsa._distributed import is_sharded, local, sum_over_shards
from torchcsa.control.strategy import Plan


def norms(gradients: list[Tensor], sharded: bool) -> Sequence[Tensor]:
    """The norm of each gradient, in float32 or wider. A sharded one's is over all its shards."""
    if sharded:
        gradients = [_reduced(gradient) for gradient in gradients]
    parts, is_narrow = [], False
    for gradient in gradients:
        part = local(gradient) if sharded else gradient
        parts.append(part.coalesce().values() if part.is_sparse else part)
        is_narrow |= part.dtype.itemsize < 4
    if not parts:
        return []
    found: Sequence[Tensor] = _narrow_norms(parts) if is_narrow else torch._foreach_norm(parts)
    if sharded:
        found = [square.sqrt() for square in sum_over_shards([n * n for n in found], gradients)]
    return found


def probe_statistics(
    params: list[Tensor],
    found: Sequence[Tensor],
    plan: Plan,
    average: dict[Tensor, Tensor],
    sharded: bool,
) -> list[Tensor]:
    """The scalars that the controller wants from a probe.

    First comes a norm for every parameter: its item of `found`, or 0 if it has no gradient. A
    constraint's probe adds the gradient's L1 norm, and the gradient times (average − parameters).
    """
    with_gradient = [param for param in params if param.grad is not None]
    zero = widen(local(params[0]).real.new_zeros(()))
    by_param = dict(zip(with_gradient, found, strict=True))
    statistics = [by_param.get(param, zero) for param in params]
    if plan.probed is None:
        return statistics
    pairs = [_l1_norm_and_change(param, average.get(param, param)) for param in with_gradient]
    pairs = sum_over_shards(pairs, with_gradient) if sharded else pairs
    total = torch.stack([pair.to(zero.device) for pair in pairs]).sum(0) if pairs else [zero, zero]
    return [*statistics, *total]


def scale(gradients: list[Tensor], factor: float) -> None:
    """Multiply the gradients in place."""
    # A foreach call takes only tensors of one class, so shards must not be mixed with others.
    if len(set(map(type, gradients))) == 1:
        torch._foreach_mul_(gradients, factor)
    else:
        for gradient in gradients:
            gradient.mul_(factor)


def _narrow_norms(parts: list[Tensor]) -> Sequence[Tensor]:
    """Norms of tensors among which some are in half precision."""
    if not parts[0].is_cpu and all(part.dtype.itemsize <= 4 for part in parts):
        return torch._foreach_norm(parts, 2, dtype=torch.float32)
    # The CPU's kernel would first make a float32 copy of the whole tensor.
    return [torch.stack([widen(p).norm() for (p,) in in_pieces(part)]).norm() for part in parts]


def _reduced(gradient: Any) -> Tensor:
    """Tensor parallelism may leave a replicated weight's gradient as one summand on each rank."""
    if not (is_sharded(gradient) and any(way.is_partial() for way in gradient.placements)):
        return gradient
    from torch.distributed.tensor import Replicate

    ways = [Replicate() if way.is_partial() else way for way in gradient.placements]
    return gradient.redistribute(placements=ways)


def _l1_norm_and_change(param: Tensor, average: Tensor) -> Tensor:
    gradient = local(_reduced(param.grad))
    gradient = gradient.to_dense() if gradient.is_sparse else gradient
    sums = []
    for slope, there, here in in_pieces(gradient, local(average), local(param)):
        slope = widen(slope)
        offset = (there.to(here.device) - here).to(slope.dtype)
        sums.append(torch.stack([slope.abs().sum(), slope.reshape(-1).dot(offset.reshape(-1))]))
    return sum(sums[1:], sums[0])
