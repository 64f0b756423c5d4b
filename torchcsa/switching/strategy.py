"""What the optimizer asks of whatever decides its steps."""

import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

from torchcsa._common import Array
from torchcsa.estimators.estimator import Reading
from torchcsa.estimators.pooling import Estimators, Totals


class Step(NamedTuple):
    """A step descends on objective·F + Σ weights[name]·G[name].

    Attributes:
        shares: For the report, the part of the step that goes to each name.
        rescale: Multiplies the gradient, once the user has clipped it.
        max_norm: A gradient that is then longer than this is shortened to it.
        stretch: Multiplies the learning rate, in groups that have momentum.
        probe: The name whose gradient this step is there to measure.
        measures_only: The objective's gradient is taken to be measured, and hardly followed.
        choice: What a `SwitchRule` returned.
    """

    objective: float = 1.0
    weights: Mapping[str, Any] = {}
    shares: Mapping[str, float] = {}
    rescale: float = 1.0
    max_norm: float = math.inf
    stretch: float = 1.0
    probe: str | None = None
    measures_only: bool = False
    choice: Any = None


class Metric(NamedTuple):
    """A gradient h as the inner optimizer sees it, at a learning rate of 1.

    Attributes:
        squares: hᵀPh for each parameter tensor, where a steady h makes steps of −Ph.
        top_speed: The most that a step can lower the function behind h; infinite for SGD.
    """

    squares: Array
    top_speed: float


class Scale(NamedTuple):
    """Ordinary gradients are `usual` times as long as this one, and at least `least` of it."""

    usual: float
    least: float


class Observation(NamedTuple):
    """A step that was taken. `step` is None if its micro-batches followed different plans.

    `output_share` is about the share that its iterate gets in the output.
    """

    step: Step | None
    readings: dict[str, Reading]
    totals: Totals
    tolerance: float
    gradient_norm: float
    lr: float
    metric: Metric | None
    output_share: float


class Strategy(ABC):
    """Attributes:

    metric_scale: If not None, the coming step's gradient is wanted as a `Metric`.
    probe_direction: The entries' weights in the coming probe, at length 1, and their factor.
    """

    name: str
    reads_current_batch = False
    keeps_multipliers = False
    metric_scale: Scale | None = None
    probe_direction: tuple[Array, float] | None = None

    @abstractmethod
    def plan(
        self, estimators: Estimators, names: Collection[str], current: Totals | None, eta: float
    ) -> Step:
        """The coming step if it measures `names`, with no change of state."""

    @abstractmethod
    def observe(self, estimators: Estimators, seen: Observation) -> bool:
        """Learn from a step. Returns whether its iterate joins the output."""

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

    def output_is_stale(self) -> bool:
        """Whether the output's iterates are further from the limits than the latest ones."""
        return False

    def multipliers(self, name: str) -> Array | None:
        return None

    def restart(self, name: str) -> None:  # noqa: B027
        """The limit of `name` has moved."""

    def forget(self, name: str) -> None:  # noqa: B027
        """The entries of `name` have been numbered afresh."""

    def troubles(self) -> dict[str, str]:
        """By name, "no gradient" or "stuck"."""
        return {}
