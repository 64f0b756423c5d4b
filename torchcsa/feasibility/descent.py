"""Approaches the limits along a path on which the user's loss stays low.

The shortest move to the limits can be very costly. Each round here takes the step d nearest to a
gradient step −t·∇f among those that remove a share of each linearised violation:

    minimise ‖d + t·∇f‖²   subject to   ∇g·d ≤ −share·g   for each entry g.

The step size t is the inverse of the Lagrangian's curvature along the latest step, much as in
Barzilai and Borwein's method, so no line search is needed.
The result is nearly feasible, and a repair ends it.
"""

import numpy as np
from torch import Tensor

from torchcsa._common import Array
from torchcsa.feasibility.linearisation import Linearisation
from torchcsa.feasibility.measurement import Measurement
from torchcsa.feasibility.objective import Objective
from torchcsa.feasibility.point import Point, Vector, sketch

# The share of each violation that a round removes, at the start and at the end of the passes.
FIRST_SHARE, LAST_SHARE = 0.1, 0.7
# The most that the step size grows in a round.
GROWTH = 3.0


def descend(
    data: Measurement, objective: Objective, point: Point, params: list[Tensor], passes: int
) -> Vector:
    """Move the model for about this many passes, and leave and return the path's best point.

    The last point need not be the best, since a rate's surrogate can fall while the rate does not.
    `objective.after` must be the loss after the shortest repair, which sets a violation's price.
    """
    first, size = data.call.passes, _StepSize()
    values = data.measure()
    watched, sizes = values > 0, np.maximum(np.abs(values), 1e-300)
    # The last part of a violation costs about twice as much to remove as the average part.
    price = 2 * (objective.after - objective.before) / watched.sum()
    best, least = point.read(), np.inf
    while (done := (data.call.passes - first) / passes) < 1 and not (values == np.inf).any():
        watched, sizes = watched | (values > 0), np.maximum(sizes, values)
        linear = Linearisation(data, point, params, values, watched)
        loss = objective.backward()
        gradient = point.take_gradient(data.group)
        slope = sketch(gradient)
        if not (linear.table.any() and np.isfinite(loss) and np.isfinite(slope).all()):
            break
        if (merit := loss + price * relative_violation(values, sizes)) < least:
            least = merit
            point.read_into(best)
        # Lowering the loss beyond where it was is training, which is not the repair's job.
        is_low = loss <= objective.before
        if is_low and (values <= 0).all():
            break
        t = 0.0 if is_low else size.following(slope, linear)
        share = FIRST_SHARE + (LAST_SHARE - FIRST_SHARE) * done
        duals = linear.duals(share * linear.distances - t * (linear.table @ slope))
        size.remember(slope, linear, duals, t)
        point.add(linear.combined(-duals, [part.mul_(-t) for part in gradient]))
        del gradient, linear
        values = data.measure()
    point.write(best)
    return best


def relative_violation(values: Array, sizes: Array) -> float:
    """The sum of the entries' violations, each as a share of its size."""
    return float((values[values > 0] / sizes[values > 0]).sum())


class _StepSize:
    """t = ‖s‖ / ‖y‖, where the latest step s changed the Lagrangian's gradient by y.

    All vectors are sketches, so no further copy of the parameters is held.
    """

    def __init__(self) -> None:
        self.size = 0.0
        self.latest: tuple[Array, Array, Array] | None = None

    def following(self, slope: Array, linear: Linearisation) -> float:
        if self.latest is None:
            return 0.0
        step, multipliers, earlier = self.latest
        factors = linear.blend @ multipliers / np.square(linear.blend).sum(1)
        change = slope + factors @ linear.table - earlier
        if np.linalg.norm(change):
            estimate = float(np.linalg.norm(step) / np.linalg.norm(change))
            self.size = min(estimate, GROWTH * self.size) if self.size else estimate
        return self.size

    def remember(self, slope: Array, linear: Linearisation, duals: Array, t: float) -> None:
        """Keep the step, the entries' multipliers and the Lagrangian's gradient."""
        factors = duals / t if t else np.zeros_like(duals)
        step = -t * slope - duals @ linear.table
        self.latest = step, factors @ linear.blend, slope + factors @ linear.table
