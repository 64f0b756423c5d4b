"""The one interface between the optimizer and whatever decides its steps.

A step passes around two objects: the `Plan` of what it descends on, and the `StepRecord` of what
was measured on it. The built-in rules implement `Strategy` directly, and `adapter.py` implements it
for a user's `SwitchRule`.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

from torch import Tensor

from torchcsa._common import Array
from torchcsa.constraints._inputs import Check
from torchcsa.control.estimators import Estimators
from torchcsa.control.estimators.estimator import Estimator, Reading
from torchcsa.control.filter import FilterState


class Plan(NamedTuple):
    """What one step descends on: objective·F + Σ weights[name]·G[name].

    `Plan()` is an ordinary step on the objective.

    Attributes:
        objective: The objective's weight. At 0 the objective need not be evaluated.
        weights: For each constraint in the step, the weights of its entries.
        shares: For the report, the fraction of the step that goes to each constraint.
        gradient_factor: Multiplies the gradient, after the user has clipped it.
        max_norm: A gradient that is then longer than this is shortened to this length.
        lr_factor: Multiplies the learning rate, in parameter groups that have momentum.
        covers: For each constraint, the number of objective steps that its weights stand for.
        effect: How much the step counts in the averaged multipliers, against an ordinary step.
        descends: Whether the step is meant to make progress on the objective.
        is_probe: Whether the controller wants the gradient's norm tensor by tensor.
        probed: The constraint whose gradient a probe measures; None for the objective's.
        choice: The `Choice` of the user's `SwitchRule`, if there is one.
    """

    objective: float = 1.0
    weights: Mapping[str, Any] = {}
    shares: Mapping[str, float] = {}
    gradient_factor: float = 1.0
    max_norm: float = math.inf
    lr_factor: float = 1.0
    covers: Mapping[str, float] = {}
    effect: float = 1.0
    descends: bool = True
    is_probe: bool = False
    probed: str | None = None
    choice: Any = None


class StepRecord:
    """Everything that is measured on one step. It is filled in place as the step goes on.

    `select` makes a record for each batch, and `step` joins those of micro-batches into one.

    Attributes set by `select`, with tensors that are still on the device:
        plan: What the step descends on.
        measured: For each constraint and batch: the name, estimator, vector and layout.
        checks: Tests of the inputs whose results are still on the device.
        losses: The objective of each batch that evaluated it.
        batches: The number of batches; once read, over all ranks.
        skipped: On one process, the loss and the constraints that the plan gives no weight.
            `skipped_uses` gets their parameters, if their graphs have to be searched.
        has_functions: Whether any constraint was given as a function.
        got_a_function: Whether the objective or any constraint was; once read, on any rank.

    Attributes set by reading the device, as sums or means over batches and ranks:
        totals: For each name, its estimator's sums and the number of batches that had it.
        objective: The mean loss; None if no batch evaluated it.
        gradient_norm: The norm of the whole gradient, and `tensor_norms` that of each tensor's.
        unclipped_norm: That norm before the user's clipping; 0 if it was not measured.
        changes: For each tracked parameter, whether the user has written it; None if none has.
        l1_norm: For a constraint's probe, the gradient's L1 norm.
        change_to_average: For such a probe, the gradient times (averaged weights − iterate).
        square_sum: The sum of the squares of all these numbers; not finite if any is not.
        lr, tolerance: The step's largest learning rate, and the value that counts as met.
        needs_update: Whether the rule must be updated before the next step is planned.
    """

    plan = Plan()
    batches: float = 1
    has_functions = got_a_function = needs_update = False
    objective: float | None = None
    gradient_norm = l1_norm = change_to_average = square_sum = tolerance = 0.0
    tensor_norms: Sequence[float] = ()
    lr: Any = 0.0
    unclipped_norm: Any = 0.0
    changes: Any = None
    skipped: tuple[Tensor, ...] = ()
    skipped_uses: frozenset[Tensor] = frozenset()

    # The tensor that `select` returned. Its `.grad` shows whether it has had a backward pass.
    result: Tensor | None = None
    # For accumulation, which drops `result`: the same fact, and whether the gradient still counts.
    had_backward, is_live = False, True
    # For clipping: each gradient's norm at the end of the backward pass.
    backward_norms: Sequence[Tensor] = ()
    # For uneven batches: the loop's factor on each `result`, and Σ rows and Σ rows² over batches.
    scales: Sequence[Tensor] = ()
    row_sums: tuple[float, float] = (0, 0)
    # Across ranks: the autograd graphs of what the step follows, and the ranks that took the step.
    graphs: Sequence[Any] = ()
    group: Any = None

    def __init__(self) -> None:
        self.measured: list[tuple[str, Estimator, Any, Any]] = []
        self.checks: list[Check] = []
        self.losses: list[Tensor] = []
        self.totals: dict[str, tuple[Any, float]] = {}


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
        """Note that a step was taken."""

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
    ) -> float:
        """Take in `readings`, the constraints' samples from the last `steps` steps.

        `filters` hold those samples already. The result is the fraction to keep of the iterates
        that the solution averages.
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

    def stalled(self, estimators: Estimators) -> list[str]:
        """The user's names of the violated constraints that training makes no progress on."""
        return []
