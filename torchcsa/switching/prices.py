"""The multipliers that users are shown: the weights that the steps really had, late ones most."""

import numpy as np

from torchcsa._common import Array
from torchcsa._state import Vector
from torchcsa.switching import constants as c
from torchcsa.switching.per_entry import PerEntry

# Step k counts about k to the power of this less 1, since early weights are transients.
_LATENESS = 8


class Prices(PerEntry):
    """The weighted average of a constraint's weights, which estimates its Lagrange multipliers.

    Time is counted in steps at the peak learning rate. A step at a tenth of that rate moves the
    parameters a tenth as far, so the step counts for a tenth.

    Attributes:
        pushed, descended: The factors that the weights and the objective had since the last lesson.
        applied, objective: Their sums over the `steps` since the first probe.
    """

    VECTORS = ["applied"]
    SCHEMA = {
        "size": int,
        **dict.fromkeys(("pushed", "descended", "objective", "steps"), float),
        "applied": Vector(),
    }
    pushed = descended = objective = steps = 0.0
    applied = np.zeros(0)

    def observe(self, weight: Array, steps: float, lr_share: float, has_begun: bool) -> None:
        if has_begun:
            self.steps += steps * lr_share
            kept = (self.steps / (self.steps + _LATENESS)) ** (steps * lr_share)
            self.applied = kept * self.applied + lr_share * self.pushed * weight
            self.objective = kept * self.objective + lr_share * self.descended
        self.pushed = self.descended = 0.0

    def start_from(self, prices: Array) -> None:
        self.applied, self.objective, self.steps = prices * c.MEMORY, c.MEMORY, c.HORIZON

    def average(self) -> Array:
        return self.applied / (self.objective or 1.0)


class RowPrices(Prices):
    """Attributes:

    applied: Each row's mean weight on its `visits` that pushed.
    impulse: Its sum of weights, where step k counts k³, as in `objective`.
    """

    VECTORS = ["applied", "impulse", "visits"]
    ROW_TYPES = {"visits": np.float16}
    SCHEMA = {**Prices.SCHEMA, **dict.fromkeys(VECTORS, Vector())}
    impulse = visits = np.zeros(0)

    def observe(self, rows: Array, weight: Array, lr_share: float, is_idle: bool) -> None:  # type: ignore[override]
        self.steps += lr_share * bool(self.steps or self.pushed)
        counted = lr_share * self.steps**3
        self.objective += counted * self.descended
        if self.steps and (self.pushed or is_idle):
            own = self.at(rows)
            own.visits += lr_share
            rate = _LATENESS * lr_share / (own.visits + (_LATENESS - 1) * lr_share + c.TINY)
            own.applied += rate * (weight - own.applied)
            own.impulse += counted * self.pushed * self.size / len(rows) * weight
            self.put(rows, own)
        self.pushed = self.descended = 0.0

    def start_from(self, prices: Array) -> None:
        self.applied, self.visits = prices.copy(), np.full(self.size, float(_LATENESS))
        self.steps, self.objective = c.HORIZON, c.HORIZON**3 * c.MEMORY
        self.impulse = prices * self.objective

    def average(self) -> Array:
        # A row that happens to miss pushes makes up for it with more weight, which is not its
        # price. The impulse allows for that, but it needs many visits to be smooth.
        own = self.at(slice(None))
        trust = own.visits**2 / (own.visits**2 + (3 * c.MEMORY) ** 2)
        return own.applied + trust * (own.impulse / (self.objective or 1.0) - own.applied)
