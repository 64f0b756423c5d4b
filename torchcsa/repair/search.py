"""Searches for a nearby point at which every constraint holds.

Each round linearises the violated entries and finds the shortest step that would satisfy them. A
rate follows its surrogate only loosely, so the step's length comes from a line search on the true
values. Once a feasible point is found, bisection moves it back towards the start as far as it
stays feasible.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcsa._common import Array
from torchcsa.constraints._surrogates import sharpened
from torchcsa.errors import NoFeasibleIterateError
from torchcsa.repair.descent import relative_violation
from torchcsa.repair.linearisation import Linearisation
from torchcsa.repair.measurement import Measurement
from torchcsa.repair.noise import UNSEEDED
from torchcsa.repair.point import Point, Vector
from torchcsa.repair.report import ConstraintReport, Report
from torchcsa.repair.verdicts import measured_report

MOST_ROUNDS = 100
# The search gives up after this many rounds in a row without progress.
MOST_STALLED_ROUNDS = 12
# A round takes at least this fraction of its step, even uphill, to escape shallow local minima.
SHORTEST_STEP = 1 / 64
# A round aims past the limit by a fraction of the distance to it. The fraction starts at the first
# of these numbers, and doubles each round up to the second.
FIRST_OVERSHOOT, LAST_OVERSHOOT = 1e-3, 0.5
# That distance counts as at least this fraction of the first round's, or else many entries would
# approach their limits without crossing them. The fraction doubles with each stalled round.
LEAST_DISTANCE = 0.01
# The gradient of a rate's own surrogate (None) generalises best, but can point uphill when rates
# oppose each other. After each stalled round, the search switches to the next of these.
SURROGATES = (None, sharpened(8.0), sharpened(32.0), sharpened(128.0))

# Maps the entries' values to one number for the line search to minimise. It is 0 if all are met.
Merit = Callable[[Array], float]


class FeasibilitySearch:
    """Moves `point` until the constraints that `data` measures hold."""

    def __init__(self, data: Measurement, point: Point) -> None:
        self.data, self.point, self.first_distance = data, point, 0.0

    def run(self, start: Vector, values: Array) -> None:
        """Search from the present weights, where the latest measurement gave `values`.

        The result is as close to `start` as the final bisection can bring it. If no feasible point
        is found, this raises `NoFeasibleIterateError` and the caller must restore the weights.
        """
        self.values = values
        if (values <= 0).all():
            return
        if self.data.noise.is_unseeded:
            raise ValueError(UNSEEDED)
        closest = Candidate.latest(self.data, values)
        self.first_distance = 0.0
        scales, least_violation = np.maximum(np.abs(values), 1e-300), np.inf
        active, stalls_in_a_row, stalls = np.zeros(len(values), dtype=bool), 0, 0
        for number in range(MOST_ROUNDS):
            if (values == np.inf).any() or not self.point.params:
                break
            # Entries have different units, so each is divided by its largest violation so far.
            scales = np.maximum(scales, values)
            violation = relative_violation(values, scales)
            if violation < relative_violation(closest.values, scales):
                closest = Candidate.latest(self.data, values)
            stalls_in_a_row = 0 if violation < 0.99 * least_violation else stalls_in_a_row + 1
            least_violation = min(violation, least_violation)
            if stalls_in_a_row == MOST_STALLED_ROUNDS:
                break
            stalls += bool(stalls_in_a_row)
            self.data.surrogate = SURROGATES[stalls % len(SURROGATES)]
            active |= values > 0
            overshoot = min(FIRST_OVERSHOOT * 2**number, LAST_OVERSHOOT)
            plan = self._plan(values, active, overshoot, min(LEAST_DISTANCE * 2**stalls, 1.0))
            if plan is None:
                break
            values = self._line_search(*plan, longest=2.0 ** min(number, 30))
            del plan
            if (values <= 0).all():
                return self._move_back_towards(start)
        raise closest.error()

    def _measure(self) -> Array:
        self.values = self.data.measure()
        return self.values

    def _measure_at(self, operation: Callable[..., Tensor], first: Vector, second: Vector) -> Array:
        """Set the weights to `operation(first, second)`, and measure the constraints there."""
        self.point.combine(operation, first, second)
        return self._measure()

    def _plan(
        self, values: Array, active: Array, overshoot: float, least_distance: float
    ) -> tuple[Vector, Merit] | None:
        """The next step and its merit function, or None if no gradient leads anywhere."""
        linear = Linearisation(self.data, self.point, values, active)
        if not linear.sketches.any() or (distance := float(linear.distances.max())) <= 0:
            return None
        self.first_distance = self.first_distance or distance
        distance = max(distance, least_distance * self.first_distance)

        duals = linear.duals(linear.distances / distance + overshoot)
        step = linear.combined(-duals * distance, [])
        if not step:
            return None
        scales, clearance = linear.coefficients.max(0), overshoot * distance / 2

        def merit(trial: Array) -> float:
            if (trial == np.inf).any():
                return np.inf
            if (trial <= 0).all():
                return 0.0
            distances = scales[scales > 0] * trial[scales > 0]
            return float(np.square(np.maximum(distances + clearance, 0)).sum())

        return step, merit

    def _line_search(self, step: Vector, merit: Merit, longest: float) -> Array:
        """Move by the multiple of `step` with the least merit, and return the values there.

        If several multiples are feasible, about the shortest of them is taken. Early rounds pass a
        small `longest`, since recomputing the gradient often gives a shorter path.
        """
        before, merits = merit(self.values), dict[float, float]()
        here = self.point.read()

        def at(length: float) -> float:
            if length not in merits:
                values = self._measure_at(partial(torch.add, alpha=length), here, step)
                merits[length] = merit(values)
            return merits[length]

        # A rate is piecewise constant, so equal merits mean that the step is too short.
        length = 1.0
        while length > SHORTEST_STEP and (at(length) > before or at(length / 2) < at(length)):
            length /= 2
        while 0 < at(length) <= before and length < longest and at(2 * length) <= at(length):
            length *= 2
        if at(length) == 0:
            length = _bisect(lambda t: at(t) == 0, 0.0, length, 5)
        return self._measure_at(partial(torch.add, alpha=length), here, step)

    def _move_back_towards(self, start: Vector) -> None:
        """Move from the present, feasible weights towards `start`, while they stay feasible."""
        found = self.point.read()

        def is_feasible(fraction: float) -> bool:
            values = self._measure_at(partial(torch.lerp, weight=fraction), start, found)
            return bool((values <= 0).all())

        fraction = _bisect(is_feasible, 0.0, 1.0, 12)
        if fraction < 1 and is_feasible(fraction):
            return
        self.point.write(found)
        if not (self._measure() <= 0).all():
            raise RuntimeError(
                "evaluate gave different values for the same weights. Use the same rows on every "
                "call, and no random noise."
            )


def _bisect(is_true: Callable[[float], bool], low: float, high: float, halvings: int) -> float:
    """A number near the least for which `is_true` holds. It must hold at `high`, and not `low`."""
    for _ in range(halvings):
        middle = (low + high) / 2
        low, high = (low, middle) if is_true(middle) else (middle, high)
    return high


class Candidate(NamedTuple):
    """The measurements of one model that a repair has tried.

    Attributes:
        values: Each entry's excess over its limit, plus its margin.
        shortfalls: The same values, split by the constraints' names.
        report: Each constraint's verdict, without margins.
    """

    values: Array
    shortfalls: dict[str, Array]
    report: Report

    @classmethod
    def latest(cls, data: Measurement, values: Array) -> "Candidate":
        """The model that `data` measured last, which gave `values`."""
        return cls(values, data.by_name(values), measured_report(data))

    def error(self) -> NoFeasibleIterateError:
        lines = [
            _line(name, self.report.constraints[name], own) for name, own in self.shortfalls.items()
        ]
        message = (
            "The repair found no weights that meet all the constraints and their margins. In "
            "the model that came closest:\n{}\nLoosen those limits or the margin, or train longer."
        )
        return NoFeasibleIterateError(message.format("\n".join(lines)), self.report)


def _line(name: str, item: ConstraintReport, shortfalls: Array) -> str:
    """One constraint's line of the message: its value, its margin, and how far to loosen it."""
    shortfall, others = float(shortfalls.max(initial=-np.inf)), (shortfalls > 0).sum() - 1
    if shortfall == np.inf:
        return f"- constraint {name!r} has no finite value on this data"
    entry = f", {item.entry}" if item.entry else ""
    line = (
        f"- constraint {name!r} was {item.estimate:+.4g} from its limit "
        f"({item.quantity:.4g}, {item.relation} {item.limit:.4g}{entry})"
    )
    margin = shortfall - item.estimate
    if margin > 1e-5 * max(abs(item.limit), abs(shortfall)):
        line += f", and needs a margin of {margin:.2g}"
    if shortfall <= 0:
        return f"{line}: met"
    if item.relation == "equal to":
        return f"{line}: allow a tolerance of about {shortfall:.2g}"
    loosened = item.limit + (shortfall if item.relation == "at most" else -shortfall)
    line += f": loosen it to about {loosened:.3g}"
    return f"{line}, and likewise for {others} more of its bounds or groups" if others else line
