"""What the optimizer asks of whatever decides its steps."""

import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

from torchcsa._common import Array
from torchcsa.estimators.estimator import Reading
from torchcsa.estimators.pooling import Estimators, Totals
from torchcsa.switching.track import Track


class Step(NamedTuple):
    """A step descends on objective·F + Σ weights[name]·G[name].

    Attributes:
        shares: For the report, the part of the step that goes to each name.
        rescale: Multiplies the gradient, once the user has clipped it.
        max_norm: A gradient that is then longer than this is shortened to it.
        stretch: Multiplies the learning rate, in groups that have momentum.
        probe: The name whose gradient this step is there to measure.
        profiled: Whether its gradient is wanted as a `Profile`.
        measures_only: The objective's gradient is taken to be measured, and hardly followed.
        turns: By name, for how many objective steps its weights push.
        choice: What a `SwitchRule` returned.
    """

    objective: float = 1.0
    weights: Mapping[str, Any] = {}
    shares: Mapping[str, float] = {}
    rescale: float = 1.0
    max_norm: float = math.inf
    stretch: float = 1.0
    probe: str | None = None
    profiled: bool = False
    measures_only: bool = False
    turns: Mapping[str, float] = {}
    choice: Any = None

    @property
    def descends(self) -> bool:
        return bool(self.objective) and not self.measures_only


class Profile(NamedTuple):
    """A gradient's squared norm by tensor; for a probe also its L1 norm, and its slope.

    That is the gradient times the way from the iterate to the output.
    """

    squares: Array
    top_speed: float
    slope: float


class Observation(NamedTuple):
    """The readings of `steps` steps, and all else about the latest of them.

    Attributes:
        proportional: Whether the inner optimizer's steps follow the gradient's length.
        age: The steps in the output's window.
    """

    step: Step
    readings: dict[str, Reading]
    totals: Totals
    tolerance: float
    gradient_norm: float
    lr: float
    proportional: bool
    profile: Profile | None
    steps: int
    age: float


class Trouble(NamedTuple):
    """Why a constraint is hard to meet.

    Attributes:
        lacks_gradient: It is violated, and the probes find no gradient.
        diverges: It is an equality that never changes sign, and its multiplier keeps doubling.
        has_stalled: It stays violated, although its gradient outweighs the objective's tenfold.
        is_hopeless: It lacks a gradient, or has stalled with its multiplier at the maximum.
        equality: Whether it is an equality.

    A constraint with none of the first four outweighs the objective tenfold, and may be met.
    """

    lacks_gradient: bool
    diverges: bool
    has_stalled: bool
    is_hopeless: bool
    equality: bool


class Strategy(ABC):
    """Attributes:

    stride: The steps that may gather before `observe` is called.
    admits_iterate: Whether the latest step's iterate may join the output.
    """

    name: str
    reads_current_batch = keeps_multipliers = admits_iterate = False
    stride = 1

    @abstractmethod
    def plan(
        self, estimators: Estimators, names: Collection[str], current: Totals | None, eta: float
    ) -> Step:
        """The coming step if it measures `names`, with no change of state."""

    def count(self, step: Step) -> None:  # noqa: B027
        """A step was taken. Its measurements may come later."""

    def measured(self, step: Step, norm: float) -> None:  # noqa: B027
        """A step's gradient had this norm."""

    @abstractmethod
    def observe(self, estimators: Estimators, tracks: dict[str, Track], seen: Observation) -> float:
        """Learn from the latest steps. Returns the share of the output's window to keep."""

    @abstractmethod
    def state(self) -> dict[str, Any]: ...

    @abstractmethod
    def loaded(self, state: dict[str, Any], estimators: Estimators) -> "Strategy":
        """A strategy like this one in that state. This one does not change."""

    def adopt(self, other: Any) -> "Strategy":
        """The strategy to go on with, once all of a checkpoint has proved sound."""
        return other

    @property
    def is_pushing(self) -> bool:
        return True

    def wants_to_measure(self, name: str) -> bool:
        """Whether to call a function for this name's value, on a step that does not follow it."""
        return True

    def multipliers(self, name: str) -> Array | None:
        return None

    def forget(self, name: str) -> None:  # noqa: B027
        """The entries of `name` have been numbered afresh."""

    def troubles(self, estimators: Estimators) -> dict[str, Trouble]:
        """By the user's names, the constraints that are hard or impossible to meet."""
        return {}
