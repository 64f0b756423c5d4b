"""The search behind `make_feasible`: a nearby point at which every constraint holds.

Each round linearises the violated entries and finds the shortest move that would fix them. A
hard rate follows its surrogate only loosely, so the move's length comes from a search on the
true values. The point found is then pulled back towards the start as far as it stays feasible.
With an objective, `descent.py` first finds a better point from which to start that search.
"""

from collections.abc import Callable
from contextlib import suppress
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
from torchcsa.feasibility.descent import descend, relative_violation
from torchcsa.feasibility.failure import Candidate
from torchcsa.feasibility.linearisation import Linearisation
from torchcsa.feasibility.measurement import Measurement
from torchcsa.feasibility.noise import UNSEEDED
from torchcsa.feasibility.objective import Objective
from torchcsa.feasibility.point import Held, Point, Vector
from torchcsa.feasibility.repair_warnings import RepairWarnings

# With an objective: the passes to aim for in all, the fewest that the descent gets, and the
# fewest that are kept for the repair after it.
MOST_PASSES, FEWEST_PASSES, LAST_REPAIR_PASSES = 300, 100, 60
# A repair that raises the loss by less than this share of it is left as it is.
NEGLIGIBLE = 0.002
# With a random `evaluate`, the most times that the search is run.
CONFIRMATIONS = 4
ROUNDS = 100
# The search gives up after this many rounds in a row without progress.
PATIENCE = 12
# A round goes at least this part of its move, even uphill, so that it cannot sit in a dip.
SHORTEST = 1 / 64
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
    objective: Objective | None,
    held: Held | None = None,
) -> bool:
    """Leave a feasible point in the model and return whether it moved; or raise, unmoved.

    `held` maps a parameter to a bool mask of its coordinates that must keep their values.
    """
    point = Point(groups, held)
    if not point.params:
        raise ValueError("No parameter is trainable, so nothing can move. Call requires_grad_().")
    start, gradients = point.read(output), [param.grad for param in params]
    search = _Search(data, point, params)
    try:
        data.spare_rows_for_gradients(point.size)
        quiet = data.group is not None and dist.get_rank(data.group) > 0
        with tqdm(desc="make_feasible", unit=" passes", delay=3, leave=False, disable=quiet) as bar:
            data.call.on_pass = bar.update
            if objective is None:
                moved = _shortest_repair(search, start)
            else:
                moved = _cheap_repair(search, objective, start)
        if search.warnings is not None:
            search.warnings.emit(has_objective=objective is not None)
        return moved
    except BaseException:
        point.write(start)
        raise
    finally:
        for param, gradient in zip(params, gradients, strict=True):
            param.grad = gradient


def _shortest_repair(search: "_Search", start: Vector) -> bool:
    """If `evaluate` is random, the search can fit its one draw, so other draws must confirm it."""
    data, moved = search.data, False
    for _ in range(CONFIRMATIONS):
        if search.run(start):
            moved = True
            if data.noise.margins and (data.measure_with_noise() > 0).any():
                continue
        return moved
    raise ValueError(
        "evaluate is random, and no repair held on further calls of it. Turn drop_last off, or "
        "average over more samples."
    )


def _cheap_repair(search: "_Search", objective: Objective, start: Vector) -> bool:
    """The shortest repair; or if that raises the loss, a cheaper one where the descent finds it."""
    data, point, params = search.data, search.point, search.params
    objective.before = objective.after = objective.measure()
    if not _shortest_repair(search, start):
        return False
    shortest = objective.after = objective.measure()
    if shortest <= objective.before + NEGLIGIBLE * abs(objective.before):
        return True
    point.write(start)
    data.smooth = None
    reserved = max(data.call.passes, LAST_REPAIR_PASSES) + 20
    passes = max(MOST_PASSES - data.call.passes - reserved, FEWEST_PASSES)
    with suppress(NoFeasibleIterateError):
        _shortest_repair(search, descend(data, objective, point, params, passes))
        if (loss := objective.measure()) < shortest:
            objective.after = loss
            return True
    # Finding the shortest repair again is slower than keeping it, but takes no memory.
    point.write(start)
    data.smooth = None
    _shortest_repair(search, start)
    objective.after = objective.measure()
    return True


class _Search:
    def __init__(self, data: Measurement, point: Point, params: list[Tensor]) -> None:
        self.data, self.point, self.params = data, point, params
        self.first_distance = 0.0
        self.warnings: RepairWarnings | None = None

    def run(self, start: Vector) -> bool:
        values = self._measure()
        if (values <= 0).all():
            return False
        if self.data.noise.is_unseeded:
            raise ValueError(UNSEEDED)
        closest = Candidate.latest(self.data, values)
        self.warnings = self.warnings or RepairWarnings(self.data, self.point, self.params)
        self.first_distance = 0.0
        sizes, least, stalled = np.maximum(np.abs(values), 1e-300), np.inf, 0
        watched, setbacks = np.zeros(len(values), dtype=bool), 0
        for attempt in range(ROUNDS):
            if (values == np.inf).any():
                break
            # Each entry counts in units of its largest violation, since their own may differ.
            sizes = np.maximum(sizes, values)
            left = relative_violation(values, sizes)
            if left < relative_violation(closest.values, sizes):
                closest = Candidate.latest(self.data, values)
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
                return True
        raise closest.error()

    def _measure(self) -> Array:
        self.values = self.data.measure()
        return self.values

    def _visit(self, operation: Callable[..., Tensor], first: Vector, second: Vector) -> Array:
        self.point.combine(operation, first, second)
        return self._measure()

    def _plan(
        self, values: Array, watched: Array, overshoot: float, nearest: float
    ) -> tuple[Vector, Callable[[Array], float]] | None:
        """The move, and a measure of the violation that it is meant to remove."""
        linear = Linearisation(self.data, self.point, self.params, values, watched)
        if not linear.table.any() or (distance := float(linear.distances.max())) <= 0:
            return None
        self.first_distance = self.first_distance or distance
        distance = max(distance, nearest * self.first_distance)

        duals = linear.duals(linear.distances / distance + overshoot)
        move = linear.combined(-duals * distance, [])
        if not move:
            return None
        scales, aim = linear.blend.max(0), overshoot * distance / 2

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


def _bisect(passes: Callable[[float], bool], low: float, high: float, halvings: int) -> float:
    """A point that passes, near the boundary between `low`, which fails, and `high`."""
    for _ in range(halvings):
        middle = (low + high) / 2
        low, high = (low, middle) if passes(middle) else (middle, high)
    return high
