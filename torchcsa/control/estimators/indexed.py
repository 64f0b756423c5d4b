"""The estimator for `Constraint(values, index=, size=)`, which has one entry for each row.

A step corrects a row only when its batch holds the row, which is a *visit*. The row then drifts
back until its next visit. Its value over time is a sawtooth that is always measured at the top,
whereas the solution averages the whole tooth. Let the intervals between visits have mean 1 and
variance v, and let the row drift by d in that time. The samples then exceed the row's mean by
d·(1 − v)/2. That is 0 for rows drawn independently, where v = 1, and near d/2 for shuffled epochs.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from torch import Tensor

from torchcsa._common import Array, to_device, widen
from torchcsa._state import Stateful, Vector, fields
from torchcsa.constraints._inputs import Check
from torchcsa.constraints.constraint import Constraint
from torchcsa.control.estimators.estimator import Estimator, Reading

# The share of the estimated bias that is removed. A long interval follows an early correction, so
# the regression overstates the drift by up to a quarter.
CORRECTED_SHARE = 0.8
# Intervals whose relative variance is below this, as in a fixed order, do not reveal the drift.
MIN_VARIANCE = 0.01


class Visits(Stateful):
    """A running regression of each row's change between two visits on the interval between them.

    Attributes:
        count: The number of batches so far.
        latest: Each row's value at its last visit, which was at batch number `seen_at`.
        wait: The mean interval between a row's visits, in batches.
        variance: The variance of the intervals, relative to `wait` squared.
        change: The recent root mean square of the changes between visits.
        covariance: Each row's covariance of change and interval, in units of `change`, so that
            the estimate follows a falling learning rate at once.
    """

    SCHEMA = {
        "count": int,
        **dict.fromkeys(fields("wait variance change"), float),
        **dict.fromkeys(fields("seen_at latest covariance"), Vector()),
    }

    def __init__(self, size: int) -> None:
        self.size, self.count = size, 0
        self.wait = self.variance = self.change = 0.0
        # There may be millions of rows, so each vector has the narrowest type that serves.
        self.seen_at, self.latest = np.zeros(size, np.int32), np.zeros(size, np.float32)
        self.covariance = np.zeros(size, np.float16)

    def bias(self, rows: Array) -> Array:
        """By how much a sample of each of these rows exceeds that row's mean over time."""
        covariance = self.covariance[rows].astype(np.float64)
        drift = covariance * (self.change / (self.variance + MIN_VARIANCE))
        return drift * (CORRECTED_SHARE * max(1 - self.variance, 0.0) / 2)

    def observe(self, rows: Array, values: Array) -> None:
        self.count += 1
        again = self.seen_at[rows] > 0
        if again.any():
            known = rows[again]
            self._regress(
                known, self.count - self.seen_at[known], values[again] - self.latest[known]
            )
        self.seen_at[rows], self.latest[rows] = self.count, values.clip(-1e38, 1e38)

    def _regress(self, rows: Array, waits: Array, changes: Array) -> None:
        # Shared statistics span about an epoch, and a row's own a quarter of its visits.
        rate = min(len(rows) / self.size, 0.1) if self.wait else 1.0
        self.wait += rate * (float(waits.mean()) - self.wait)
        lateness = waits / self.wait - 1
        self.variance += rate * (float(lateness @ lateness) / len(rows) - self.variance)
        self.change += rate * (math.sqrt(changes @ changes / len(rows)) - self.change)
        if self.change:
            own = lateness * changes / self.change - self.covariance[rows]
            change = own * (4 / (self.count * len(rows) / self.size + 20))
            self.covariance[rows] = (self.covariance[rows] + change).clip(-1e4, 1e4)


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
