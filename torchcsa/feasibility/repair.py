"""The search behind `make_feasible`: a nearby point at which every constraint holds.

Each round linearises the violated entries and finds the shortest move that would fix them. A
hard rate follows its surrogate only loosely, so the move's length comes from a search on the
true values. The point found is then pulled back towards the start as far as it stays feasible.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor
from tqdm.auto import tqdm

from torchcsa._common import Array, in_pieces, to_host
from torchcsa.errors import NoFeasibleIterateError
from torchcsa.feasibility.measurement import Measurement
from torchcsa.feasibility.point import Point

ROUNDS = 100
# The search gives up after this many rounds in a row without progress.
PATIENCE = 12
# A round goes at least this part of its move, even uphill, so that it cannot sit in a dip.
SHORTEST = 1 / 64
# Gradients held at once. More violated entries than this are bundled.
MOST_DIRECTIONS = 24
# Each round aims past the limit by this part of the distance, doubling up to the second.
FIRST_OVERSHOOT, LAST_OVERSHOOT = 1e-3, 0.5


@torch.no_grad()
def repair(data: Measurement, groups: list[dict[str, Any]], params: list[Tensor]) -> bool:
    """Leave a feasible point in the model and return whether it moved; or raise, unmoved."""
    point = Point(groups)
    start, gradients = point.read(), [param.grad for param in params]
    try:
        data.spare_rows_for_gradients(len(start))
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

    def run(self, start: Tensor) -> bool:
        values = self._measure()
        if (values <= 0).all():
            return False
        sizes, least, stalled = np.maximum(np.abs(values), 1e-300), np.inf, 0
        here, watched = start, np.zeros(len(values), dtype=bool)
        for attempt in range(ROUNDS):
            if (values == np.inf).any():
                break
            # Each entry counts in units of its largest violation, since their own may differ.
            sizes = np.maximum(sizes, values)
            left = float((values[values > 0] / sizes[values > 0]).sum())
            least, stalled = min(left, least), 0 if left < 0.99 * least else stalled + 1
            if stalled == PATIENCE:
                break
            watched |= values > 0
            overshoot = min(FIRST_OVERSHOOT * 2**attempt, LAST_OVERSHOOT)
            plan = self._plan(here, values, watched, overshoot)
            if plan is None:
                break
            here, values = self._advance(here, *plan, longest=2.0 ** min(attempt, 30))
            if (values <= 0).all():
                self._pull_back(start, here)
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

    def _measure(self) -> Array:
        values = self.values = self.data.measure()
        self.bar.update()
        for name in self.data.whole:
            self.best[name] = min(self.data.worst(name), self.best.get(name, (np.inf, "")))
        return values

    def _visit(self, vector: Tensor) -> Array:
        self.point.write(self.point.project(vector))
        return self._measure()

    def _gradient(self, weights: Array, half: int | None) -> Tensor:
        for param in self.params:
            param.grad = None
        self.data.backward(weights, half)
        return self.point.gradient(self.data.group)

    def _plan(
        self, here: Tensor, values: Array, watched: Array, overshoot: float
    ) -> tuple[Tensor, Callable[[Array], float]] | None:
        """The move, and a measure of the violation that it is meant to remove."""
        from scipy.optimize import nnls

        known = np.where(np.isfinite(values), values, 0.0)
        bundles, rows = [], []
        for weights in _bundles(values, watched):
            if self.data.split:
                gradient = self.point.agreed(*(self._gradient(weights, half) for half in (0, 1)))
            else:
                gradient = self._gradient(weights, None)
            if 0 < (norm := float(gradient.norm())) < np.inf:
                bundles.append(weights / norm)
                rows.append(gradient.div_(norm))
        if not rows or (distance := float((np.stack(bundles) @ known).max())) <= 0:
            return None
        if any(domain is not None for domain in self.point.domains):
            # Keep the part of each gradient that the domains let a move follow. The probe is
            # long enough to stand out from the rounding of `here`.
            probe = max(distance, float(here.norm()) * torch.finfo(here.dtype).eps ** 0.5)
            rows = [(here - self.point.project(here - probe * row)) / probe for row in rows]
        blend = np.stack(bundles)

        # The dual of: the shortest move that brings each linearised entry below zero. The ridge
        # keeps it bounded when entries conflict.
        gram: Any = sum(_gram(pieces) for pieces in in_pieces(*rows))
        if not gram.any():
            return None
        factor = np.linalg.cholesky(gram + np.eye(len(gram)) * 1e-6 * gram.max())
        target = blend @ known / distance + overshoot
        duals = nnls(factor.T, np.linalg.solve(factor, target), maxiter=100 * len(gram))[0]
        move = torch.zeros_like(here)
        for dual, row in zip(duals.tolist(), rows, strict=True):
            move.sub_(row, alpha=dual * distance)
        scales, aim = blend.max(0), overshoot * distance / 2

        def remaining(trial: Array) -> float:
            if (trial == np.inf).any():
                return np.inf
            if (trial <= 0).all():
                return 0.0
            distances = scales[scales > 0] * trial[scales > 0]
            return float(np.square(np.maximum(distances + aim, 0)).sum())

        return move, remaining

    def _advance(
        self, here: Tensor, move: Tensor, remaining: Callable[[Array], float], longest: float
    ) -> tuple[Tensor, Array]:
        """Go about the shortest multiple of `move` that leaves nothing remaining, or the least.

        Early rounds keep `longest` small, since a fresh gradient gives a cheaper path.
        """
        before, scores = remaining(self.values), dict[float, float]()

        def score(length: float) -> float:
            if length not in scores:
                scores[length] = remaining(self._visit(here + length * move))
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
        values = self._visit(here + length * move)
        return self.point.read(), values

    def _pull_back(self, start: Tensor, found: Tensor) -> None:
        def holds(fraction: float) -> bool:
            return bool((self._visit(start.lerp(found, fraction)) <= 0).all())

        fraction = _bisect(holds, 0.0, 1.0, 12)
        if fraction < 1 and holds(fraction):
            return
        self.point.write(found)
        if not (self._measure() <= 0).all():
            raise RuntimeError(
                "evaluate gave different values for the same weights. Call model.eval() first, "
                "and use the same rows on every call."
            )


def _gram(pieces: tuple[Tensor, ...]) -> Any:
    table = to_host(torch.stack(pieces))
    return table @ table.T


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
