"""Agreement between ranks, and access to sharded tensors."""

from collections.abc import Collection
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from torchcsa._common import Array, to_host

_PLAIN = {Tensor, torch.nn.Parameter}


def active_group(choice: Any) -> Any:
    """The process group to pool over, or None for a process that works alone."""
    if choice is False or not (dist.is_available() and dist.is_initialized()):
        return None
    group = dist.group.WORLD if choice is None else choice
    return group if dist.get_world_size(group) > 1 else None


def add_up(vector: Array, group: Any, device: torch.device) -> Array:
    """The sum of `vector` over the ranks, by one all-reduce."""
    total = torch.from_numpy(vector.copy())
    if "gloo" not in dist.get_backend(group):
        total = total.to(device)
    dist.all_reduce(total, group=group)
    return to_host(total)


def gather(items: list[Any], group: Any) -> list[Any]:
    """Every rank's items, in rank order."""
    if group is None:
        return items
    gathered: list[Any] = [None] * dist.get_world_size(group)
    dist.all_gather_object(gathered, items, group=group)
    return [item for part in gathered for item in part]


def is_sharded(tensor: Tensor) -> bool:
    return type(tensor) not in _PLAIN and hasattr(tensor, "device_mesh")


def any_sharded(tensors: Collection[Tensor]) -> bool:
    return not _PLAIN.issuperset(map(type, tensors)) and any(map(is_sharded, tensors))


def local(tensor: Any) -> Tensor:
    """This rank's part of `tensor`. Call it under `no_grad`."""
    return tensor.to_local() if is_sharded(tensor) else tensor


def whole(tensor: Any) -> Tensor:
    """All of `tensor`, gathered if it is sharded."""
    return tensor.detach().full_tensor() if is_sharded(tensor) else tensor.detach()


def assign(target: Any, value: Tensor) -> None:
    """Copy this rank's part of `value`, which every rank holds whole, into `target`."""
    if is_sharded(target):
        from torch.distributed.tensor import DTensor, Replicate

        mesh, value = target.device_mesh, value.to(target.device, target.dtype)
        copies = DTensor.from_local(value, mesh, [Replicate()] * mesh.ndim, run_check=False)
        value = copies.redistribute(mesh, target.placements)
    target.copy_(value)


def shard_count(tensor: Any) -> int:
    """How many distinct parts the ranks hold of `tensor`."""
    count = 1
    if is_sharded(tensor):
        for size, placement in zip(tensor.device_mesh.shape, tensor.placements, strict=True):
            count *= 1 if placement.is_replicate() else size
    return count


def drop_gathered_weights() -> None:
    """Make FSDP2 gather afresh.

    After a forward pass with no backward, a root module keeps its gathered weights and would
    go on using them after a swap. An optimizer has no handle on modules, hence the registry.
    """
    from torch.distributed._composable_state import _module_state_mapping
    from torch.distributed.fsdp import FSDPModule

    for module in list(_module_state_mapping):
        if isinstance(module, FSDPModule):
            module.reshard()


class Touch(torch.autograd.Function):
    """Returns `result`, and makes its backward pass visit `others` with no gradient.

    DDP waits for every parameter, also for those that only the other branch uses. Passing
    nothing rather than zeros skips the arithmetic, and cannot turn 0 × NaN into NaN.
    """

    @staticmethod
    def forward(
        ctx: torch.autograd.function.FunctionCtx, result: Tensor, *others: Tensor
    ) -> Tensor:
        return result.clone()

    @staticmethod
    def backward(ctx: torch.autograd.function.FunctionCtx, *gradients: Tensor) -> tuple:
        return gradients + (None,) * (len(ctx.needs_input_grad) - 1)  # type: ignore[attr-defined]
