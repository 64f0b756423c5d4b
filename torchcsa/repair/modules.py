"""Calls the user's functions as the shipped model would run: in eval mode, under a fixed seed."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.modules.module import register_module_forward_pre_hook
from torch.nn.parallel import DistributedDataParallel
from torch.overrides import TorchFunctionMode

from torchcsa._distributed import drop_gathered_weights, local
from torchcsa.repair.backward_mode import ready_for_backward


class ModuleState:
    """A snapshot of modules' training modes and buffers, which `restore` puts back."""

    def __init__(self, models: Iterable[nn.Module] = ()) -> None:
        self.modes: dict[nn.Module, bool] = {}
        self.buffers: list[tuple[nn.Module, str, Tensor, Tensor]] = []
        for model in models:
            self.add(model)

    def add(self, model: nn.Module) -> None:
        """Add `model` and its submodules to the snapshot, unless they are in it already."""
        for module in model.modules():
            if module not in self.modes:
                self.modes[module] = module.training
                own = module.named_buffers(recurse=False)
                self.buffers += [(module, n, buffer, buffer.detach().clone()) for n, buffer in own]

    def without_buffers(self) -> "ModuleState":
        """A snapshot of the modes alone."""
        state = ModuleState()
        state.modes = self.modes
        return state

    @torch.no_grad()
    def restore(self) -> None:
        for module, name, buffer, value in self.buffers:
            if buffer.shape != value.shape:
                buffer.resize_(value.shape)
            # An in-place write would invalidate any autograd graph that saved this buffer.
            if not torch.equal(local(buffer), local(value).to(local(buffer))):
                buffer.copy_(value)
            is_saved = name not in module._non_persistent_buffers_set
            if is_saved and getattr(module, name) is not buffer:
                setattr(module, name, buffer)
        # Parents come first, and some modules do more in `train` than set the flag.
        for module, mode in self.modes.items():
            if module.training != mode:
                module.train(mode)


@contextmanager
def in_eval_mode(models: list[nn.Module], group: Any) -> Iterator[dict[nn.Module, None]]:
    """Within the block, `models` and any other module that is called are in eval mode.

    The block gets the modules that have been called, in order, as the keys of a dict. All the
    modules' modes and buffers are restored afterwards.
    """
    before, called = ModuleState(), dict[nn.Module, None]()

    def enter(model: nn.Module) -> None:
        if model not in before.modes:
            before.add(model)
            model.eval()
            share_buffers(model, group)
            for wrapper in model.modules():
                if isinstance(wrapper, DistributedDataParallel):
                    stack.enter_context(_without_ddp_sync(wrapper))
        elif model.training:
            model.eval()

    def on_call(module: nn.Module, _: Any) -> None:
        called[module] = None
        enter(module)

    with ExitStack() as stack:
        stack.callback(before.restore)
        stack.callback(drop_gathered_weights)
        for model in models:
            enter(model)
        # Compiled code would trace the hook, and compile again for each mode.
        stack.enter_context(torch.compiler.set_stance("force_eager"))
        stack.callback(register_module_forward_pre_hook(on_call).remove)
        yield called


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


class Caller:
    """Calls functions in eval mode and under a fixed seed, and counts the calls.

    Attributes:
        models: The modules that the user passed.
        called: The modules that any call has used, in the order of their first use.
        on_pass: A callback that runs after each call, for a progress bar.
    """

    def __init__(self, models: list[nn.Module], group: Any) -> None:
        self.models, self.group, self.passes = models, group, 0
        self.called: dict[nn.Module, None] = {}
        self.on_pass: Callable[[], Any] = lambda: None
        self._needs_gradients = False

    def __call__(self, function: Callable[[], Any], with_gradients: bool, seed: int = 0) -> Any:
        wanted = with_gradients or self._needs_gradients
        self.passes += 1
        try:
            with (
                ready_for_backward([*self.models, *self.called] if wanted else []),
                in_eval_mode(self.models, self.group) as called,
                _with_gradients(wanted),
                _seeded(seed),
            ):
                try:
                    result = function()
                finally:
                    self.called |= called
        except RuntimeError as error:
            # The function calls autograd itself, as a physics-informed loss does, so retry.
            if wanted or "require grad" not in str(error).replace("requires", "require"):
                raise
            self._needs_gradients = True
            return self(function, True, seed)
        self.on_pass()
        return result


@contextmanager
def _with_gradients(wanted: bool) -> Iterator[None]:
    """Turn gradients on or off, even within a trainer's inference mode.

    Autocast's cache is cleared too, since it may hold casts of weights that have since changed.
    """
    torch.clear_autocast_cache()
    try:
        with torch.inference_mode(False), torch.set_grad_enabled(wanted):
            yield
    finally:
        torch.clear_autocast_cache()


@contextmanager
def _seeded(seed: int) -> Iterator[None]:
    """Fix torch's random numbers within the block, and leave the user's streams as they were."""
    generators = [torch.default_generator, *torch.cuda.default_generators]
    states = [generator.get_state() for generator in generators]
    try:
        for generator in generators:
            # The offset keeps these streams apart from the small seeds that users pick.
            generator.manual_seed(0x5EED + seed)
        yield
    finally:
        for generator, state in zip(generators, states, strict=True):
            generator.set_state(state)


class ParameterUse(TorchFunctionMode):
    """Records whether the code in its `with` block reads the values of any of `params`."""

    def __init__(self, params: list[Tensor]) -> None:
        super().__init__()
        # A model without parameters cannot be confused with a copy of itself.
        self._is_read, self._params = not params, set(map(id, params))

    def is_shown_by(self, called: Iterable[nn.Module]) -> bool:
        """Whether the block read a parameter, or `called` has a module that holds one.

        A sharded module computes with gathered copies, so only its call shows the use.
        """
        held = (id(param) for module in called for param in module.parameters(recurse=False))
        return self._is_read or not self._params.isdisjoint(held)

    def __torch_function__(
        self, func: Any, types: Any, args: tuple = (), kwargs: Any = None
    ) -> Any:
        result = func(*args, **(kwargs or {}))
        # Asking for a parameter's device or shape does not read its values.
        if not self._is_read and (isinstance(result, Tensor) or func is Tensor.item):
            self._is_read = self._holds_a_param([*args, *(kwargs or {}).values()])
        return result

    def _holds_a_param(self, item: Any) -> bool:
        if isinstance(item, list | tuple):
            return any(map(self._holds_a_param, item))
        return isinstance(item, Tensor) and not self._params.isdisjoint((id(item), id(item._base)))
