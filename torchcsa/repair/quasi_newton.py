"""The step of a repair: sequential quadratic programming with a quasi-Newton metric.

With unit constraint gradients uᵢ and the loss's gradient ∇f, the step d solves

    minimise  t·∇f·d + ½ dᵀB d + Σ max(0, targetᵢ + uᵢ·d)² / (2·ridge).

The step therefore lowers each linearised constraint by about its target. B is the limited-memory
BFGS estimate of the Lagrangian's Hessian, divided by the latest estimate of its curvature. The step
is restricted to the span of the gradients and the previous step. All the algebra is then done on
sketches, and the only stored copy of the parameters is that previous step.
"""

import numpy as np

from torchcsa._common import Array
from torchcsa.repair.linearisation import Linearisation
from torchcsa.repair.point import Vector, sketch

# The number of pairs (step, change in the gradient) from which B is built.
MOST_PAIRS = 5
# A pair is used only if the cosine between its two vectors is above this.
LEAST_COSINE = 0.05
# The estimate of the curvature falls by at most this factor in a round.
FASTEST_FALL = 2.5


class QuasiNewton:
    """Computes a sequence of steps. Call `learn` and then `step` with each new linearisation.

    Args:
        has_exact_gradients: If false, B is the identity. The gradients from a third of the rows
            are shrunk afresh in each round, so their changes say little about the Hessian.

    Attributes:
        curvature: ‖y‖ / ‖s‖, where the latest step s changed the Lagrangian's gradient by y. It is
            0 until a step has been taken. Without a loss, the multipliers are scaled to length 1.
        latest_step: The result of `step`. A caller that takes a multiple of it scales it in place.
    """

    def __init__(self, has_exact_gradients: bool) -> None:
        self.curvature, self._has_exact_gradients = 0.0, has_exact_gradients
        self.latest_step: Vector = []
        self._pairs: list[tuple[Array, Array]] = []

    def learn(self, linear: Linearisation) -> None:
        """Update B and `curvature` from the gradients at the end of the latest step."""
        if not self.latest_step:
            return
        # The aggregates may have changed, so find those weights that best match the multipliers.
        factors = linear.coefficients @ self._multipliers / np.square(linear.coefficients).sum(1)
        s, y = sketch(self.latest_step), _lagrangian_gradient(linear, factors) - self._gradient
        s_norm, y_norm = float(np.linalg.norm(s)), float(np.linalg.norm(y))
        if 0 < s_norm * y_norm < np.inf:
            self.curvature = max(y_norm / s_norm, self.curvature / FASTEST_FALL)
            if self._has_exact_gradients and s @ y > LEAST_COSINE * s_norm * y_norm:
                self._pairs = [*self._pairs, (s, y)][-MOST_PAIRS:]

    def step(self, linear: Linearisation, targets: Array, ridge: float, t: float = 0.0) -> Vector:
        """The step d. The linearisation's stored gradients are used up."""
        from scipy.optimize import nnls

        units = linear.sketches
        loss = np.zeros(units.shape[1]) if linear.loss_sketch is None else linear.loss_sketch
        previous = sketch(self.latest_step) if self._pairs else 0 * loss
        vectors = np.vstack([units, loss * bool(t), previous])
        mixture = _orthonormalising(vectors)
        basis = mixture.T @ vectors

        # Eliminating d leaves a non-negative least-squares problem in the dual variables.
        inverse, rows = np.linalg.inv(self._metric(basis)), units @ basis.T
        free = -t * inverse @ (basis @ loss)
        factor = np.linalg.cholesky(rows @ inverse @ rows.T + ridge * np.eye(len(rows)))
        right = np.linalg.solve(factor, targets + rows @ free)
        duals = nnls(factor.T, right, maxiter=100 * len(rows))[0]
        *factors, loss_factor, momentum = (mixture @ (free - inverse @ rows.T @ duals)).tolist()

        if linear.loss_sketch is None:
            multipliers = duals / (np.linalg.norm(duals) or 1.0)
        else:
            multipliers = duals / t if t else 0 * duals
        self._multipliers = multipliers @ linear.coefficients
        self._gradient = _lagrangian_gradient(linear, multipliers)
        total = [part.mul_(momentum) for part in self.latest_step]
        self.latest_step = linear.combined(total, np.array(factors), loss_factor)
        return self.latest_step

    def _metric(self, basis: Array) -> Array:
        """B in the coordinates of `basis`. Each BFGS update adds one rank and removes one."""
        terms: list[tuple[float, Array]] = []
        for s, y in self._pairs:
            product = s + sum(sign * (own @ s) * own for sign, own in terms)
            terms.append((-1.0, product / np.sqrt(max(s @ product, 1e-12 * (s @ s)))))
            terms.append((1.0, y / np.sqrt(self.curvature * (s @ y))))
        metric = np.eye(len(basis))
        for sign, own in terms:
            metric += sign * np.outer(basis @ own, basis @ own)
        # The floor bounds the step along a direction in which no curvature has been seen.
        values, vectors = np.linalg.eigh(metric)
        return vectors * np.maximum(values, 1e-3) @ vectors.T


def _lagrangian_gradient(linear: Linearisation, multipliers: Array) -> Array:
    return multipliers @ linear.sketches + (0 if linear.loss_sketch is None else linear.loss_sketch)


def _orthonormalising(vectors: Array) -> Array:
    """A matrix M for which the rows of Mᵀ·vectors are an orthonormal basis of their span."""
    lengths = np.linalg.norm(vectors, axis=1)
    inverses = np.divide(1.0, lengths, out=np.zeros_like(lengths), where=lengths > 0)[:, None]
    values, directions = np.linalg.eigh((vectors * inverses) @ (vectors * inverses).T)
    # A nearly dependent direction would need factors that cancel, which float32 cannot do.
    is_kept = values > 1e-7 * values[-1]
    return inverses * directions[:, is_kept] / np.sqrt(values[is_kept])
