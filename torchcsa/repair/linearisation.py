"""`Linearisation`: the gradients of the violated constraints, and of the loss, at one point."""

from collections.abc import Mapping
from functools import partial

import numpy as np

from torchcsa._common import Array
from torchcsa.constraints._surrogates import Surrogate
from torchcsa.repair.gradients import Term, gradients_of, sum_of
from torchcsa.repair.measurement import Measurement
from torchcsa.repair.objective import Objective
from torchcsa.repair.point import Point, Vector, added, denoised_sum, norm, sketch

# The most constraint gradients taken at one point. If more sides are violated, they are aggregated.
MOST_GRADIENTS = 24


class Linearisation:
    """Makes one pass that measures the model and takes gradients, and one more for `objective=`.

    Each constraint gradient is that of an *aggregate*: one side, or a weighted sum of violated
    sides. Several gradients of a large model would not fit in memory, so only their sketches are
    stored, and `combined` makes a further pass.

    Args:
        expected: The expected value of each side at the present weights.
        active: A mask of the sides that have been violated at any time in this repair.
        surrogates: By name, functions that replace the rates' own surrogates.
        loss: The loss whose gradient is wanted too, if any.

    Attributes:
        coefficients: (aggregates, sides), each aggregate's weights over its gradient's norm.
        sketches: (aggregates, length), the `sketch` of each unit gradient, for inner products.
        distances: Each aggregate's distance to its limit in weight space; negative if it is met.
        loss_sketch: The sketch of the loss's gradient; None without `loss`.
    """

    def __init__(
        self,
        data: Measurement,
        point: Point,
        expected: Array,
        active: Array,
        surrogates: Mapping[str, Surrogate],
        loss: Objective | None = None,
    ) -> None:
        self._data, self._point, self._is_smooth = data, point, data.latest.is_smooth
        self._term = partial(data.latest.weighted_sum, surrogates=surrogates)
        aggregates = _aggregates(expected, active, data.latest.standard_errors)
        # The loss of `evaluate` shares the constraints' pass.
        self._loss_terms = [loss.term()] if loss is not None and loss.function is None else []
        count = len(aggregates) + len(self._loss_terms)
        self._keeps = count == 1 or point.has_room_for(count * (1 + data.holds_out_rows))
        gradients = self._gradients(aggregates, self._keeps, self._loss_terms)

        self._loss_gradient: Vector = []
        self.loss_sketch: Array | None = None
        if loss is not None and not self._loss_terms:
            (self._loss_gradient,) = gradients_of([loss.term()], loss.visit, point, data.group)
            self.loss_sketch = sketch(self._loss_gradient)
        elif loss is not None:
            self.loss_sketch = sketch(gradients[-1])
            self._loss_gradient = gradients.pop() if self._keeps else []

        excesses = aggregates @ np.where(np.isfinite(data.values), data.values, 0.0)
        for gradient, excess in zip(gradients if self._keeps else (), excesses, strict=False):
            point.project_gradient(gradient, abs(excess))
        lengths = np.array([norm(gradient) for gradient in gradients[: len(aggregates)]])
        used = np.flatnonzero((lengths > 0) & (lengths < np.inf))
        self._lengths, self._kept = lengths[used], [gradients[i] for i in used]
        self.coefficients = aggregates[used] / self._lengths[:, None]
        self.sketches = np.array([sketch(gradients[i]) / lengths[i] for i in used])
        self.distances = excesses[used] / self._lengths

    def slopes(self, step_sketch: Array) -> Array:
        """Each side's derivative along a step; NaN unless it is smooth and has its own gradient."""
        slopes, is_alone = (
            np.full(len(self._is_smooth), np.nan),
            (self.coefficients != 0).sum(1) == 1,
        )
        own = self.coefficients[is_alone]
        slopes[own.argmax(1)] = self.sketches[is_alone] @ step_sketch / own.max(1)
        return np.where(self._is_smooth, slopes, np.nan)

    def combined(self, total: Vector, factors: Array, loss_factor: float) -> Vector:
        """Return `total`, which may be empty, + Σ factors × unit gradients + loss_factor × ∇loss.

        This overwrites the stored gradients, so it can be called only once.
        """
        if self._loss_gradient:
            total, self._loss_gradient = added(total, self._loss_gradient, loss_factor), []
        if self._keeps:
            for factor in (factors / self._lengths).tolist():
                total = added(total, self._kept.pop(0), factor)
            return total
        # The surrogates are made for lowering a side, so differentiate the negative of the sum.
        weights = -factors @ self.coefficients
        if self._loss_terms:
            term = partial(self._term, weights=weights, half=None)
            both = partial(sum_of, [(1.0, term), (-loss_factor, self._loss_terms[0])])
            (gradient,) = self._gradients(np.empty(0), True, [both])
        else:
            (gradient,) = self._gradients(weights[None], True, [])
        self._point.project_gradient(gradient)
        return added(total, gradient, -1.0)

    def _gradients(self, aggregates: Array, keeps: bool, further: list[Term]) -> list[Vector]:
        """One pass for the gradients of `aggregates`, and then those of the `further` terms."""
        data = self._data
        # With held-out rows the loss of `evaluate` is not lowered, so there is no further term.
        halves = (0, 1) if data.holds_out_rows and keeps else (None,)
        terms = [partial(self._term, weights=own, half=h) for own in aggregates for h in halves]
        run = partial(gradients_of, run=data.measure, point=self._point, group=data.group)
        if len(halves) == 2 and not self._point.has_room_for(3):
            return [denoised_sum(*(run([term])[0] for term in terms))]
        found = run([*terms, *further], keeps=keeps)
        return list(map(denoised_sum, found[::2], found[1::2])) if len(halves) == 2 else found


def _aggregates(values: Array, active: Array, errors: Array) -> Array:
    """Each aggregate's weights on the sides. Active sides that are met fill any places left over.

    Sides are compared in units of their standard `errors`, where those are known.
    """
    units = np.where(errors > 0, errors, 1.0)
    sizes, violated = values / units, np.flatnonzero(values > 0)
    chunks = np.array_split(violated, min(len(violated), MOST_GRADIENTS)) if len(violated) else []
    met = np.flatnonzero(active & (values <= 0) & np.isfinite(values))
    chunks += list(met[np.argsort(-sizes[met])][: MOST_GRADIENTS - len(chunks), None])
    aggregates = np.zeros((len(chunks), len(values)))
    for weights, chunk in zip(aggregates, chunks, strict=True):
        own = sizes[chunk] / units[chunk] if len(chunk) > 1 else np.ones(1)
        weights[chunk] = own / own.max()
    return aggregates
