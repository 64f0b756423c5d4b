"""The multipliers that users are shown: time averages of the weights that the steps really had."""

import numpy as np

from torchcsa._common import Array
from torchcsa._state import Vector, fields
from torchcsa.control import constants as c
from torchcsa.control.per_entry import PerEntry

# Step k has a weight of about k to the power of this less 1, since early weights are transients.
_POWER = 8


class AveragedMultipliers(PerEntry):
    """Estimates Lagrange multipliers as Σ constraint weights / Σ objective weights over the steps.

    Time is counted in steps at the peak learning rate. A step at a tenth of that rate moves the
    parameters a tenth as far, so the step counts for a tenth.

    Attributes:
        constraint_steps: Since the last update, the sum of the factors on the constraint's weights.
        objective_steps: Since the last update, the sum of the objective's weights.
        applied, objective: The numerator and the denominator of the estimate.
        time: The time since the constraint's first probe.
    """

    VECTORS = ["applied"]
    SCHEMA = {
        "size": int,
        **dict.fromkeys(fields("constraint_steps objective_steps objective time"), float),
        "applied": Vector(),
    }
    constraint_steps = objective_steps = objective = time = 0.0
    applied = np.zeros(0)

    def update(self, weight: Array, steps: float, lr_share: float, has_begun: bool) -> None:
        """Add the last `steps` steps, in which the entries had `weight`."""
        if has_begun:
            self.time += steps * lr_share
            kept = (self.time / (self.time + _POWER)) ** (steps * lr_share)
            self.applied = kept * self.applied + lr_share * self.constraint_steps * weight
            self.objective = kept * self.objective + lr_share * self.objective_steps
        self.constraint_steps = self.objective_steps = 0.0

    def average(self) -> Array:
        return self.applied / (self.objective or 1.0)


class AveragedRowMultipliers(AveragedMultipliers):
    """The same estimate for indexed rows, of which each step updates only a few.

    Attributes:
        applied: Each row's mean weight on those of its `visits` that were constraint steps.
        weight_sum: Each row's sum of weights, in which step k counts k³, as in `objective`.
    """

    VECTORS = ["applied", "weight_sum", "visits"]
    ROW_TYPES = {"visits": np.float16}
    SCHEMA = {**AveragedMultipliers.SCHEMA, **dict.fromkeys(VECTORS, Vector())}
    weight_sum = visits = np.zeros(0)

    def update_rows(self, rows: Array, weight: Array, lr_share: float, is_idle: bool) -> None:
        """Add one step, in which `rows` had `weight`. `is_idle`: no row has weight at present."""
        self.time += lr_share * bool(self.time or self.constraint_steps)
        importance = lr_share * self.time**3
        self.objective += importance * self.objective_steps
        if self.time and (self.constraint_steps or is_idle):
            own = self.take(rows)
            own.visits += lr_share
            rate = _POWER * lr_share / (own.visits + (_POWER - 1) * lr_share + c.TINY)
            own.applied += rate * (weight - own.applied)
            own.weight_sum += importance * self.constraint_steps * self.size / len(rows) * weight
            self.put(rows, own)
        self.constraint_steps = self.objective_steps = 0.0

    def average(self) -> Array:
        # A row that happens to miss constraint steps makes up for them with more weight, which
        # biases `applied`. `weight_sum` has no such bias, but needs many visits to be smooth.
        own = self.take(slice(None))
        blend = own.visits**2 / (own.visits**2 + (3 * c.SHORT_WINDOW) ** 2)
        return own.applied + blend * (own.weight_sum / (self.objective or 1.0) - own.applied)
