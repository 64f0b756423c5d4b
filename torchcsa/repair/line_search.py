"""Chooses the length of one step, from a few passes and an interpolation between them."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch

from torchcsa._common import Array
from torchcsa.repair.measurement import Measurement
from torchcsa.repair.point import Point, Vector
from torchcsa.repair.rates import RateAlongLine, rates_along_line

# The most passes on one line. Before a feasible point is known, at most the second number of them
# go to shortening the step, or to points that are only predicted to be feasible.
MOST_TRIALS, MOST_GUESSES = 5, 2
# A trial is at most this many times longer or shorter than all the earlier ones.
LARGEST_FACTOR = 4.0
# A trial goes past the predicted boundary by this fraction of its length, which grows fourfold
# with each trial that is not feasible.
FIRST_SLACK = 0.0005

# A violation that changes by less than this fraction along the whole line counts as constant.
FLAT = 0.02

# Maps the sides' values to one number for the line search to minimise.
Merit = Callable[[Array], float]


class LineSearch:
    """The weights x + length·step, where x is the present weights and `data.latest` their reading.

    Args:
        slopes: The derivative of each side along `step`; NaN where that is not known.
        measure: Makes a pass of `data`, and returns its values.

    Attributes:
        values: For each length that has been measured, the values of the sides.
    """

    def __init__(
        self,
        data: Measurement,
        point: Point,
        step: Vector,
        slopes: Array,
        measure: Callable[[], Array],
    ) -> None:
        self._data, self._point, self._step, self._measure = data, point, step, measure
        self._origin, self._readings, self.values = (
            point.read(),
            {0.0: data.latest},
            {0.0: data.values},
        )
        self._slopes = slopes
        self._rates: dict[tuple[float, float], dict[str, RateAlongLine]] = {}

    def best_length(self, merit: Merit, longest: float, tolerances: Array) -> float:
        """About the shortest feasible length; or if none is found, the length of the least merit.

        Args:
            longest: The longest length to predict, unless the violations stay constant up to there.
            tolerances: A feasible point is final if a violated side ends this near its limit.
        """
        length, feasible, first, slack = 1.0, np.inf, self.values[0.0], FIRST_SLACK
        for trial in range(MOST_TRIALS):
            self.move_to(length, is_trial=True)
            if (self.values[length] <= 0).all():
                feasible = min(feasible, length)
            else:
                slack *= 4
            shortest, farthest = min(filter(None, self.values)), max(self.values)
            reach = max(min(LARGEST_FACTOR * farthest, longest), farthest)
            grid = (reach if feasible == np.inf else feasible) * np.geomspace(1 / 64, 1, 32)
            predictions = [self.predict(own) for own in grid]
            boundary = self._boundary(grid, predictions)
            if feasible < np.inf:
                is_tight = (self.values[feasible] + tolerances)[first > 0].max() >= 0
                if is_tight or feasible <= boundary * (1 + 2 * slack):
                    break
            if boundary < np.inf and (feasible < np.inf or trial < MOST_GUESSES):
                length = boundary * (1 + slack)
            elif all(np.allclose(own[first > 0], first[first > 0], FLAT, 0) for own in predictions):
                # A rate is piecewise constant, so the step may be too short to change any row.
                length = longest = LARGEST_FACTOR * reach
            elif min(merits := list(map(merit, predictions))) < merit(first):
                return float(grid[np.argmin(merits)])
            elif trial < MOST_GUESSES:
                length = shortest / LARGEST_FACTOR
            else:
                # A short step uphill gives a new gradient, and can leave a shallow local minimum.
                return shortest
        return feasible if feasible < np.inf else length

    def move_to(self, length: float, is_trial: bool = False) -> None:
        """Set the weights, and make `data.latest` their reading if they have one."""
        self._point.combine(partial(torch.add, alpha=length), self._origin, self._step)
        if is_trial:
            self.values[length], self._readings[length] = self._measure(), self._data.latest
        self._data.latest = self._readings.get(length, self._data.latest)

    def predict(self, length: float) -> Array:
        """The values at `length`, interpolated from the two nearest measured lengths."""
        if length in self.values:
            return self.values[length]
        known = sorted(self.values)
        place = min(int(np.searchsorted(known, length)), len(known) - 1)
        low, high = known[place - 1 : place + 1]
        first, second, position = self.values[low], self.values[high], (length - low) / (high - low)
        with np.errstate(invalid="ignore"):
            values = first + (second - first) * position
            # A smooth side is a parabola, from its slope at 0 and its nearest measured value.
            secant = (self.values[known[1]] - self.values[0.0]) / known[1]
            bend = (secant - self._slopes) / known[1]
            values += np.nan_to_num(bend, posinf=0).clip(min=0) * (length - low) * (length - high)
        values = np.where(np.isfinite(values), values, np.maximum(first, second))
        if (low, high) not in self._rates:
            self._rates[low, high] = rates_along_line(self._readings[low], self._readings[high])
        parts = self._readings[low].by_name(values) if self._rates[low, high] else {}
        for name, rate in self._rates[low, high].items():
            parts[name] += rate.correction(position)
        return values

    def _boundary(self, grid: Array, predictions: list[Array]) -> float:
        """The shortest length that is predicted to be feasible; inf if the grid has none."""
        places = [place for place, values in enumerate(predictions) if (values <= 0).all()]
        if not places:
            return np.inf
        low, high = grid[places[0] - 1] if places[0] else 0.0, grid[places[0]]
        for _ in range(10):
            middle = (low + high) / 2
            low, high = (low, middle) if (self.predict(middle) <= 0).all() else (middle, high)
        return float(high)
