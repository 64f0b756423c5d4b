"""Searches for a nearby point at which every constraint holds.

Each round linearises the violated entries and finds the shortest step that would satisfy them. A
rate follows its surrogate only loosely, so the step's length comes from a line search on the true
values. Once a feasible point is found, bisection moves it back towards the start as far as it
stays feasible.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchcsa._common import Array
from torchcsa.constraints._surrogates import sharpened
from torchcsa.feasibility.descent import relative_violation
from torchcsa.feasibility.failure import Candidate
from torchcsa.feasibility.linearisation import Linearisation
from torchcsa.feasibility.measurement import Measurement
from torchcsa.feasibility.noise import UNSEEDED
from torchcsa.feasibility.point import Point, Vector
from torchcsa.feasibility.repair_warnings import RepairWarnings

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
    """Moves `point` until the constraints that `data` measures hold.

    Attributes:
        warnings: What to tell the user about the repair. None until a violation has been found.
    """

    def __init__(self, data: Measurement, point: Point, params: list[Tensor]) -> None:
        self.data, self.point, self.params = data, point, params
        self.first_distance = 0.0
        self.warnings: RepairWarnings | None = None

    def run(self, start: Vector) -> bool:
        """Search from the present weights, and return whether they had to move.

        The result is as close to `start` as the final bisection can bring it. If no feasible point
        is found, this raises `NoFeasibleIterateError` and the caller must restore the weights.
        """
        values = self._measure()
        if (values <= 0).all():
            return False
        if self.data.noise.is_unseeded:
            raise ValueError(UNSEEDED)
        closest = Candidate.latest(self.data, values)
        self.warnings = self.warnings or RepairWarnings(self.data, self.point, self.params)
        self.first_distance = 0.0
        scales, least_violation = np.maximum(np.abs(values), 1e-300), np.inf
        active, stalls_in_a_row, stalls = np.zeros(len(values), dtype=bool), 0, 0
        for number in range(MOST_ROUNDS):
            if (values == np.inf).any():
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
                self._move_back_towards(start)
                return True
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
        linear = Linearisation(self.data, self.point, self.params, values, active)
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
