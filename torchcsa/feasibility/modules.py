"""Finds the modules that a verdict is about, runs them in eval mode, and detects their changes."""

import gc
import inspect
import weakref
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.modules.module import register_module_forward_pre_hook
from torch.nn.parallel import DistributedDataParallel

from torchcsa._common import fingerprint
from torchcsa._distributed import drop_gathered_weights, local


class Owners:
    """Finds the outermost modules that hold given parameters.

    An optimizer is given no model, and a hook during training would disturb `torch.compile`. So
    the garbage collector's objects are searched, once, when a module is first needed.
    """

    def __init__(self) -> None:
        self._found: list[weakref.ref] = []
        self._searched = 0

    def of(self, params: list[Tensor]) -> list[nn.Module]:
        if self._searched != len(params):
            drop_gathered_weights()
            self._found, self._searched = list(map(weakref.ref, _outermost(params))), len(params)
        if None in (found := [reference() for reference in self._found]):
            # A wrapper has been deleted, so the module that it wrapped is now the outermost.
            self._searched = 0
            return self.of(params)
        return found  # type: ignore[return-value]

    def __reduce__(self) -> tuple:
        return Owners, ()


def _outermost(params: list[Tensor]) -> list[nn.Module]:
    if not any(isinstance(param, nn.Parameter) for param in params):
        return []
    kinds, waiting = set(), [nn.Module]
    while waiting:
        kinds.add(kind := waiting.pop())
        waiting += kind.__subclasses__()
    wanted, parents, holders = set(map(id, params)), dict[int, list[Any]](), []
    for module in [each for each in _live_objects() if type(each) in kinds]:
        for child in vars(module).get("_modules", {}).values():
            parents.setdefault(id(child), []).append(module)
        if not wanted.isdisjoint(map(id, vars(module).get("_parameters", {}).values())):
            holders.append(module)
    seen = {}
    while holders:
        if id(module := holders.pop()) not in seen:
            seen[id(module)] = module
            holders += parents.get(id(module), [])
    return [module for key, module in seen.items() if key not in parents]


def _live_objects() -> list[Any]:
    """All objects that the garbage collector tracks, including those under `gc.freeze`."""
    if not gc.get_freeze_count():
        return gc.get_objects()
    gc.unfreeze()
    objects = gc.get_objects()
    gc.freeze()
    return objects


def mode_dependent(models: Iterable[nn.Module]) -> str:
    """The class name of a module that acts differently in eval mode; empty if there is none."""
    for model in models:
        for module in reversed(list(model.modules())):
            rates = [
                value
                for name, value in vars(module).items()
                if (name == "p" or "drop" in name) and isinstance(value, float | int)
            ]
            code = getattr(inspect.unwrap(type(module).forward), "__code__", None)
            if any(rates) if rates else "training" in getattr(code, "co_names", ()):
                return type(module).__name__
    return ""


class Surroundings:
    """A snapshot of modules' training modes and buffers, which `restore` puts back."""

    def __init__(self) -> None:
        self.modes: dict[nn.Module, bool] = {}
        self.buffers: list[tuple[nn.Module, str, Tensor, Tensor]] = []

    def keep(self, model: nn.Module) -> "Surroundings":
        """Add `model` and its submodules to the snapshot, unless they are in it already."""
        for module in model.modules():
            if module not in self.modes:
                self.modes[module] = module.training
                own = module.named_buffers(recurse=False)
                self.buffers += [(module, n, buffer, buffer.detach().clone()) for n, buffer in own]
        return self

    @torch.no_grad()
    def restore(self) -> None:
        for module, name, buffer, value in self.buffers:
            if buffer.shape != value.shape:
                buffer.resize_(value.shape)
            # An in-place write would invalidate any autograd graph that saved this buffer.
            if not torch.equal(local(buffer), local(value).to(local(buffer))):
                buffer.copy_(value)
            if getattr(module, name) is not buffer and name not in _non_persistent_buffers(module):
                setattr(module, name, buffer)
        # Parents come first, and some modules do more in `train` than set the flag.
        for module, mode in self.modes.items():
            if module.training != mode:
                module.train(mode)


@contextmanager
def as_shipped(models: list[nn.Module], group: Any) -> Iterator[list[nn.Module]]:
    """Within the block, `models` and any other module that is called are in eval mode.

    The block gets a list of all those modules. Their modes and buffers are restored afterwards.
    """
    kept, used = Surroundings(), []

    def enter(module: nn.Module, _: Any = None) -> None:
        if module not in kept.modes:
            used.append(module)
            kept.keep(module)
            module.eval()
            for wrapper in module.modules():
                if isinstance(wrapper, DistributedDataParallel):
                    stack.enter_context(_without_ddp_sync(wrapper))
        elif module.training:
            module.eval()

    with ExitStack() as stack:
        stack.callback(kept.restore)
        stack.callback(drop_gathered_weights)
        for model in models:
            enter(model)
            share_buffers(model, group)
        # Compiled code would trace the hook, and compile again for each mode.
        stack.enter_context(torch.compiler.set_stance("force_eager"))
        stack.callback(register_module_forward_pre_hook(enter).remove)
        yield used


@contextmanager
def _without_ddp_sync(wrapper: DistributedDataParallel) -> Iterator[None]:
    """Turn DDP's communication off, so that the ranks may have unequal numbers of batches."""
    syncs, wrapper.require_forward_param_sync = wrapper.require_forward_param_sync, False
    try:
        with wrapper.no_sync():
            yield
    finally:
        wrapper.require_forward_param_sync = syncs


@torch.no_grad()
def share_buffers(model: nn.Module, group: Any) -> None:
    """Broadcast the first rank's running statistics, since those are the ones that get saved."""
    for module in model.modules() if group is not None else ():
        if getattr(module, "running_mean", None) is not None:
            for buffer in module.buffers(recurse=False):
                dist.broadcast(buffer, dist.get_global_rank(group, 0), group)


class Stamp:
    """A fingerprint of the modules' buffers and of their parameters other than `params`.

    A measured verdict applies only while this fingerprint is unchanged.
    """

    def __init__(self, models: list[nn.Module], params: list[Tensor]) -> None:
        # Skip modules that add no state, such as a loss or a slice of the model, since `evaluate`
        # may have made them as temporary objects.
        self.models, seen = [], set[Tensor]()
        for model in models:
            if not seen.issuperset(state := list(_state_of(model))):
                self.models.append(weakref.ref(model))
                seen.update(state)
        self.digest: bytes | None = self._digest(params)

    def holds(self, params: list[Tensor]) -> bool:
        """Whether the modules still exist and are unchanged."""
        return self.digest is not None and self.digest == self._digest(params)

    def _digest(self, params: list[Tensor]) -> bytes | None:
        tensors, known = [], set(params)
        drop_gathered_weights()
        for model in (reference() for reference in self.models):
            if model is None:
                return None
            tensors += [tensor for tensor in _state_of(model) if tensor not in known]
        return fingerprint(tensors)

    def __getstate__(self) -> dict[str, Any]:
        """Drop the modules. A copy then `holds` only if they had no state besides `params`."""
        return {"models": [], "digest": None if self.digest else self.digest}


def _state_of(model: nn.Module) -> Iterator[Tensor]:
    yield from model.parameters()
    for module in model.modules():
        own = module.named_buffers(recurse=False)
        yield from (buffer for name, buffer in own if name not in _non_persistent_buffers(module))


def _non_persistent_buffers(module: nn.Module) -> set[str]:
    """The names of the buffers that `state_dict` leaves out."""
    return module._non_persistent_buffers_set
