"""Gradient sizes, which turn unit-free pressures into weights."""

import math

import numpy as np

from torchcsa._common import Array, padded

SLOWEST_RATE = 0.02
# A gradient may be this many times longer than planned before it is shortened.
LONGEST_GRADIENT = 10.0
# Under this much pressure a constraint step may outgrow the objective's.
URGENT = 10.0
URGENT_GROWTH = 1.05
# An entry's first measurements may be off by orders of magnitude, so they count in log space.
ROUGH_MEASUREMENTS = 3


class GradientUnits:
    """Running root-mean-square norms of the objective's gradient and of each entry's.

    Only the norms of whole steps are seen, since a second backward pass would cost time and DDP
    forbids it. Entries that share a step share its surprise, by their part in it.
    """

    def __init__(self) -> None:
        self.objective = self.peak = 0.0
        self.objective_count = 0
        self.norms = self.counts = self.smallest = np.zeros(0)
        self.norm_per_size = 0.0

    @property
    def step_norm(self) -> float:
        """The length that a constraint step's gradient should have."""
        return self.objective or 1.0

    def estimates(self, sizes: Array) -> Array:
        """Each entry's gradient norm; a guess from the size of its values if never measured."""
        if len(sizes) > len(self.norms):
            self.norms, self.counts, self.smallest = (
                padded(array, len(sizes)) for array in (self.norms, self.counts, self.smallest)
            )
        return np.where(self.counts > 0, self.norms, sizes * (self.norm_per_size or 1.0))

    def observe_objective(self, norm: float) -> None:
        self.objective_count += 1
        rate = max(1 / self.objective_count, SLOWEST_RATE)
        self.objective = math.sqrt((1 - rate) * self.objective**2 + rate * norm**2)
        self.peak = max(self.peak, self.objective)

    def observe_constraints(self, weights: Array, sizes: Array, norm: float, total: float) -> None:
        if total > URGENT:
            # At the objective's own minimum its gradient is no guide to a useful step.
            self.objective = min(self.step_norm * URGENT_GROWTH, max(self.peak, 1.0))
        if norm == 0:
            return
        norms = self.estimates(sizes)
        parts = (padded(weights, len(norms)) * norms) ** 2
        expected = parts.sum()
        surprise = norm * norm / expected
        parts /= expected
        if not self.norm_per_size:
            self.norm_per_size = math.sqrt(surprise)
            norms, surprise = norms * self.norm_per_size, 1.0
        first = self.counts == 0
        self.counts = self.counts + parts
        rates = parts * np.maximum(1 / np.maximum(self.counts, 1), SLOWEST_RATE)
        factors = np.where(
            self.counts < ROUGH_MEASUREMENTS,
            surprise**rates,
            1 + rates * (min(surprise, LONGEST_GRADIENT**2) - 1),
        )
        # The floor keeps weights finite where a constraint flattens out short of its limit.
        self.smallest = np.where(first, 1e-8 * norms, self.smallest)
        self.norms = np.maximum(norms * np.sqrt(factors), self.smallest)
