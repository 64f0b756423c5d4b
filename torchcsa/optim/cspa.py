"""Cooperative stochastic parameter approximation: Algorithm 2 of Lan and Zhou."""

import numbers
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch.optim import Optimizer

from torchcsa._distributed import active_group
from torchcsa.optim._average import RandomIterate
from torchcsa.optim._inner import InnerOptimizers
from torchcsa.optim._run import Settings
from torchcsa.optim.base import CooperativeOptimizer
from torchcsa.schedules import Policy
from torchcsa.switching import SwitchRule


class CSPAOptimizer(CooperativeOptimizer):
    """Finds an x with E[G(x)] ≤ 0, and the y that minimises E[Φ(x, y)] for it.

    A constraint step moves only x, and an objective step only y. The output is one iterate,
    drawn as in (3.3) or (3.16), because Φ need not be convex in both.

    Args:
        x: What the constraints act on: parameters, parameter groups or an optimizer.
        y: What the objective acts on, likewise.
        lr: The step size for bare parameters whose group has none.
        switch: As for `CSAOptimizer`. One side moves per step, so `"auto"` and `"soft"` act as
            `"tracked"`.
        tolerance: As for `CSAOptimizer`.
        average_from: Draw from the steps from this one on, weighted by the `lr` of the first
            group of y. Unset, step k weighs k³.
        policy: As for `CSAOptimizer`.
        process_group: As for `CSAOptimizer`.
        seed: Seeds the draw, which has its own generator; give every rank the same. Unset, it
            follows `torch.manual_seed` on one process and is 0 on several.
    """

    def __init__(
        self,
        x: Iterable[Any] | Optimizer,
        y: Iterable[Any] | Optimizer,
        lr: float | None = None,
        *,
        switch: str | SwitchRule = "auto",
        tolerance: float | Callable[[int], float] = 0.0,
        average_from: int | None = None,
        policy: Policy | None = None,
        process_group: Any = None,
        seed: int | None = None,
    ) -> None:
        settings = Settings(tolerance, average_from, policy)
        inner = InnerOptimizers({"x": x, "y": y}, lr, policy)
        if seed is None:
            seed = torch.initial_seed() if active_group(None) is None else 0
        if not isinstance(seed, numbers.Integral) or seed < 0:
            raise ValueError(f"seed must be a whole number, 0 or more, but it is {seed!r}.")
        super().__init__(inner, switch, RandomIterate(seed), settings, process_group)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group to the side that its `"side"` key names: `"x"` or `"y"`."""
        group = dict(param_group)
        side = group.pop("side", None)
        if side not in ("x", "y"):
            raise ValueError('A new group of a CSPAOptimizer needs "side": "x" or "side": "y".')
        self._add_group("xy".index(side), group)
