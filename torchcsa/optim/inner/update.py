"""One update of the weights, once the gradients are final."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from torchcsa.optim.inner.normal_cone import NormalCone
from torchcsa.optim.inner.optimizers import Inner
from torchcsa.optim.inner.projection import step_within
from torchcsa.optim.inner.unused import UnusedParameters
from torchcsa.switching.strategy import Step


class Updater:
    """Attributes:

    cones: For each parameter that an adaptive optimizer moves within a domain, its correction.
    placeholders: Parameters whose inner state only gives a checkpoint its shape.
    replayed: The step that LBFGS's further calls of the closure must follow.
    """

    def __init__(self, inner: Inner) -> None:
        self.inner, self.unused = inner, UnusedParameters()
        self.cones: dict[Tensor, NormalCone] = {}
        self.placeholders: list[Tensor] = []
        self.replayed: Step | None = None
        self.needs_closure = any(isinstance(each, torch.optim.LBFGS) for each in inner)

    def require_gradients(self, step: Step, moving: list[Tensor]) -> None:
        if any(param.grad is not None for param in moving):
            return
        if step.objective:
            raise RuntimeError(
                "step() found no gradients. Call backward() on the tensor that select returns, "
                "and check that the objective depends on the optimizer's parameters."
            )
        if not self.unused.constraints_reach:
            raise ValueError(
                f"The constraints {list(step.weights)} gave no gradient to the parameters that a "
                "constraint step moves. Call backward() on what select returns; if you did, pass "
                "Constraint(value, surrogate=...) with a surrogate that depends on them."
            )

    def update(self, step: Step, moving: list[Tensor], closure: Any, roots: Any) -> None:
        inner = self.inner
        while self.placeholders:
            param = self.placeholders.pop()
            for optimizer in inner:
                optimizer.state.pop(param, None)
        self.unused.constraints_reach |= bool(step.weights)
        on_y = step.objective and len(inner.sides) > 1
        self.unused.even_out(moving, len(inner.moved_by(False)) if on_y else 0, roots)
        for optimizer in inner.sides[-1 if step.objective else 0]:
            if not isinstance(optimizer, torch.optim.LBFGS):
                step_within(optimizer, self.cones, stretch=step.stretch)
                continue
            # LBFGS calls the closure again and again, and must see one function throughout.
            self.replayed = step
            try:
                step_within(optimizer, self.cones, closure)
            finally:
                self.replayed = None

    def can_skip_on_device(self, params: list[Tensor]) -> bool:
        """A fused Adam can, as it does for `GradScaler`. A projection would have to know."""
        groups, device = self.inner.param_groups, params[0].device
        return (
            all(group.get("fused") and group.get("domain") is None for group in groups)
            and all(type(each) in (torch.optim.Adam, torch.optim.AdamW) for each in self.inner)
            and all(param.device == device for param in params)
            and not self.placeholders
        )

    @contextmanager
    def skipping_unless(self, sound: Tensor) -> Iterator[None]:
        skip = (1 - sound).float()
        for optimizer in self.inner:
            vars(optimizer)["found_inf"] = skip
        try:
            yield
        finally:
            for optimizer in self.inner:
                del vars(optimizer)["found_inf"]

    def shape_state(self) -> None:
        """Answer torch.distributed.checkpoint, which steps with lr 0 to see the state's keys."""
        for optimizer in self.inner:
            known = set(optimizer.state)
            optimizer.step()
            self.placeholders += [param for param in optimizer.state if param not in known]
