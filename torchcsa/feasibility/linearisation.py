"""The gradients of the violated constraints at one point, and the shortest move that fixes them."""

import numpy as np
from torch import Tensor

from torchcsa._common import Array
from torchcsa.feasibility.measurement import Measurement
from torchcsa.feasibility.point import SKETCH, Point, Vector, agreed, norm, sketch

# Gradients taken at one point. More violated entries than this are bundled.
MOST_DIRECTIONS = 24


class Linearisation:
    """The unit gradient of each *bundle*, which is one entry or a weighted sum of violated ones.

    Args:
        params: All the parameters whose `.grad` a backward pass may fill.
        values: Each entry's excess at the present weights.
        watched: The entries that are violated, or have been.

    Attributes:
        blend: (bundles, entries), each bundle's weights over the length of its gradient.
        table: (bundles, length), a sketch of each unit gradient, for inner products.
        distances: How far along its gradient each bundle is from its limit; negative if it is met.
    """

    def __init__(
        self, data: Measurement, point: Point, params: list[Tensor], values: Array, watched: Array
    ) -> None:
        self.data, self.point, self.params = data, point, params
        self.values = np.where(np.isfinite(values), values, 0.0)
        wanted = _bundles(values, watched)
        # A large model's gradients are taken again when they are needed, and not held.
        can_hold = len(wanted) == 1 or point.size <= SKETCH
        self._bundles: list[tuple[Array, Vector | None]] = []
        blend, table = [], []
        for weights in wanted:
            direction, length = self._direction(weights)
            if 0 < length < np.inf:
                self._bundles.append((weights, direction if can_hold else None))
                blend.append(weights / length)
                table.append(sketch(direction))
            del direction
        self.blend, self.table = np.reshape(blend, (-1, len(values))), np.array(table)
        self.distances = self.blend @ self.values

    def duals(self, targets: Array) -> Array:
        """The factors on the unit gradients of the shortest move that lowers each by its target.

        The ridge keeps the move bounded when entries conflict.
        """
        from scipy.optimize import nnls

        gram = self.table @ self.table.T
        factor = np.linalg.cholesky(gram + np.eye(len(gram)) * 1e-6 * gram.max())
        return nnls(factor.T, np.linalg.solve(factor, targets), maxiter=100 * len(gram))[0]

    def combined(self, factors: Array, total: Vector) -> Vector:
        """`total`, which may be empty, plus Σ factors × unit gradients. This uses them up."""
        for factor, (weights, held) in zip(factors.tolist(), self._bundles, strict=True):
            if factor:
                total = _added(total, held or self._direction(weights)[0], factor)
        self._bundles = []
        return total

    def _gradient(self, weights: Array, half: int | None = None) -> Vector:
        if self.data.split and half is None:
            return agreed(self._gradient(weights, 0), self._gradient(weights, 1))
        for param in self.params:
            param.grad = None
        self.data.backward(weights, half)
        return self.point.take_gradient(self.data.group)

    def _direction(self, weights: Array) -> tuple[Vector, float]:
        """The gradient of a bundle at length 1, as far as the domains allow; and its length."""
        gradient = self._gradient(weights)
        if 0 < (length := norm(gradient)) < np.inf:
            for part in gradient:
                part.div_(length)
            self.point.keep_within_domains(gradient, abs(float(weights @ self.values)) / length)
        return gradient, length


def _added(total: Vector, term: Vector, factor: float) -> Vector:
    if not total:
        return [part.mul_(factor) for part in term]
    return [a.add_(b, alpha=factor) for a, b in zip(total, term, strict=True)]


def _bundles(values: Array, watched: Array) -> list[Array]:
    """Weights over the entries, one vector for each gradient to take."""
    violated = np.flatnonzero(values > 0)
    chunks = np.array_split(violated, min(len(violated), MOST_DIRECTIONS)) if len(violated) else []
    met = np.flatnonzero(watched & (values <= 0) & np.isfinite(values))
    chunks += list(met[np.argsort(-values[met])][: MOST_DIRECTIONS - len(chunks), None])
    bundles = []
    for chunk in chunks:
        weights = np.zeros(len(values))
        weights[chunk] = values[chunk] / values[chunk].max() if len(chunk) > 1 else 1.0
        bundles.append(weights)
    return bundles
