"""The estimator for `Constraint(values, index=, size=)`, which has one entry for each row."""

from collections.abc import Callable
from typing import Any

import numpy as np
from torch import Tensor

from torchcsa._common import Array, to_device, widen
from torchcsa.constraints._inputs import Check
from torchcsa.constraints.constraint import Constraint
from torchcsa.estimators.estimator import Estimator, Reading
from torchcsa.estimators.visits import Visits

RowTotals = list[tuple[Array, Array]]
RowWeights = Callable[[Array, Tensor], Tensor]


class IndexedEstimator(Estimator):
    """The estimator for a constraint of which each batch holds some rows.

    The layout is the batch's row numbers, and the totals are a list of (rows, values) pairs. A
    sample is a row's value less the timing bias that `Visits` estimates.
    """

    kind = "indexed"
    is_indexed = True

    @staticmethod
    def describe(constraint: Constraint) -> str:
        return f"{'equalities' if constraint.equality else 'limits'} on {constraint.size} rows"

    def _initialize(self, constraint: Constraint) -> None:
        assert constraint.size is not None
        self.size, self.has_surrogate = constraint.size, constraint.surrogate is not None
        self.visits = Visits(self.size)

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.size,)

    def measure(self, constraint: Constraint, checks: list[Check]) -> tuple[Tensor, Array | None]:
        return constraint._value.detach().reshape(-1), constraint._rows

    def is_new_layout(self, layout: Array) -> bool:
        return True

    def totals(self, measured: Array, layout: Array) -> RowTotals:
        return [(layout, measured)]

    def values(self, totals: RowTotals, batches: float) -> Array:
        (rows, samples), values = _by_row(totals), np.full(self.size, np.nan)
        values[rows] = samples
        return values

    def update(self, totals: RowTotals, batches: float, rate: float, steps: int) -> Reading:
        rows, values = _by_row(totals)
        samples = values - self.visits.bias(rows)
        self.visits.observe(rows, values)
        return Reading(samples, None, rows)

    def weighted_sum(
        self, constraint: Constraint, weights: Array | RowWeights, totals: None
    ) -> Tensor:
        """`weights` has an item for each row, or is a function of a batch's rows and samples."""
        entries, rows = widen(constraint._differentiable).reshape(-1), constraint._rows
        assert rows is not None
        if callable(weights):
            values = constraint.value.detach().reshape(-1).to(entries.dtype)
            return entries.dot(weights(rows, values - to_device(self.visits.bias(rows), values)))
        return entries.dot(to_device(weights[rows], entries))

    def label(self, entry: int) -> str:
        return f"row {entry}"

    def caveat(self) -> str:
        if not (self.equality and self.visits.wait > 1):
            return ""
        return "each row is measured just before a step corrects it; pass all rows on each step"

    def state(self) -> dict[str, Any]:
        return {**super().state(), "visits": self.visits.state()}

    def load(self, state: dict[str, Any]) -> Any:
        super().load(state)
        self.visits = Visits(self.size)
        # A migrated checkpoint may lack the visits, which the next epochs fill in.
        if "visits" in state:
            self.visits.load(state["visits"])
        return self


def _by_row(totals: RowTotals) -> tuple[Array, Array]:
    """The rows in order, and the mean value of each."""
    rows, values = map(np.concatenate, zip(*totals, strict=True))
    rows, places, counts = np.unique(rows, return_inverse=True, return_counts=True)
    return rows, np.bincount(places, values, len(rows)) / counts
