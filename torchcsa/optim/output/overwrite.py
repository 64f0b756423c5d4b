"""Noticing that other weights were loaded into the model since the latest step.

A write raises a tensor's version counter. A loop that clamps or masks its weights writes after
every step, so only writes beyond its habit count. A few values of one tensor, the *witness*, tell
other weights from the same ones loaded again, and show a write through `.data`.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from torchcsa._common import as_real, to_host
from torchcsa._distributed import is_sharded

WITNESSES = 64
# Writes between this share of the steps are a habit.
HABIT = 0.05
# How often to look at what the loop does to the witness between two steps.
LOOK_EVERY = 16


class Overwrites:
    """Attributes:

    writes: For each parameter, the writes between steps so far, of which there were `gaps`.
    versions: Each parameter's counter after the latest step.
    sample: The witness's values then.
    earlier: Its values at both ends of an earlier gap.
    """

    def __init__(self) -> None:
        self.writes: list[int] = []
        self.versions: list[int] = []
        self.gaps, self.witness = 0, -1
        self.sample: Tensor | None = None
        self.earlier: tuple[Tensor, Tensor] | None = None
        self._is_stepping = False

    @contextmanager
    def within_a_step(self) -> Iterator[None]:
        """A hook that logs should not have to wait for the witness."""
        self._is_stepping = True
        try:
            yield
        finally:
            self._is_stepping = False

    def seal(self, params: list[Tensor]) -> None:
        """The present weights are the run's own."""
        self.versions = [param._version for param in params]
        if len(self.writes) != len(params):
            self.writes, self.gaps, self.witness = [0] * len(params), 0, -1
        if self.witness < 0 or not params[self.witness].requires_grad:
            self.witness, self.earlier = _witness(params), None
        self.sample = self._look(params)

    def close_gap(self, params: list[Tensor]) -> bool:
        """At a step: learn the loop's habit, and return whether it has loaded other weights."""
        if len(self.versions) != len(params):
            return False
        loaded = False
        if [param._version for param in params] != self.versions:
            unusual = zip(self._unusual(params), params, strict=True)
            loaded = all(odd or not p.requires_grad for odd, p in unusual) and self.found(params)
            self.writes = [a + b for a, b in zip(self.writes, self.pending(params), strict=True)]
        if self.sample is not None and (self.earlier is None or self.gaps % LOOK_EVERY == 0):
            self.earlier = self.sample, self._look(params)  # type: ignore[assignment]
        self.gaps += 1
        return loaded and self.gaps > 2

    def found(self, params: list[Tensor]) -> bool:
        if len(self.versions) != len(params):
            return False
        unusual = self._unusual(params)
        if self.sample is None or (self._is_stepping and not any(unusual)):
            return any(unusual)
        changed = self._look(params) != self.sample.to(as_real(params[self.witness]))
        if any(unusual):
            return bool(changed.any()) or not unusual[self.witness]
        leaves_alone = self.earlier is not None and torch.equal(*self.earlier)
        return leaves_alone and not any(self.writes) and bool(changed.all())

    def pending(self, params: list[Tensor]) -> list[int]:
        return [param._version - then for param, then in zip(params, self.versions, strict=False)]

    def excuse(self, params: list[Tensor], pending: list[int]) -> None:
        """The writes since there were `pending` ones have left the weights as they were."""
        self.versions = [p._version - count for p, count in zip(params, pending, strict=False)]

    def state(self, weights: list[Tensor]) -> dict[str, Any]:
        sample = _sample(weights[self.witness]) if len(self.versions) == len(weights) > 0 else None
        values = None if sample is None else to_host(sample)
        return {"writes": self.writes, "gaps": self.gaps, "witness": self.witness, "sample": values}

    @classmethod
    def from_state(cls, state: dict[str, Any], params: list[Tensor]) -> "Overwrites":
        """It awaits the weights that were saved beside the optimizer, or none."""
        watch = cls()
        if state["sample"] is not None and len(state["writes"]) == len(params):
            watch.writes, watch.gaps, watch.witness = (
                list(state["writes"]),
                state["gaps"],
                state["witness"],
            )
            now = watch._look(params)
            if now is not None and now.shape == state["sample"].shape:
                watch.sample = torch.from_numpy(state["sample"])
                watch.versions = [param._version for param in params]
        return watch

    def _unusual(self, params: list[Tensor]) -> list[bool]:
        habits = (math.ceil(n / self.gaps - HABIT) if self.gaps else 0 for n in self.writes)
        return [count > habit for count, habit in zip(self.pending(params), habits, strict=True)]

    def _look(self, params: list[Tensor]) -> Any:
        return _sample(params[self.witness])

    def __reduce__(self) -> tuple:
        """A copy's parameters have new counters."""
        return Overwrites, ()


def _witness(params: list[Tensor]) -> int:
    """The last parameter that is being trained and is no mere bias."""
    ranks = [(p.grad is not None, p.requires_grad, p.numel() >= 8) for p in params]
    return max(range(len(params)), key=lambda place: (ranks[place], place))


def _sample(param: Tensor) -> Tensor | None:
    """None for a shard, whose ranks might disagree."""
    if is_sharded(param):
        return None
    values = as_real(param.detach()).reshape(-1)
    return values[:: len(values) // WITNESSES + 1].clone()
