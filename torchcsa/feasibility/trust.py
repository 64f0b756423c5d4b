"""Checks on the user's `evaluate`, which is opaque, before a verdict rests on it."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.module import register_module_forward_pre_hook
from torch.overrides import TorchFunctionMode

RANDOM_EVALUATE = (
    "evaluate gives other values on each call, from a source that torch.manual_seed does not fix. "
    "Give it the same rows and the same noise each time: turn drop_last off, and seed any "
    "generator of its own inside evaluate."
)
OTHER_MODEL = (
    "evaluate did not use this model's weights, so its values say nothing about them. Call the "
    "model inside evaluate, and not a copy of it or logits that were computed before."
)


class Usage(TorchFunctionMode):
    """Watches one call of `evaluate`.

    Attributes:
        is_used: Whether it called a module that holds one of the parameters, or read one.
        rows: The length of the first input of each call of the first such module.
    """

    def __init__(self, params: list[Tensor]) -> None:
        super().__init__()
        self.is_used = False
        self.rows: list[int] = []
        self._params = set(map(id, params))
        self._first: nn.Module | None = None

    @contextmanager
    def watching(self, models: list[nn.Module]) -> Iterator[None]:
        # Sharded modules swap their parameters during a pass, so these are found beforehand.
        self._holders = {
            module
            for model in models
            for module in model.modules()
            if not self._params.isdisjoint(map(id, module.parameters(recurse=False)))
        }
        with register_module_forward_pre_hook(self._note_call), self:
            yield

    def __torch_function__(
        self, func: Any, types: Any, args: tuple = (), kwargs: Any = None
    ) -> Any:
        result = func(*args, **(kwargs or {}))
        # Asking for a parameter's device or shape does not read its values.
        if not self.is_used and (isinstance(result, Tensor) or func is Tensor.item):
            self.is_used = self._holds_a_param([*args, *(kwargs or {}).values()])
        return result

    def _holds_a_param(self, item: Any) -> bool:
        if isinstance(item, list | tuple):
            return any(map(self._holds_a_param, item))
        return isinstance(item, Tensor) and not self._params.isdisjoint((id(item), id(item._base)))

    def _note_call(self, module: Any, inputs: tuple) -> None:
        if module in self._holders:
            self.is_used, self._first = True, module if self._first is None else self._first
            if module is self._first and inputs and isinstance(inputs[0], Tensor):
                self.rows += inputs[0].shape[:1]


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Fix torch's random numbers within the block, and leave the user's streams as they were."""
    generators = [torch.default_generator, *torch.cuda.default_generators]
    states = [generator.get_state() for generator in generators]
    try:
        for generator in generators:
            generator.manual_seed(0x5EED + seed)
        yield
    finally:
        for generator, state in zip(generators, states, strict=True):
            generator.set_state(state)
