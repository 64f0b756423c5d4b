"""The estimator for a limit on a conditional value at risk (CVaR)."""

import math
from statistics import NormalDist

import numpy as np
import torch
from torch import Tensor

from torchcsa._common import Array
from torchcsa.constraints._forms import Statement, bare_statement
from torchcsa.constraints._inputs import Check
from torchcsa.constraints.risk import TailConstraint
from torchcsa.control.estimators.estimator import EstimatorWithLimit, Reading

# τ is estimated from about this many rows in the tail, which overstates the CVaR by under 1% of
# the losses' standard deviation.
TAIL_MEMORY = 200


class TailEstimator(EstimatorWithLimit):
    """The estimator of CVaR = τ + E[(loss − τ)₊] / tail, with the threshold τ kept across steps.

    τ = centre + deviations·√variance, so that τ follows the losses when they shift or shrink. The
    layout is the batch's number of rows and its limit. The totals are the weighted sums of 1,
    (loss − τ)₊, 1[loss > τ], loss − centre and (loss − centre)², and then the number of rows.

    Attributes:
        centre, variance: Moving averages of the losses' mean and variance.
        deviations: The position of τ, in standard deviations above `centre`.
        mass_per_row: The moving average of a row's weight.
    """

    _NUMBERS = ("limit", "tail", "centre", "variance", "mass_per_row", "deviations")
    SCHEMA = {**EstimatorWithLimit.SCHEMA, "steps": int, **dict.fromkeys(_NUMBERS, float)}
    kind = "tail"

    @staticmethod
    def describe(constraint: TailConstraint) -> str:
        return f"a CVaR with tail {constraint.tail}"

    def _initialize(self, constraint: TailConstraint) -> None:
        self.limit, self.tail = constraint.limit, constraint.tail
        self.size, self.steps = 1, 0
        self.centre = self.variance = self.mass_per_row = 0.0
        self.deviations = NormalDist().inv_cdf(1 - constraint.tail)

    @property
    def width(self) -> int:
        return 6

    @property
    def threshold(self) -> float:
        return self.centre + self.deviations * math.sqrt(self.variance)

    def measure(
        self, constraint: TailConstraint, checks: list[Check]
    ) -> tuple[Tensor, tuple[int, float]]:
        losses = constraint.losses.detach()
        over, offset = (losses - self.threshold).clamp(min=0), losses - self.centre
        rows = torch.stack([torch.ones_like(over), over, over.sign(), offset, offset * offset])
        return (rows * constraint.mass).sum(1), (len(losses), constraint.limit)

    def is_new_layout(self, layout: tuple[int, float]) -> bool:
        return layout[1] != self.limit

    def adopt_layout(self, layout: tuple[int, float]) -> None:
        self._record_move(self.limit - layout[1])
        self.limit = layout[1]

    def totals(self, measured: Array, layout: tuple[int, float]) -> Array:
        return np.append(measured, layout[0])

    def values(self, totals: Array, batches: float) -> Array:
        mass, excess = totals[:2]
        if not (mass and self.steps):
            return np.full(1, np.nan)
        return np.full(1, self.threshold + excess / (mass * self.tail) - self.limit)

    def update(self, totals: Array, batches: float, rate: float, steps: int) -> Reading:
        self._apply_move()
        value = self.values(totals, batches)
        self._data_weights = np.full(1, self._update_threshold(totals, steps))
        if not self._data_weights[0]:
            return Reading(np.zeros(1), np.zeros(1, dtype=bool))
        return Reading(value * self._data_weights)

    def rows_of(self, layout: tuple[int, float]) -> int:
        return layout[0]

    def rows_in(self, totals: Array) -> float:
        return float(totals[-1])

    def data_weights(self) -> Array:
        return self._data_weights

    def weighted_sum(
        self, constraint: TailConstraint, weights: Array, totals: Array | None
    ) -> Tensor:
        mass = self.mass_per_row * len(constraint.mass) if totals is None else totals[0]
        return constraint.excess(self.threshold) * (weights.item() / float(mass or math.inf))

    def statement(self, entry: int, value: float) -> Statement:
        return bare_statement(value, False, self.limit)

    def limits(self) -> Array:
        return np.full(1, abs(self.limit))

    def _update_threshold(self, totals: Array, steps: int) -> float:
        """Move τ towards the losses' quantile, and return these rows' mass over the usual mass."""
        mass, _, above, offset, square, rows = totals.tolist()
        if not mass:
            return 0.0
        self.steps += steps
        rate = max(min(rows * self.tail / TAIL_MEMORY, 0.5), 10 / (self.steps / steps + 9))
        shift = rate * offset / mass
        self.centre += shift
        self.variance = max((1 - rate) * self.variance + rate * square / mass - shift**2, 0.0)
        self.mass_per_row += rate * (mass / rows - self.mass_per_row)
        if self.steps == 1:
            return 0.0
        # A Newton step on the tail's probability, for a density of about twice the tail.
        move = rate * (above / mass - self.tail) / (2 * self.tail)
        # Cantelli's inequality bounds any distribution's quantile.
        odds = math.sqrt((1 - self.tail) / self.tail)
        self.deviations = min(max(self.deviations + min(move, 1.0), -1 / odds), odds)
        return mass / rows / self.mass_per_row
