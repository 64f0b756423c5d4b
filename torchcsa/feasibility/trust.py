"""Checks that the user's `evaluate` measures this model, and that its batches can be averaged."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from torch import Tensor, nn
from torch.nn.modules.module import register_module_forward_pre_hook
from torch.overrides import TorchFunctionMode

from torchcsa._distributed import gather
from torchcsa.constraints._data_set import Named
from torchcsa.constraints.constraint import Constraint

UNKNOWN_WEIGHTS = (
    "it holds as a plain mean over items of unequal sizes, and not in each. If they are batches, "
    "yield (constraints, rows) or use torchcsa.constraints; if they are different limits, return "
    "a dict"
)


class Usage(TorchFunctionMode):
    """Records how one call of `evaluate` uses the model.

    Attributes:
        is_used: Whether `evaluate` read a parameter, or called a module that holds one.
        rows: The batch size of each call of the first such module, read from its first input.
    """

    def __init__(self, params: list[Tensor]) -> None:
        super().__init__()
        # A model without parameters cannot be confused with a copy of itself.
        self.is_used = not params
        self.rows: list[int] = []
        self._params = set(map(id, params))
        self._first: nn.Module | None = None

    @contextmanager
    def watching(self, models: list[nn.Module]) -> Iterator[None]:
        # Sharded modules replace their parameters during a pass, so find the holders first.
        self._holders = {
            module
            for model in models
            for module in model.modules()
            if not self._params.isdisjoint(map(id, module.parameters(recurse=False)))
        }
        with register_module_forward_pre_hook(self._note_call), self:
            yield

    def require_use(self, group: Any) -> None:
        if not any(gather([self.is_used], group)):
            raise ValueError(
                "evaluate did not use this model's weights, so its values say nothing about them. "
                "Call the model inside evaluate, and not a copy of it or logits that were computed "
                "before."
            )

    def shows_even_batches(self, batches: int, group: Any) -> bool:
        """False if the batch sizes differed, or if one forward pass gave several of `batches`."""
        rows = gather(self.rows, group)
        return not rows or (len(set(rows)) == 1 and len(rows) >= batches)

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


def is_plain(item: Constraint) -> bool:
    """Whether the constraint is a bare tensor, which does not tell how many rows it averages."""
    return type(item) is Constraint and item.size is None


def require_trained_shapes(named: Named, trained: dict[str, tuple[int, ...]]) -> None:
    """Raise if a plain vector's length differs from its length in training.

    Such a vector probably has an entry for each row of a batch, which needs `index=`.
    """
    for name, shape in trained.items():
        if name in named and is_plain(item := named[name]):
            sizes = math.prod(shape), item.value.numel()
            if 1 < min(sizes) < max(sizes):
                raise ValueError(
                    f"Constraint {name!r} has the shape {tuple(item.value.shape)}, but had {shape} "
                    "in training, where each place in it counted as one fixed limit. If it has an "
                    "entry for each row of a batch, train with Constraint(values, index=, size=), "
                    "or on its mean."
                )
