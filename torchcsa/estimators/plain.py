"""Constraints that are given as a tensor of values."""

from functools import lru_cache

import torch
from torch import Tensor

from torchcsa._common import Array, to_device, widen
from torchcsa.constraints.constraint import Constraint
from torchcsa.estimators.estimator import Estimator


class PlainEstimator(Estimator):
    SCHEMA = {**Estimator.SCHEMA, "dimensions": list}
    kind = "plain"

    @staticmethod
    def describe(constraint: Constraint) -> str:
        return _describe(constraint.value.shape, constraint.equality)

    def start(self, constraint: Constraint) -> None:
        self.size, self.dimensions = constraint.value.numel(), list(constraint.value.shape)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.dimensions)

    def measure(self, constraint: Constraint) -> tuple[Tensor, bool]:
        value = constraint.value.detach()
        return value.reshape(-1) if value.dim() > 1 else value, constraint.surrogate is not None

    def is_new(self, layout: bool) -> bool:
        return layout and not self.has_surrogate

    def admit(self, layout: bool) -> None:
        self.has_surrogate = True

    def values(self, totals: Array, batches: float) -> Array:
        return totals if batches == 1 else totals / batches

    def weighted(self, constraint: Constraint, weights: Array, totals: Array | None) -> Tensor:
        entries = widen(constraint._differentiable)
        if self.size == 1:
            return (entries.sum() if entries.dim() else entries) * weights.item()
        return entries.reshape(-1).dot(to_device(weights, entries))


@lru_cache(maxsize=256)
def _describe(shape: torch.Size, equality: bool) -> str:
    return f"{'an equality' if equality else 'a tensor'} of shape {tuple(shape)}"
