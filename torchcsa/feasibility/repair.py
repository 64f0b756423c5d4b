"""The search behind `make_feasible`: a nearby point at which every constraint holds.

Each round linearises the violated entries and finds the shortest move that would fix them. A
hard rate follows its surrogate only loosely, so the move's length comes from a search on the
true values. The point found is then pulled back towards the start as far as it stays feasible.
"""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor
from tqdm.auto import tqdm

from torchcsa._common import Array
from torchcsa.constraints.entries.surrogates import sharpened
from torchcsa.errors import NoFeasibleIterateError
from torchcsa.feasibility.measurement import Measurement
from torchcsa.feasibility.point import SKETCH, Point, Vector, agreed, norm, sketch

ROUNDS = 100
# The search gives up after this many rounds in a row without progress.
PATIENCE = 12
# A round goes at least this part of its move, even uphill, so that it cannot sit in a dip.
SHORTEST = 1 / 64
# Gradients taken in a round. More violated entries than this are bundled.
MOST_DIRECTIONS = 24
# Each round aims past the limit by this part of the distance, doubling up to the second.
FIRST_OVERSHOOT, LAST_OVERSHOOT = 1e-3, 0.5
# That distance is at least this part of the first, or many entries would creep up on their limits.
# The part doubles with each round that makes no progress.
NEAREST = 0.01
# A rate's own stand-in suits new rows, but where rates pull against each other it can point uphill.
# After a round without progress, the next of these is tried.
STAND_INS = (None, sharpened(8.0), sharpened(32.0), sharpened(128.0))


@torch.no_grad()
def repair(
    data: Measurement,
    groups: list[dict[str, Any]],
    params: list[Tensor],
    output: dict[Tensor, Tensor],
) -> bool:
    """Leave a feasible point in the model and return whether it moved; or raise, unmoved."""
    point = Point(groups)
    if not point.params:
        raise ValueError("No parameter is trainable, so nothing can move. Call requires_grad_().")
    start, gradients = point.read(output), [param.grad for param in params]
    try:
        data.spare_rows_for_gradients(point.size)
        quiet = data.group is not None and dist.get_rank(data.group) > 0
        with tqdm(desc="make_feasible", unit=" passes", delay=3, leave=False, disable=quiet) as bar:
            return _Search(data, point, params, bar).run(start)
    except BaseException:
        point.write(start)
        raise
    finally:
        for param, gradient in zip(params, gradients, strict=True):
            param.grad = gradient


