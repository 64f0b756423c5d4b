"""The one interface through which the optimizer talks to whatever decides its steps.

The built-in rules implement it directly. `adapter.py` implements it for a user's `SwitchRule`.
"""

from abc import ABC, abstractmethod
from collections.abc import Collection
from typing import Any, NamedTuple

from torchcsa._common import Array
from torchcsa.estimators.estimator import Reading
from torchcsa.estimators.kinds import Estimators
from torchcsa.switching.filter import FilterState
from torchcsa.switching.record import Plan, StepRecord


class Trouble(NamedTuple):
    """The reasons why a constraint is hard to meet.

    If the first four are all false, the constraint outweighs the objective tenfold but may be met.

    Attributes:
        lacks_gradient: The constraint is violated, and the probes find no gradient.
        diverges: The constraint is an equality of one sign, and its multiplier keeps doubling.
        has_stalled: The constraint stays violated, although it outweighs the objective tenfold.
        is_hopeless: The constraint lacks a gradient, or has stalled at the anti-windup limit.
        equality: Whether the constraint is an equality.
    """

    lacks_gradient: bool
    diverges: bool
    has_stalled: bool
    is_hopeless: bool
    equality: bool


class Strategy(ABC):
    """Decides what each step descends on, from the constraints' values on earlier steps.

    For each step the optimizer calls `plan`, and then `count` and `observe_norm`. After every
    `update_interval` steps it calls `update`.

    Attributes:
        name: The value of `switch=`, which a checkpoint must match.
        reads_current_batch: Whether `plan` needs the values of the batch that it decides on.
        keeps_multipliers: Whether `multipliers` returns any.
        is_sgd: Whether the inner optimizer's step is proportional to the gradient, unlike Adam's.
        update_interval: The number of steps that may pass before the next `update`.
        has_weight: Whether any constraint has weight at present.
        admits_iterate: Whether the latest iterate may join the solution.
    """

    name: str
    reads_current_batch = keeps_multipliers = is_sgd = admits_iterate = False
    has_weight = True
    update_interval = 1

    @abstractmethod
    def plan(
        self, estimators: Estimators, names: Collection[str], batch: StepRecord | None
    ) -> Plan:
        """The plan for a step that measures `names`. Calling this changes no state.

        `batch` is None unless `reads_current_batch` is true.
        """

    def count(self, plan: Plan) -> None:  # noqa: B027
        """Note that a step was taken. With deferred reads, its measurements come later."""

    def observe_norm(self, plan: Plan, norm: float) -> None:  # noqa: B027
        """Note the norm of a step's gradient."""

    @abstractmethod
    def update(
        self,
        estimators: Estimators,
        filters: dict[str, FilterState],
        readings: dict[str, Reading],
        latest: StepRecord,
        steps: int,
        window: float,
    ) -> float:
        """Take in `readings`, the constraints' samples from the last `steps` steps.

        `filters` hold those samples already. `window` is the number of iterates that the solution
        averages, and the result is the fraction of that window to keep.
        """

    @abstractmethod
    def state(self) -> dict[str, Any]:
        """What a checkpoint keeps."""

    @abstractmethod
    def from_state(self, state: dict[str, Any], estimators: Estimators) -> "Strategy":
        """A new strategy like this one in the saved state. This one does not change."""

    def replaced_by(self, loaded: Any) -> "Strategy":
        """The strategy to go on with, once all of the checkpoint behind `loaded` is checked."""
        return loaded

    def wants_to_measure(self, name: str) -> bool:
        """Whether to call a constraint's function on a step that does not need its gradient."""
        return True

    def multipliers(self, name: str) -> Array | None:
        """The estimated Lagrange multipliers of a constraint's entries."""
        return None

    def forget(self, name: str) -> None:  # noqa: B027
        """Drop all that is known about a constraint, whose entries have changed their meaning."""

    def troubles(self, estimators: Estimators) -> dict[str, Trouble]:
        """The constraints that are hard or impossible to meet, by the user's names."""
        return {}
