"""Constraints that are given as a tensor of values."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from torchcsa._common import Array, to_device, widen
from torchcsa.constraints.constraint import Constraint
from torchcsa.estimators.estimator import Estimator, Reading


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


RowTotals = list[tuple[Array, Array]]
RowWeights = Callable[[Array, Tensor], Tensor]


class IndexedEstimator(Estimator):
    """A family of constraints, of which a batch shows some rows. Totals list (rows, values)."""

    kind = "indexed"

    @staticmethod
    def describe(constraint: Constraint) -> str:
        return f"{'equalities' if constraint.equality else 'limits'} on {constraint.size} rows"

    def start(self, constraint: Constraint) -> None:
        assert constraint.size is not None
        self.size, self.has_surrogate = constraint.size, constraint.surrogate is not None

    @property
    def width(self) -> None:
        return None

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.size,)

    def measure(self, constraint: Constraint) -> tuple[Tensor, Array | None]:
        return constraint.value.detach().reshape(-1), constraint._rows

    def is_new(self, layout: Array) -> bool:
        return True

    def place(self, measured: Array, layout: Array) -> RowTotals:
        return [(layout, measured)]

    def values(self, totals: RowTotals, batches: float) -> Array:
        reading, values = self.advance(totals, batches, 0.0), np.full(self.size, np.nan)
        values[reading.rows] = reading.samples
        return values

    def advance(self, totals: RowTotals, batches: float, rate: float) -> Reading:
        rows, values = map(np.concatenate, zip(*totals, strict=True))
        rows, places, counts = np.unique(rows, return_inverse=True, return_counts=True)
        return Reading(np.bincount(places, values, len(rows)) / counts, None, rows)

    def weighted(self, constraint: Constraint, weights: Array | RowWeights, totals: None) -> Tensor:
        entries, rows = widen(constraint._differentiable).reshape(-1), constraint._rows
        assert rows is not None
        if callable(weights):
            values = constraint.value.detach().reshape(-1).to(entries.dtype)
            return entries.dot(weights(rows, values))
        return entries.dot(to_device(weights[rows], entries))

    def label(self, entry: int) -> str:
        return f"row {entry}"


@lru_cache(maxsize=256)
def _describe(shape: torch.Size, equality: bool) -> str:
    return f"{'an equality' if equality else 'a tensor'} of shape {tuple(shape)}"
