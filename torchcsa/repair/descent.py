"""Moves a model towards its limits along a path on which the user's loss stays low.

The shortest move to the limits can raise the loss a great deal. Each round here takes a
quasi-Newton step on the loss, among the steps that remove a fraction of each linearised violation.
The rates keep their own smooth surrogates, which generalise best. The result is nearly feasible,
and `search.py` removes the remaining violation.
"""

import numpy as np

from torchcsa.repair.evaluation import mean_loss
from torchcsa.repair.linearisation import Linearisation
from torchcsa.repair.measurement import Measurement
from torchcsa.repair.objective import Objective
from torchcsa.repair.point import Point
from torchcsa.repair.quasi_newton import QuasiNewton

# The fraction of each violation that a round removes, and the ridge of its quadratic program.
FRACTION, RIDGE = 0.3, 1e-3
# Losses that differ by less than this fraction count as equal.
EQUAL = 0.003
# The descent ends when this many rounds together have gained nothing. Rounds count only when the
# violation is under this fraction of the first.
WINDOW, NEAR = 5, 0.2


def descend(data: Measurement, loss: Objective, point: Point, rise: float, last_pass: int) -> None:
    """Descend from the present weights, and leave the reading of the result in `data.latest`.

    Args:
        rise: How much the shortest repair from these weights raises the loss.
        last_pass: The descent ends when the repair has made about this many passes in all.
    """
    steps = QuasiNewton(has_exact_gradients=not data.holds_out_rows)
    active, forecasts = data.values > 0, list[float]()
    best = None
    while True:
        active |= data.values > 0
        linear = Linearisation(data, point, data.values, active, {}, loss)
        present, distance = mean_loss(loss.batches), np.linalg.norm(linear.distances.clip(min=0))
        finite = [present, data.values.max(), *linear.loss_sketch]  # type: ignore[misc]
        if not (len(linear.distances) and np.isfinite(finite).all()):
            break
        if not steps.latest_step:
            before, first_distance = present, distance or 1.0
        # The loss to expect after the search has removed the rest of the violation.
        left = float(distance / first_distance)
        forecast = present + rise * left
        # A step on the loss can raise a rate that its surrogate says it has kept, so the path can
        # go astray. The last part of a violation costs about twice as much as the average part.
        if point.has_room_for(4) and (best is None or forecast + rise * left < best[0]):
            best = forecast + rise * left, point.read(), data.latest
        is_final = forecast <= before + EQUAL * abs(before) or data.call.passes >= last_pass
        if left <= NEAR:
            forecasts.append(forecast)
            is_final |= _has_settled(forecasts, data.call.passes + WINDOW >= last_pass)
        if is_final:
            break
        steps.learn(linear)
        # A repair only limits the rise of the loss. Lowering the loss further would be training.
        is_low = present < before - 3 * EQUAL * abs(before)
        t = 0.0 if is_low or not steps.curvature else 1 / steps.curvature
        point.add(steps.step(linear, (1.0 if is_low else FRACTION) * linear.distances, RIDGE, t))
        del linear
    if best is not None:
        point.write(best[1])
        data.latest = best[2]


def _has_settled(forecasts: list[float], is_late: bool) -> bool:
    """Whether to stop early. The path is not monotone, so it should end near its lowest point."""
    latest, noise = forecasts[-1], EQUAL * abs(forecasts[-1])
    has_stalled = len(forecasts) > WINDOW and latest > min(forecasts[:-WINDOW]) - noise
    return latest <= min(forecasts) + noise and (has_stalled or is_late)
