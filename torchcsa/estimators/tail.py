"""Limits on a conditional value at risk."""

import math
from statistics import NormalDist

import numpy as np
import torch
from torch import Tensor

from torchcsa._common import Array
from torchcsa.constraints.entries.forms import Statement, bare_statement
from torchcsa.constraints.entries.tail_mean import TailConstraint
from torchcsa.estimators.estimator import MovingLimit, Reading

# τ remembers about this many tail samples; the CVaR is overstated by under 1% of a deviation.
TAIL_MEMORY = 200


class TailEstimator(MovingLimit):
    """Keeps τ = centre + deviations·spread, so that τ moves with the losses and has no units."""

    _NUMBERS = ("limit", "tail", "centre", "variance", "mass_per_row", "deviations")
    SCHEMA = {**MovingLimit.SCHEMA, "steps": int, **dict.fromkeys(_NUMBERS, float)}
    kind = "tail"

    @staticmethod
    def describe(constraint: TailConstraint) -> str:
        return f"a CVaR with tail {constraint.tail}"

    def start(self, constraint: TailConstraint) -> None:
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

    def measure(self, constraint: TailConstraint) -> tuple[Tensor, tuple[int, float]]:
        losses = constraint.losses.detach()
        over, offset = (losses - self.threshold).clamp(min=0), losses - self.centre
        rows = torch.stack([torch.ones_like(over), over, over.sign(), offset, offset * offset])
        return (rows * constraint.mass).sum(1), (len(losses), constraint.limit)

    def is_new(self, layout: tuple[int, float]) -> bool:
        return layout[1] != self.limit

    def admit(self, layout: tuple[int, float]) -> None:
        self._move, self.limit = self.limit - layout[1], layout[1]

    def place(self, measured: Array, layout: tuple[int, float]) -> Array:
        return np.append(measured, layout[0])

    def values(self, totals: Array, batches: float) -> Array:
        mass, excess = totals[:2]
        if not (mass and self.steps):
            return np.full(1, np.nan)
        return np.full(1, self.threshold + excess / (mass * self.tail) - self.limit)

    def advance(self, totals: Array, batches: float, rate: float, steps: int) -> Reading:
        self._note_move()
        value = self.values(totals, batches)
        self._evidence = np.full(1, self._learn_threshold(totals, steps))
        if not self._evidence[0]:
            return Reading(np.zeros(1), np.zeros(1, dtype=bool))
        return Reading(value * self._evidence)

    def evidence(self) -> Array:
        return self._evidence

    def weighted(self, constraint: TailConstraint, weights: Array, totals: Array | None) -> Tensor:
        mass = self.mass_per_row * len(constraint.mass) if totals is None else totals[0]
        return constraint.excess(self.threshold) * (weights.item() / float(mass or math.inf))

    def statement(self, entry: int, value: float) -> Statement:
        return bare_statement(value, False, self.limit)

    def limits(self) -> Array:
        return np.full(1, abs(self.limit))

    def _learn_threshold(self, totals: Array, steps: int) -> float:
        """Returns the step's weight of evidence."""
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
