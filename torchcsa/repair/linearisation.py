"""The linearised constraints at one point, and the shortest step that satisfies them."""

import numpy as np

from torchcsa._common import Array
from torchcsa.repair.measurement import Measurement
from torchcsa.repair.point import SKETCH_LENGTH, Point, Vector, denoised_sum, norm, sketch

# The most gradients taken at one point. If more entries are violated, they are aggregated.
MOST_GRADIENTS = 24


class Linearisation:
    """The normalised gradients of the active constraints.

    Each gradient is that of an *aggregate*: one entry, or a weighted sum of violated entries.

    Args:
        values: Each entry's excess at the present weights.
        active: A mask of the entries that are violated now, or were earlier in the search.

    Attributes:
        coefficients: (aggregates, entries), each aggregate's weights over its gradient's norm.
        sketches: (aggregates, length), the `sketch` of each unit gradient, for inner products.
        distances: Each aggregate's distance to its limit in weight space; negative if it is met.
    """

    def __init__(self, data: Measurement, point: Point, values: Array, active: Array) -> None:
        self.data, self.point = data, point
        self.values = np.where(np.isfinite(values), values, 0.0)
        wanted = _aggregates(values, active)
        # To save memory, a large model's gradients are recomputed when they are needed.
        can_store = len(wanted) == 1 or point.size <= SKETCH_LENGTH
        self._aggregates: list[tuple[Array, Vector | None]] = []
        coefficients, sketches = [], []
        for weights in wanted:
            direction, length = self._direction(weights)
            if 0 < length < np.inf:
                self._aggregates.append((weights, direction if can_store else None))
                coefficients.append(weights / length)
                sketches.append(sketch(direction))
            del direction
        self.coefficients, self.sketches = (
            np.reshape(coefficients, (-1, len(values))),
            np.array(sketches),
        )
        self.distances = self.coefficients @ self.values

    def duals(self, targets: Array) -> Array:
        """The dual solution λ ≥ 0 of: minimise ‖d‖² subject to uᵢ·d ≤ −targetᵢ.

        The uᵢ are the unit gradients, and the step is d = −Σ λᵢ·uᵢ. A small ridge term keeps that
        step bounded when entries conflict.
        """
        from scipy.optimize import nnls

        gram = self.sketches @ self.sketches.T
        factor = np.linalg.cholesky(gram + np.eye(len(gram)) * 1e-6 * gram.max())
        return nnls(factor.T, np.linalg.solve(factor, targets), maxiter=100 * len(gram))[0]

    def combined(self, factors: Array, total: Vector) -> Vector:
        """Return `total`, which may be empty, plus Σ factors × unit gradients.

        This overwrites the stored gradients, so it can be called only once.
        """
        for factor, (weights, stored) in zip(factors.tolist(), self._aggregates, strict=True):
            if factor:
                total = _added(total, stored or self._direction(weights)[0], factor)
        self._aggregates = []
        return total

    def _gradient(self, weights: Array, half: int | None = None) -> Vector:
        if self.data.holds_out_rows and half is None:
            return denoised_sum(self._gradient(weights, 0), self._gradient(weights, 1))
        self.data.backward(weights, half)
        return self.point.take_gradient(self.data.group)

    def _direction(self, weights: Array) -> tuple[Vector, float]:
        """An aggregate's unit gradient, projected for the domains; and the gradient's norm."""
        gradient = self._gradient(weights)
        if 0 < (length := norm(gradient)) < np.inf:
            for part in gradient:
                part.div_(length)
            self.point.project_gradient(gradient, abs(float(weights @ self.values)) / length)
        return gradient, length


def _added(total: Vector, term: Vector, factor: float) -> Vector:
    if not total:
        return [part.mul_(factor) for part in term]
    return [a.add_(b, alpha=factor) for a, b in zip(total, term, strict=True)]


def _aggregates(values: Array, active: Array) -> list[Array]:
    """Each aggregate's weights on the entries. Satisfied entries fill any places left over."""
    violated = np.flatnonzero(values > 0)
    chunks = np.array_split(violated, min(len(violated), MOST_GRADIENTS)) if len(violated) else []
    met = np.flatnonzero(active & (values <= 0) & np.isfinite(values))
    chunks += list(met[np.argsort(-values[met])][: MOST_GRADIENTS - len(chunks), None])
    aggregates = []
    for chunk in chunks:
        weights = np.zeros(len(values))
        weights[chunk] = values[chunk] / values[chunk].max() if len(chunk) > 1 else 1.0
        aggregates.append(weights)
    return aggregates
