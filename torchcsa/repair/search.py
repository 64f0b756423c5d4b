"""Searches for a nearby point at which every constraint holds.

Each round takes the gradients of the violated constraints in one pass, computes the shortest step
that satisfies their linearisation, and chooses the step's length on the true values.
"""

from functools import partial

import numpy as np

from torchcsa._common import Array
from torchcsa.repair.failure import Attempts
from torchcsa.repair.line_search import LineSearch
from torchcsa.repair.linearisation import Linearisation
from torchcsa.repair.measurement import Measurement
from torchcsa.repair.point import Point, sketch
from torchcsa.repair.quasi_newton import QuasiNewton
from torchcsa.repair.rates import boundary_surrogates

# A round aims past the limits by a fraction of the distance to them. The fraction starts at the
# first of these numbers, and doubles each round up to the second.
FIRST_OVERSHOOT, LAST_OVERSHOOT = 0.05, 0.5
# That distance counts as at least a fraction of the first round's, or else many sides would
# approach their limits without crossing them. This fraction doubles with each stalled round.
# On held-out rows the distance can grow to a standard error, since those rows give no gradient, and
# their rate has local minima a few rows apart.
FIRST_DISTANCE, LAST_DISTANCE = 0.01, 0.1
# A round has stalled if the sum of the squared distances is above this fraction of the last one.
STALLED = 0.9
# Each stalled round switches to the next of these factors on the rows under a rate's kernel. Only a
# narrow kernel tells opposing rates apart, and only a wide one leaves a local minimum.
KERNEL_SIZES = (1.0, 0.5, 0.25, 4.0)
# If the step has to work on held-out rows, the kernel covers this many times as many rows.
HELD_OUT_SIZE = 4.0
# A long step along an outdated gradient harms the model. So round k takes at most GROWTH^k times
# its step. If the best length leaves more than the fraction LEFT of the merit, the constraints are
# far from linear, and the round takes only k + 4 tenths of that length.
GROWTH, LEFT = 1.2, 0.1
# The ridge is this fraction of curvature × distance, so it shortens steps where the sides bend.
RIDGE, LEAST_RIDGE = 0.1, 1e-4
# A side is near enough to its limit within these fractions of its first violation or of its
# standard error.
OF_THE_VIOLATION, OF_THE_ERROR = 0.002, 0.05


def search(data: Measurement, point: Point, attempts: Attempts) -> None:
    """Move from the present weights, whose reading is `data.latest`, to a feasible point nearby.

    Afterwards `data.latest` is the reading of that point. If none is found, this raises
    `NoFeasibleIterateError`, and the caller must restore the weights.
    """

    def measure() -> Array:
        data.measure()
        return attempts.note()

    def is_done() -> bool:
        is_met = (data.values <= 0).all()
        return bool((measure() <= 0).all() if is_met and data.latest.recorded_gradients else is_met)

    if is_done():
        return
    values, steps = attempts.note(), QuasiNewton(has_exact_gradients=not data.holds_out_rows)
    tolerances = np.maximum(OF_THE_VIOLATION * values, OF_THE_ERROR * data.latest.standard_errors)
    active, scales = values > 0, np.zeros(len(values))
    number, stalls, first_distance, last_square = 0, 0, 0.0, np.inf
    while point.params and (values < np.inf).all() and not attempts.have_stalled():
        active |= values > 0
        size = KERNEL_SIZES[stalls % len(KERNEL_SIZES)] * (
            HELD_OUT_SIZE if data.holds_out_rows else 1
        )
        surrogates = boundary_surrogates(data.latest, values, size)
        linear = Linearisation(data, point, values, active, surrogates)
        values = attempts.note()
        if is_done():
            return
        if not len(linear.distances):
            break
        if (distance := float(linear.distances.max())) <= 0:
            # Other sides are violated than those that were expected.
            values = data.values
            continue

        square = float(np.square(np.maximum(linear.distances, 0)).sum())
        stalls, last_square = stalls + (square > STALLED * last_square), square
        scales = np.where(linear.coefficients.any(0), linear.coefficients.max(0), scales)
        error = (scales * data.latest.standard_errors)[values > 0].max(initial=0.0)
        first_distance = first_distance or max(
            distance, data.holds_out_rows * error / LAST_DISTANCE
        )
        distance = max(distance, min(FIRST_DISTANCE * 2.0**stalls, LAST_DISTANCE) * first_distance)
        overshoot = distance * min(FIRST_OVERSHOOT * 2.0**number, LAST_OVERSHOOT)
        steps.learn(linear)
        ridge = max(RIDGE * steps.curvature * square**0.5, LEAST_RIDGE)
        step = steps.step(linear, linear.distances + overshoot, ridge)
        slopes = linear.slopes(sketch(step))
        del linear

        number += 1
        line, merit = (
            LineSearch(data, point, step, slopes, measure),
            partial(_merit, scales, overshoot / 2),
        )
        length = line.best_length(merit, GROWTH**number, tolerances)
        if length not in line.values and merit(line.predict(length)) > LEFT * merit(values):
            length *= min((number + 3) / 10, 1.0)
        line.move_to(length)
        values = line.predict(length)
        if length in line.values and is_done():
            return
        del line
        for part in step:
            part.mul_(length)
    raise attempts.error()


def _merit(scales: Array, overshoot: float, values: Array) -> float:
    """The sum of the squared distances to points just inside the limits.

    `scales` turns a side's value into its distance. It is 0 for a side that has had no gradient.
    """
    if (values == np.inf).any():
        return np.inf
    distances = scales[scales > 0] * values[scales > 0]
    return float(np.square(np.maximum(distances + overshoot, 0)).sum())
