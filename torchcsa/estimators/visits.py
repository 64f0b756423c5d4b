"""How far a row's value at its visits is from its mean over time.

A row is pushed only when a batch holds it, and drifts back until its next visit. So it is measured
at the top of a sawtooth, whereas the solution averages the whole tooth. If the waits have mean 1
and variance v, and the row drifts by d in that time, its samples lead its mean by d·(1 − v)/2.
That is 0 for rows drawn independently, where v = 1, and nearly d/2 for shuffled epochs.
"""

import numpy as np

from torchcsa._common import Array, rms
from torchcsa._state import Stateful, Vector, fields

# A row that waits long had an early push before, which overstates its drift by up to a quarter.
SURE_SHARE = 0.8
# Waits that vary less, as in a fixed order, do not show the drift.
LEAST_VARIANCE = 0.01


class Visits(Stateful):
    """Regresses each row's change between visits on its wait.

    Attributes:
        count: The measurements so far, and `seen_at` that of each row's `latest` value.
        wait: The mean measurements between a row's visits; `variance` is in its square.
        change: The typical change between visits, lately. `covariance` is in this unit, so that
            it follows a falling learning rate at once.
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

    def lead(self, rows: Array) -> Array:
        covariance = self.covariance[rows].astype(np.float64)
        drift = covariance * (self.change / (self.variance + LEAST_VARIANCE))
        return drift * (SURE_SHARE * max(1 - self.variance, 0.0) / 2)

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
        # The pooled figures remember about an epoch, and each row a quarter of its visits.
        rate = min(len(rows) / self.size, 0.1) if self.wait else 1.0
        self.wait += rate * (float(waits.mean()) - self.wait)
        lateness = waits / self.wait - 1
        self.variance += rate * (float(lateness @ lateness) / len(rows) - self.variance)
        self.change += rate * (rms(changes) - self.change)
        if self.change:
            own = lateness * changes / self.change - self.covariance[rows]
            change = own * (4 / (self.count * len(rows) / self.size + 20))
            self.covariance[rows] = (self.covariance[rows] + change).clip(-1e4, 1e4)
