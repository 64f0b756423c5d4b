"""Moves a model towards its limits along a path on which the user's loss f stays low.

The shortest move to the limits can raise the loss a great deal. Each round here takes the step d
nearest to a gradient step −t·∇f, among those that remove a fraction of each linearised violation:

    minimise ‖d + t·∇f‖²   subject to   ∇g·d ≤ −fraction·g   for each entry g.

The step size t is the inverse of the Lagrangian's curvature along the latest step, much as in
Barzilai and Borwein's method, so no line search is needed.
The result is nearly feasible, and `search.py` removes the remaining violation.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import torch.distributed as dist
from torch import Tensor

from torchcsa._common import Array, positive
from torchcsa._distributed import gather, gathered
from torchcsa.repair.evaluation import NoBatchesError, batches_of
from torchcsa.repair.linearisation import Linearisation
from torchcsa.repair.measurement import Measurement
from torchcsa.repair.point import Point, Vector, sketch

# The fraction of each violation that a round removes, in the first round and in the last.
FIRST_FRACTION, LAST_FRACTION = 0.1, 0.7
# The largest factor by which the step size grows in a round.
LARGEST_GROWTH = 3.0


def descend(data: Measurement, objective: "Objective", point: Point, passes: int) -> Vector:
    """Descend for about `passes` passes over the data, and return the path's best point.

    The model is left at that point, which has the least loss + penalty × violation. The last point
    need not be the best, since a rate's surrogate can fall while the rate does not.
    `objective.after` must be the loss after the shortest repair, from which the penalty is set.
    """
    first_pass, step_size = data.call.passes, _StepSize()
    values = data.measure()
    active, scales = values > 0, np.maximum(np.abs(values), 1e-300)
    # The last part of a violation costs about twice as much to remove as the average part.
    penalty = 2 * (objective.after - objective.before) / active.sum()
    best, least_merit = point.read(), np.inf
    while (progress := (data.call.passes - first_pass) / passes) < 1 and not (
        values == np.inf
    ).any():
        active, scales = active | (values > 0), np.maximum(scales, values)
        linear = Linearisation(data, point, values, active)
        loss = objective.backward()
        gradient = point.take_gradient(data.group)
        loss_gradient = sketch(gradient)
        if not (linear.sketches.any() and np.isfinite(loss) and np.isfinite(loss_gradient).all()):
            break
        if (merit := loss + penalty * relative_violation(values, scales)) < least_merit:
            least_merit = merit
            point.read_into(best)
        # A repair only limits the rise of the loss. Lowering it further would be training.
        is_low = loss <= objective.before
        if is_low and (values <= 0).all():
            break
        t = 0.0 if is_low else step_size.estimate(loss_gradient, linear)
        fraction = FIRST_FRACTION + (LAST_FRACTION - FIRST_FRACTION) * progress
        duals = linear.duals(fraction * linear.distances - t * (linear.sketches @ loss_gradient))
        step_size.remember(loss_gradient, linear, duals, t)
        point.add(linear.combined(-duals, [part.mul_(-t) for part in gradient]))
        del gradient, linear
        values = data.measure()
    point.write(best)
    return best


def relative_violation(values: Array, scales: Array) -> float:
    """The sum of the entries' violations, each divided by its scale."""
    return float((values[values > 0] / scales[values > 0]).sum())


