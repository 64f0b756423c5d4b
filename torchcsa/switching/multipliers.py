"""What the controller asks of a constraint's multipliers. `dense.py` states their law."""

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from torchcsa._common import Array
from torchcsa._state import Stateful
from torchcsa.estimators.estimator import Estimator, Reading
from torchcsa.switching import constants as c


class Pace(NamedTuple):
    """What the gains need to know of the rest of the run.

    `crowd` counts the pushing entries, and `output_share` is the latest iterate's in the output.
    """

    lr: float
    warming_up: bool
    adaptive: bool
    crowd: int
    output_share: float = 1.0


class Sensitivity(NamedTuple):
    """What a probe found for a unit of weight: K and top speed at lr 1, and the gradient's norm."""

    stiffness: float
    pull: float
    top_speed: float
    norm: float


class Multipliers(Stateful, ABC):
    """What the controller asks of each name.

    Attributes:
        count: Its measurements, `idle` the steps since the last, and `gap` the usual interval.
        carry: The objective steps that it has not pushed against yet.
        length: About how long the gradient of its weights is; 0 while it has none.
        reach: The gradient length that it may need where the objective has none.
        urgency: Its weight against the objective's in the optimizer's metric, or more where
            waiting would make it ring.
        unprobed: Whether an entry is violated and has no gain yet.
        arrived: Whether each entry has been at its limit, or inside.
    """

    SCHEMA = {
        **dict.fromkeys(
            ["size", "count", "idle", "next_probe", "first_probe", "probes", "flat", "active"], int
        ),
        **dict.fromkeys(["gap", "carry", "length", "reach", "urgency"], float),
        **dict.fromkeys(["equality", "has_surrogate", "unprobed", "arrived", "stuck"], bool),
    }
    size = count = idle = next_probe = first_probe = probes = flat = active = 0
    carry = length = reach = urgency = 0.0
    gap = 1.0
    equality = has_surrogate = has_rivals = unprobed = arrived = stuck = False

    def measured(self, estimator: Estimator) -> None:
        self.equality, self.has_surrogate = estimator.equality, estimator.has_surrogate
        self.has_rivals = estimator.has_rivals
        if self.count:
            interval = self.idle + 1
            self.gap += (min(interval, 4 * self.gap) - self.gap) / 4
            self.gap = float(interval) if self.count == 1 else self.gap
        self.count, self.idle = self.count + 1, 0

    @property
    def revisit(self) -> float:
        """The steps between two measurements of one entry."""
        return self.gap

    @abstractmethod
    def observe(self, reading: Reading, size: int, pace: Pace) -> None: ...

    @abstractmethod
    def weights(self, factor: float) -> Any:
        """`factor` times the present weights, as the estimator takes them."""

    @abstractmethod
    def account(self, reading: Reading | None, pushed: float, objective: float) -> None:
        """A step had this factor on the weights and on the objective."""

    @abstractmethod
    def average(self) -> Array:
        """The weight that the steps have had, per unit of the objective's."""

    @abstractmethod
    def direction(self) -> tuple[Array, float] | None:
        """What to probe next at length 1, and the guessed norm of its gradient."""

    @abstractmethod
    def probe_weights(self, direction: Array, amplitude: float) -> Any: ...

    def probe_length(self, reading: Reading) -> float:
        """The true length of the direction, where the batch has a say in it."""
        return 1.0

    @abstractmethod
    def learn(self, direction: Array, found: Sensitivity, pace: Pace) -> None: ...

    def misses(self) -> tuple[float, float]:
        """Σ |weight·value| over the output's iterates, and about the most for the latest ones."""
        return 0.0, 0.0

    def restart(self) -> None:
        self.arrived = False

    def _stiffness(self, stiffness: Any, pace: Pace, gap: float) -> Any:
        # A surrogate's gradient does not tell how far the value moves.
        crowding = 0.0 if self.has_surrogate else math.sqrt(max(pace.crowd, 1))
        return stiffness * (pace.lr * gap * crowding / c.LOOP_GAIN)


def blend(old: Any, new: float, known: Any) -> Any:
    """Probes are as noisy as any gradient, and may also change by orders of magnitude."""
    return np.where(known & (old > 0), np.sqrt(old * new), new)
