"""Detects constraints that no multiplier can enforce. This only informs warnings."""

import numpy as np

from torchcsa._common import Array
from torchcsa._state import Stateful
from torchcsa.switching import constants as c
from torchcsa.switching.filter import FilterState

# A violation that falls by less than this share in `LONG_WINDOW` measurements has stalled.
MIN_PROGRESS = 0.2


class Stall(Stateful):
    """A timer on the most heavily weighted entry of a constraint.

    The timer starts when that entry is violated at a weight above `LARGE_WEIGHT`.
    It stops when the entry is met, or when its mean violation falls by `MIN_PROGRESS`.

    Attributes:
        steps: The measurements since the timer started; 0 while it is stopped.
        entry: The entry that is timed.
        start: That entry's mean violation when the timer started.
    """

    SCHEMA = {"steps": int, "entry": int, "start": float}
    steps, entry, start = 0, 0, 0.0

    @property
    def has_stalled(self) -> bool:
        return self.steps >= c.LONG_WINDOW

    def update(self, entry: int, weight: float, recent: float, mean: float, steps: int) -> None:
        """Advance the timer by `steps`, or start it on `entry`.

        Args:
            entry: The timed entry if the timer is running, and otherwise the most weighted one.
            weight: That entry's signed weight, in gradient-norm ratios.
            recent, mean: Its moving average and its long-run mean, measured from its limit.
        """
        side = np.sign(weight)
        if not (side * recent > 0 and side * mean > (1 - MIN_PROGRESS) * self.start):
            self.steps, self.start = 0, 0.0
        elif self.steps:
            self.steps += steps
        elif abs(weight) > c.LARGE_WEIGHT:
            self.steps, self.entry, self.start = 1, entry, float(side * mean)


class Divergence(Stateful):
    """Detects an equality whose gradient vanishes where it holds, as that of a square does.

    Such an equality has no Lagrange multiplier. Its value nears 0 and never changes sign, while
    the multiplier keeps growing. The entry with the largest multiplier is checked for that.

    Attributes:
        steps: The measurements since the value changed sign, or since the latest check.
        earlier: The size of the multiplier at the latest check; 0 if the sign has changed since.
        is_found: Whether the multiplier doubled between the latest two checks.
    """

    SCHEMA = {"steps": int, "earlier": float, "is_found": bool}
    steps, earlier, is_found = 0, 0.0, False

    def update(self, state: FilterState, multipliers: Array) -> None:
        entry = np.abs(multipliers).argmax()
        multiplier, value = float(multipliers[entry]), float(state.moving_average[entry])
        self.steps += state.steps
        if multiplier * value <= 0:
            self.steps, self.earlier, self.is_found = 0, 0.0, False
        elif self.steps >= c.LONG_WINDOW:
            is_near = abs(value) < float(state.largest[entry]) / 10
            self.is_found = is_near and 0 < 2 * self.earlier < abs(multiplier)
            self.steps, self.earlier = 0, abs(multiplier)