class _StepSize:
    """Estimates the step size as the inverse of the Lagrangian's curvature.

    t = ‖s‖ / ‖y‖, where the latest step s changed the Lagrangian's gradient by y. All vectors are
    compressed by `sketch`, so that no further copy of the parameters is stored.
    """

    def __init__(self) -> None:
        self.size = 0.0
        self.latest: tuple[Array, Array, Array] | None = None

    def estimate(self, loss_gradient: Array, linear: Linearisation) -> float:
        """The step size for this round, given the loss's gradient and the constraints'."""
        if self.latest is None:
            return 0.0
        step, multipliers, earlier = self.latest
        factors = linear.coefficients @ multipliers / np.square(linear.coefficients).sum(1)
        change = loss_gradient + factors @ linear.sketches - earlier
        if np.linalg.norm(change):
            estimate = float(np.linalg.norm(step) / np.linalg.norm(change))
            self.size = min(estimate, LARGEST_GROWTH * self.size) if self.size else estimate
        return self.size

    def remember(self, loss_gradient: Array, linear: Linearisation, duals: Array, t: float) -> None:
        """Store the step, the entries' multipliers and the Lagrangian's gradient."""
        factors = duals / t if t else np.zeros_like(duals)
        step = -t * loss_gradient - duals @ linear.sketches
        self.latest = step, factors @ linear.coefficients, loss_gradient + factors @ linear.sketches


class Objective:
    """The loss that a repair keeps low: that of `objective=`, or else that of `evaluate`.

    Attributes:
        before, after: The loss before and after the repair; NaN if there is no loss.
    """

    def __init__(self, function: Callable[[], Any] | None, data: Measurement) -> None:
        if not (function is None or callable(function)):
            raise TypeError(
                "objective must be a function that computes the loss afresh, such as "
                "lambda: criterion(model(x), y)."
            )
        self.function, self.data = function, data
        self.before = self.after = math.nan
        self._rows = 0.0

    @property
    def may_be_lowered(self) -> bool:
        """False without a loss. With `confidence`, the loss of `evaluate` is only reported.

        A descent on that loss would fit the very rows on which the margins are tested.
        """
        if self.function is not None:
            return True
        return self.data.margin.confidence is None and not math.isnan(self.data.loss)

    def measure(self) -> float:
        """The mean loss at the present weights, at which `data` has just been measured."""
        if self.function is not None:
            return self._mean_loss(with_backward=False)
        self._rows = sum(b.rows or 1.0 for b in self.data.batches if b.loss is not None)
        return self.data.loss

    def backward(self) -> float:
        """Accumulate the mean loss's gradient, and return that loss. Call `measure` once first."""
        return self._mean_loss(with_backward=True)

    def _losses(self) -> Iterator[tuple[Tensor, float]]:
        if self.function is not None:
            return _batches(self.function())
        batches = batches_of(self.data.evaluate())
        return ((own.loss, own.rows or 1.0) for own in batches if own.loss is not None)

    def _mean_loss(self, with_backward: bool) -> float:
        group = self.data.group
        # Gradients are later averaged over the ranks, and this factor turns that into a sum.
        ranks = 1 if group is None else dist.get_world_size(group)

        def run() -> list[tuple[float, float]]:
            results = []
            for loss, rows in self._losses():
                if with_backward:
                    _require_gradient(loss)
                    (loss * (rows * ranks / self._rows)).backward()
                results.append((float(loss.detach()), rows))
            return results

        batches = gather(self.data.call(run, with_gradients=with_backward), group)
        if not batches:
            raise NoBatchesError
        self._rows = sum(rows for _, rows in batches)
        return sum(loss * rows for loss, rows in batches) / self._rows


def _batches(source: Any) -> Iterator[tuple[Tensor, float]]:
    """Each batch's loss and number of rows, from whatever the user's function returned."""
    is_single = isinstance(source, Tensor) or not isinstance(source, Iterable)
    for item in [source] if is_single else source:
        loss, rows = item if isinstance(item, tuple) and len(item) == 2 else (item, 1)
        if not isinstance(loss, Tensor) or loss.numel() != 1:
            found = (
                f"shape {tuple(loss.shape)}" if isinstance(loss, Tensor) else type(loss).__name__
            )
            raise TypeError(
                f"objective must return or yield a scalar tensor, but it gave a {found}. Return "
                "the mean loss, without .item()."
            )
        yield gathered(loss).reshape(()), positive("rows", rows)


def _require_gradient(loss: Tensor) -> None:
    if not loss.requires_grad:
        raise ValueError(
            "objective has no gradient path to the parameters. Do not turn gradients off inside it."
        )