class _Search:
    def __init__(self, data: Measurement, point: Point, params: list[Tensor], bar: Any) -> None:
        self.data, self.point, self.params, self.bar = data, point, params, bar
        self.best: dict[str, tuple[float, str]] = {}
        self.first_distance = 0.0

    def run(self, start: Vector) -> bool:
        values = self._measure()
        if (values <= 0).all():
            return False
        shares = self.data.minority_shares()
        sizes, least, stalled = np.maximum(np.abs(values), 1e-300), np.inf, 0
        watched, setbacks = np.zeros(len(values), dtype=bool), 0
        for attempt in range(ROUNDS):
            if (values == np.inf).any():
                break
            # Each entry counts in units of its largest violation, since their own may differ.
            sizes = np.maximum(sizes, values)
            left = float((values[values > 0] / sizes[values > 0]).sum())
            least, stalled = min(left, least), 0 if left < 0.99 * least else stalled + 1
            if stalled == PATIENCE:
                break
            setbacks += bool(stalled)
            self.data.smooth = STAND_INS[setbacks % len(STAND_INS)]
            watched |= values > 0
            overshoot = min(FIRST_OVERSHOOT * 2**attempt, LAST_OVERSHOOT)
            plan = self._plan(values, watched, overshoot, min(NEAREST * 2**setbacks, 1.0))
            if plan is None:
                break
            values = self._advance(*plan, longest=2.0 ** min(attempt, 30))
            del plan
            if (values <= 0).all():
                self._pull_back(start)
                self._warn_of_a_constant(shares)
                return True
        failing = [n for n, part in self.data.by_name(values).items() if not (part <= 0).all()]
        reasons = [
            f"the best value of constraint {name!r} was {self.best[name][0]:+.4g}"
            f"{self.best[name][1]}"
            if np.isfinite(self.best[name][0])
            else f"constraint {name!r} has no finite value on this data"
            for name in failing
        ]
        raise NoFeasibleIterateError(
            f"make_feasible found no weights that meet all the constraints and their margins: "
            f"{'; '.join(reasons)}. Loosen the limit or the margin, or train longer."
        )

    def _warn_of_a_constant(self, before: dict[str, float]) -> None:
        for name, share in self.data.minority_shares().items():
            if share < before[name] / 10:
                warnings.warn(
                    f"make_feasible met constraint {name!r} by giving nearly every row the same "
                    "answer. Loosen the limit, give a margin more rows, or add a recall floor.",
                    stacklevel=7,
                )

    def _measure(self) -> Array:
        values = self.values = self.data.measure()
        self.bar.update()
        for name in self.data.whole:
            self.best[name] = min(self.data.worst(name), self.best.get(name, (np.inf, "")))
        return values

    def _visit(self, operation: Callable[..., Tensor], first: Vector, second: Vector) -> Array:
        self.point.combine(operation, first, second)
        return self._measure()

    def _gradient(self, weights: Array, half: int | None = None) -> Vector:
        if self.data.split and half is None:
            return agreed(self._gradient(weights, 0), self._gradient(weights, 1))
        for param in self.params:
            param.grad = None
        self.data.backward(weights, half)
        return self.point.take_gradient(self.data.group)

    def _direction(self, weights: Array, values: Array) -> tuple[Vector, float]:
        """The gradient of a bundle at length 1, as far as the domains allow; and its length."""
        gradient = self._gradient(weights)
        if 0 < (length := norm(gradient)) < np.inf:
            for part in gradient:
                part.div_(length)
            self.point.keep_within_domains(gradient, abs(float(weights @ values)) / length)
        return gradient, length

    def _plan(
        self, values: Array, watched: Array, overshoot: float, nearest: float
    ) -> tuple[Vector, Callable[[Array], float]] | None:
        """The move, and a measure of the violation that it is meant to remove."""
        known = np.where(np.isfinite(values), values, 0.0)
        wanted = _bundles(values, watched)
        # A large model's gradients are taken again when they are needed, and not held.
        can_hold = len(wanted) == 1 or self.point.size <= SKETCH
        bundles, lengths, sketches, held = [], [], [], []
        for weights in wanted:
            direction, length = self._direction(weights, known)
            if 0 < length < np.inf:
                bundles.append(weights)
                lengths.append(length)
                sketches.append(sketch(direction))
                held.append(direction if can_hold else None)
            del direction
        if not bundles:
            return None
        blend, table = np.stack(bundles) / np.array(lengths)[:, None], np.stack(sketches)
        if (distance := float((blend @ known).max())) <= 0 or not table.any():
            return None
        self.first_distance = self.first_distance or distance
        distance = max(distance, nearest * self.first_distance)

        duals = _shortest_move(table @ table.T, blend @ known / distance + overshoot)
        move: Vector = []
        for dual, weights, kept in zip(duals.tolist(), bundles, held, strict=True):
            if dual:
                move = _added(move, kept or self._direction(weights, known)[0], -dual * distance)
        if not move:
            return None
        scales, aim = blend.max(0), overshoot * distance / 2

        def remaining(trial: Array) -> float:
            if (trial == np.inf).any():
                return np.inf
            if (trial <= 0).all():
                return 0.0
            distances = scales[scales > 0] * trial[scales > 0]
            return float(np.square(np.maximum(distances + aim, 0)).sum())

        return move, remaining

    def _advance(self, move: Vector, remaining: Callable[[Array], float], longest: float) -> Array:
        """Go about the shortest multiple of `move` that leaves nothing remaining, or the least.

        Early rounds keep `longest` small, since a fresh gradient gives a cheaper path.
        """
        before, scores = remaining(self.values), dict[float, float]()
        here = self.point.read()

        def score(length: float) -> float:
            if length not in scores:
                scores[length] = remaining(
                    self._visit(partial(torch.add, alpha=length), here, move)
                )
            return scores[length]

        # Hard rates are flat between rows, so a tie means too short and not too long.
        length = 1.0
        while length > SHORTEST and (score(length) > before or score(length / 2) < score(length)):
            length /= 2
        while (
            0 < score(length) <= before and length < longest and score(2 * length) <= score(length)
        ):
            length *= 2
        if score(length) == 0:
            length = _bisect(lambda t: score(t) == 0, 0.0, length, 5)
        return self._visit(partial(torch.add, alpha=length), here, move)

    def _pull_back(self, start: Vector) -> None:
        found = self.point.read()

        def holds(fraction: float) -> bool:
            return bool(
                (self._visit(partial(torch.lerp, weight=fraction), start, found) <= 0).all()
            )

        fraction = _bisect(holds, 0.0, 1.0, 12)
        if fraction < 1 and holds(fraction):
            return
        self.point.write(found)
        if not (self._measure() <= 0).all():
            raise RuntimeError(
                "evaluate gave different values for the same weights. Use the same rows on every "
                "call, and no random noise."
            )


def _shortest_move(gram: Array, target: Array) -> Array:
    """The duals of the shortest move that lowers each linearised entry by its target.

    The ridge keeps the move bounded when entries conflict.
    """
    from scipy.optimize import nnls

    factor = np.linalg.cholesky(gram + np.eye(len(gram)) * 1e-6 * gram.max())
    return nnls(factor.T, np.linalg.solve(factor, target), maxiter=100 * len(gram))[0]


def _added(total: Vector, term: Vector, factor: float) -> Vector:
    if not total:
        return [part.mul_(factor) for part in term]
    return [a.add_(b, alpha=factor) for a, b in zip(total, term, strict=True)]


def _bundles(values: Array, watched: Array) -> list[Array]:
    """Weights over the entries, one vector for each gradient to take."""
    violated = np.flatnonzero(values > 0)
    chunks = np.array_split(violated, min(len(violated), MOST_DIRECTIONS))
    met = np.flatnonzero(watched & (values <= 0) & np.isfinite(values))
    chunks += list(met[np.argsort(-values[met])][: MOST_DIRECTIONS - len(chunks), None])
    bundles = []
    for chunk in chunks:
        weights = np.zeros(len(values))
        weights[chunk] = values[chunk] / values[chunk].max() if len(chunk) > 1 else 1.0
        bundles.append(weights)
    return bundles


def _bisect(passes: Callable[[float], bool], low: float, high: float, halvings: int) -> float:
    """A point that passes, near the boundary between `low`, which fails, and `high`."""
    for _ in range(halvings):
        middle = (low + high) / 2
        low, high = (low, middle) if passes(middle) else (middle, high)
    return high
