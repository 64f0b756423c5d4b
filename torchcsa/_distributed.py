"""Communication between ranks, and access to tensors that are sharded as `DTensor`s."""

import sys
from collections.abc import Collection
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from torchcsa._common import Array

_PLAIN = {Tensor, torch.nn.Parameter}
# Caches, since creating a process group is a collective operation.
_data_groups, _host_groups = WeakIdKeyDictionary(), WeakIdKeyDictionary()


def active_group(choice: Any, params: Collection[Tensor] = ()) -> Any:
    """The process group whose ranks hold different rows; None if this process has all the rows.

    `choice` is the user's process group, None for the default group, or False for no communication.
    """
    if choice is False or not (dist.is_available() and dist.is_initialized()):
        return None
    group = dist.group.WORLD if choice is None else choice
    if group is dist.group.WORLD and any_sharded(params):
        group = _data_group(params)
    return group if group is not None and dist.get_world_size(group) > 1 else None


def _data_group(params: Collection[Tensor]) -> Any:
    """Under tensor parallelism, the ranks that hold the same part of the model as this one."""
    sharded: Any = [param for param in params if is_sharded(param)]
    first = max(sharded, key=lambda param: param.device_mesh.ndim)
    if first not in _data_groups:
        # FSDP2's dimensions come first, and end with the one along which it shards.
        drop_gathered_weights()
        is_replicated = [placement.is_replicate() for placement in first.placements] + [False]
        is_fsdp = any(param is first for m in _fsdp_modules() for param in m.parameters())
        part = tuple(
            first.device_mesh.get_coordinate()[is_replicated.index(False) + 1 if is_fsdp else 0 :]
        )
        parts = gather([part], dist.group.WORLD) if part else [part]
        group = dist.group.WORLD
        if len(set(parts)) > 1:
            ranks = [[r for r, p in enumerate(parts) if p == key] for key in sorted(set(parts))]
            group = dist.new_subgroups_by_enumeration(ranks)[0]
        _data_groups[first] = group
    return _data_groups[first]


def host_group(group: Any) -> Any:
    """A process group of the same ranks whose collectives take tensors in host memory.

    The numbers that the ranks exchange are on the host already. NCCL would need them uploaded and
    read back, and would use GPU 0 on every rank unless the user had called `torch.cuda.set_device`.
    """
    if "gloo" in dist.get_backend(group):
        return group
    if group not in _host_groups:
        ranks, is_subgroup = dist.get_process_group_ranks(group), group is not dist.group.WORLD
        _host_groups[group] = dist.new_group(
            ranks, backend="gloo", use_local_synchronization=is_subgroup
        )
    return _host_groups[group]


def sum_over_ranks(vector: Array, group: Any) -> Array:
    """The sum of `vector` over the ranks, by one all-reduce."""
    total = torch.from_numpy(vector.copy())
    dist.all_reduce(total, group=host_group(group))
    return total.numpy()


def gather(items: list[Any], group: Any) -> list[Any]:
    """Every rank's items, in rank order."""
    if group is None:
        return items
    gathered: list[Any] = [None] * dist.get_world_size(group)
    dist.all_gather_object(gathered, items, group=host_group(group))
    return [item for part in gathered for item in part]


def is_sharded(tensor: Tensor) -> bool:
    """Whether `tensor` is a `DTensor`, tested without importing that class."""
    return type(tensor) not in _PLAIN and hasattr(tensor, "device_mesh")


def any_sharded(tensors: Collection[Tensor]) -> bool:
    return not _PLAIN.issuperset(map(type, tensors)) and any(map(is_sharded, tensors))


def local(tensor: Any) -> Tensor:
    """This rank's part of `tensor`. Call it under `no_grad`."""
    return tensor.to_local() if is_sharded(tensor) else tensor


def whole(tensor: Any) -> Tensor:
    """All of `tensor`, detached, and gathered from the ranks if it is sharded."""
    return tensor.detach().full_tensor() if is_sharded(tensor) else tensor.detach()


def gathered(tensor: Any) -> Tensor:
    """All of `tensor` with its autograd graph, as for a loss computed from sharded weights."""
    return tensor.full_tensor() if is_sharded(tensor) else tensor


def assign(target: Any, value: Tensor) -> None:
    """Copy `value`, of which every rank holds all, into `target`, which may be sharded."""
    if is_sharded(target):
        from torch.distributed.tensor import DTensor, Replicate

        mesh, value = target.device_mesh, value.to(target.device, target.dtype)
        copies = DTensor.from_local(value, mesh, [Replicate()] * mesh.ndim, run_check=False)
        value = copies.redistribute(mesh, target.placements)
    target.copy_(value)


def sum_over_shards(numbers: list[Tensor], tensors: list[Any]) -> list[Tensor]:
    """Sum each of `numbers`, computed on this rank's shard of its tensor, over all the shards."""
    layouts: dict[Any, list[int]] = {}
    for position, tensor in enumerate(tensors):
        if is_sharded(tensor):
            split = tuple(d for d, p in enumerate(tensor.placements) if not p.is_replicate())
            layouts.setdefault((tensor.device_mesh, split), []).append(position)
    numbers = list(numbers)
    for (mesh, split), positions in layouts.items():
        total = torch.stack([numbers[position] for position in positions])
        for dimension in split:
            dist.all_reduce(total, group=mesh.get_group(dimension))
        for position, number in zip(positions, total, strict=True):
            numbers[position] = number
    return numbers


def drop_gathered_weights() -> None:
    """Make FSDP2 gather the weights again on the next forward pass.

    After a forward pass with no backward pass, a root module keeps its gathered weights, and would
    go on using them after the parameters have been replaced.
    """
    for module in _fsdp_modules():
        module.reshard()


def _fsdp_modules() -> list[Any]:
    """All FSDP2 modules, from torch's registry, since an optimizer knows only parameters."""
    if "torch.distributed.fsdp" not in sys.modules:
        return []
    from torch.distributed._composable_state import _module_state_mapping
    from torch.distributed.fsdp import FSDPModule

    return [module for module in list(_module_state_mapping) if isinstance(module, FSDPModule)]


def refuse_flattened(param: Tensor) -> None:
    """Raise under FSDP1 or DeepSpeed, which replace the optimizer's parameters by flat shards."""
    attributes = vars(param)
    if "_fsdp_flattened" in attributes or "_is_flat_param" in attributes:
        raise unsupported("FullyShardedDataParallel (FSDP1)")
    if "_hp_mapping" in attributes or "ds_id" in attributes:
        raise unsupported("DeepSpeed's ZeRO")


def unsupported(wrapper: str) -> ValueError:
    """The error for a model wrapper that cannot be used."""
    return ValueError(
        f"torchcsa cannot train under {wrapper}, which hides the parameters and their gradients "
        "in flat shards. Use FSDP2 instead: torch.distributed.fsdp.fully_shard."
    )


class VisitInBackward(torch.autograd.Function):
    """The identity on `result`, whose backward pass also visits `others` with no gradient.

    DDP waits for every parameter, including those that only the unused objective or constraint
    depends on. Passing None instead of zeros skips the arithmetic, and avoids 0 × NaN = NaN.
    """

    @staticmethod
    def forward(
        ctx: torch.autograd.function.FunctionCtx, result: Tensor, *others: Tensor
    ) -> Tensor:
        return result.clone()

    @staticmethod
    def backward(ctx: torch.autograd.function.FunctionCtx, *gradients: Tensor) -> tuple:
        return gradients + (None,) * (len(ctx.needs_input_grad) - 1)  # type: ignore[attr-defined]
