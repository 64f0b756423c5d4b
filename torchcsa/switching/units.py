"""Gradient sizes, which turn unit-free pressures into weights."""

import math
from typing import Any

from torchcsa._common import Array, padded
from torchcsa._lanes import Lanes

SLOWEST_RATE = 0.02
# A gradient may be this many times longer than planned before it is shortened.
LONGEST_GRADIENT = 10.0
# Under this much pressure a constraint step may outgrow the objective's.
URGENT = 50.0
URGENT_GROWTH = 1.05
# An entry's first measurements may be off by orders of magnitude, so they count in log space.
ROUGH_MEASUREMENTS = 3
# A norm may shrink this far, which keeps weights finite where a constraint flattens out.
SMALLEST_NORM = 1e-8


class GradientUnits:
    """Running root-mean-square norms of the objective's gradient and of each entry's.

    Only the norms of whole steps are seen, since a second backward pass would cost time and DDP
    forbids it. Entries that share a step share its surprise, by their part in it. An entry that
    has never been measured is guessed from the size of its values, times `norm_per_size`.
    """

    def __init__(self) -> None:
        self.objective = self.peak = self.norm_per_size = 0.0
        self.objective_count = 0
        self.urgency = 1.0
        self.entries = Lanes(["norm", "count", "floor"])

    @property
    def step_norm(self) -> float:
        """The length that a constraint step's gradient should have."""
        return (self.objective or 1.0) * self.urgency

    def weights(self, controller: Lanes, factor: float) -> Array:
        """Weights at which each entry's gradient has the length factor × its pressure."""
        if controller.size > self.entries.size:
            self.entries.grow(controller.size)
        return controller.map(_weight, factor, self.norm_per_size or 1.0, beside=self.entries)

    def observe_objective(self, norm: float) -> None:
        self.objective_count += 1
        rate = max(1 / self.objective_count, SLOWEST_RATE)
        self.objective = math.sqrt((1 - rate) * self.objective**2 + rate * norm**2)
        self.peak = max(self.peak, self.objective)

    def observe_pressure(self, pressure: float) -> None:
        """At the objective's own minimum its gradient is no guide to a useful step."""
        if pressure > URGENT or self.urgency > 1:
            change = URGENT_GROWTH if pressure > URGENT else 1 / URGENT_GROWTH
            most = max(self.peak, 1.0) / (self.objective or 1.0)
            self.urgency = max(min(self.urgency * change, most), 1.0)

    def measurements(self, shares: Array) -> float:
        """How often the entries have been measured, on average over these shares of a step."""
        return float(self.entries["count"][: len(shares)] @ shares / shares.sum())

    def observe_constraints(self, controller: Lanes, weights: Array, norm: float) -> None:
        if norm == 0:
            return
        norms = controller.map(_norm, self.norm_per_size or 1.0, beside=self.entries)
        squares = (padded(weights, len(norms)) * norms) ** 2
        expected = float(squares.sum())
        parts, surprise = squares / expected, norm * norm / expected
        if not self.norm_per_size:
            self.norm_per_size = math.sqrt(surprise)
            norms, surprise = norms * self.norm_per_size, 1.0
        self.entries.update(_learn, (norms, parts), float(parts.dot(parts)), surprise)

    def state(self) -> dict[str, Any]:
        return {**vars(self), "entries": self.entries.state()}

    def load(self, state: dict[str, Any]) -> None:
        self.entries.load(state["entries"])
        vars(self).update({name: state[name] for name in vars(self) if name != "entries"})


def _norm(ops: Any, control: Any, entry: Any, norm_per_size: float) -> Any:
    norm, count, _ = entry
    return norm * (count > 0) + control[1] * norm_per_size * (count == 0)


def _weight(ops: Any, control: Any, entry: Any, factor: float, norm_per_size: float) -> Any:
    return factor * control[0] / _norm(ops, control, entry, norm_per_size)


def _learn(ops: Any, entry: Any, norm: Any, part: Any, focus: float, surprise: float) -> tuple:
    _, count, floor = entry
    floor = floor * (count > 0) + SMALLEST_NORM * norm * (count == 0)
    count = count + part
    rate = part * ops.maximum(1 / ops.maximum(count, 1.0), SLOWEST_RATE)
    # Many entries in equal parts may all be off alike, so each takes the whole of the surprise.
    rough = surprise ** ops.minimum(rate / focus, 1.0)
    fine = 1 + rate * (min(surprise, LONGEST_GRADIENT**2) - 1)
    factor = rough * (count < ROUGH_MEASUREMENTS) + fine * (count >= ROUGH_MEASUREMENTS)
    return ops.maximum(norm * ops.sqrt(factor), floor), count, floor
