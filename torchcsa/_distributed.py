"""Agreement between ranks, and access to sharded tensors."""

import sys
from collections.abc import Collection
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from torchcsa._common import Array

_PLAIN = {Tensor, torch.nn.Parameter}
_data_groups, _host_groups = WeakIdKeyDictionary(), WeakIdKeyDictionary()


def active_group(choice: Any, params: Collection[Tensor] = ()) -> Any:
    """The ranks that hold different rows, or None for a process that has them all."""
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
        kinds = [placement.is_replicate() for placement in first.placements] + [False]
        is_fsdp = any(param is first for m in _fsdp_modules() for param in m.parameters())
        part = tuple(first.device_mesh.get_coordinate()[kinds.index(False) + 1 if is_fsdp else 0 :])
        parts = gather([part], dist.group.WORLD) if part else [part]
        own = dist.group.WORLD
        if len(set(parts)) > 1:
            ranks = [[r for r, p in enumerate(parts) if p == key] for key in sorted(set(parts))]
            own = dist.new_subgroups_by_enumeration(ranks)[0]
        _data_groups[first] = own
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
    return type(tensor) not in _PLAIN and hasattr(tensor, "device_mesh")


def any_sharded(tensors: Collection[Tensor]) -> bool:
    return not _PLAIN.issuperset(map(type, tensors)) and any(map(is_sharded, tensors))


def local(tensor: Any) -> Tensor:
    """This rank's part of `tensor`. Call it under `no_grad`."""
    return tensor.to_local() if is_sharded(tensor) else tensor


def whole(tensor: Any) -> Tensor:
    """All of `tensor`, gathered if it is sharded."""
    return tensor.detach().full_tensor() if is_sharded(tensor) else tensor.detach()


def gathered(tensor: Any) -> Tensor:
    """The same with its gradient, as for a loss that was computed from sharded weights."""
    return tensor.full_tensor() if is_sharded(tensor) else tensor


def assign(target: Any, value: Tensor) -> None:
    """Copy this rank's part of `value`, which every rank holds whole, into `target`."""
    if is_sharded(target):
        from torch.distributed.tensor import DTensor, Replicate

        mesh, value = target.device_mesh, value.to(target.device, target.dtype)
        copies = DTensor.from_local(value, mesh, [Replicate()] * mesh.ndim, run_check=False)
        value = copies.redistribute(mesh, target.placements)
    target.copy_(value)


def over_shards(numbers: list[Tensor], tensors: list[Any]) -> list[Tensor]:
    """Each number, which is about this rank's part of its tensor, summed over all the parts."""
    layouts: dict[Any, list[int]] = {}
    for place, tensor in enumerate(tensors):
        if is_sharded(tensor):
            split = tuple(d for d, way in enumerate(tensor.placements) if not way.is_replicate())
            layouts.setdefault((tensor.device_mesh, split), []).append(place)
    numbers = list(numbers)
    for (mesh, split), places in layouts.items():
        total = torch.stack([numbers[place] for place in places])
        for dimension in split:
            dist.all_reduce(total, group=mesh.get_group(dimension))
        for place, number in zip(places, total, strict=True):
            numbers[place] = number
    return numbers


def drop_gathered_weights() -> None:
    """Make FSDP2 gather afresh.

    After a forward pass with no backward, a root module keeps its gathered weights and would
    go on using them after a swap.
    """
    for module in _fsdp_modules():
        module.reshard()


def _fsdp_modules() -> list[Any]:
    """An optimizer has no handle on modules, hence the registry."""
    if "torch.distributed.fsdp" not in sys.modules:
        return []
    from torch.distributed._composable_state import _module_state_mapping
    from torch.distributed.fsdp import FSDPModule

    return [module for module in list(_module_state_mapping) if isinstance(module, FSDPModule)]


def refuse_flattened(param: Tensor) -> None:
    """FSDP1 and DeepSpeed put flat shards in the place of the optimizer's parameters."""
    marks = vars(param)
    if "_fsdp_flattened" in marks or "_is_flat_param" in marks:
        raise unsupported("FullyShardedDataParallel (FSDP1)")
    if "_hp_mapping" in marks or "ds_id" in marks:
        raise unsupported("DeepSpeed's ZeRO")


def unsupported(wrapper: str) -> ValueError:
    return ValueError(
        f"torchcsa cannot train under {wrapper}, which hides the parameters and their gradients "
        "in flat shards. Use FSDP2 instead: torch.distributed.fsdp.fully_shard."
    )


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
