"""The state of a training run. `_step.py` advances it, and `_reporting.py` reports on it."""

import math
from collections.abc import Callable, Collection
from typing import Any

from torchcsa._common import counting_number, finite
from torchcsa._distributed import active_group
from torchcsa.constraints.constraint import Constraint
from torchcsa.control.estimators import Estimators
from torchcsa.control.estimators.stacked import Stack, stacked
from torchcsa.control.rules import strategy_for
from torchcsa.control.statistics import Statistics
from torchcsa.control.strategy import Strategy
from torchcsa.optim._accumulation import Accumulation
from torchcsa.optim._average import Average, Output
from torchcsa.optim._clipping import Clipping
from torchcsa.optim._faults import GrowthCheck
from torchcsa.optim._inner import InnerOptimizers, params_of
from torchcsa.optim._solution import Solution
from torchcsa.optim._uneven import BatchSizes, Presence
from torchcsa.optim._warnings import Diagnostics
from torchcsa.repair.report import Report
from torchcsa.schedules import Policy

# Without `average_from`, the paper's output weighs step k by k to this power. The first half of a
# run then counts for a sixteenth.
LATE_POWER = 3


class Settings:
    """The paper's parameters: the user's `tolerance` and `average_from`, or a policy for both."""

    def __init__(
        self,
        tolerance: float | Callable[[int], float],
        average_from: int | None,
        policy: Policy | None,
    ) -> None:
        self._tolerance = tolerance if callable(tolerance) else finite("tolerance", tolerance)
        if average_from is not None:
            average_from = counting_number("average_from", average_from)
        if policy is not None:
            if not isinstance(policy, Policy):
                raise TypeError(f"policy must come from torchcsa.schedules, but it is {policy!r}.")
            if self._tolerance or average_from is not None:
                raise ValueError("A policy sets tolerance and average_from. Leave them unset.")
            self._tolerance, average_from = policy.tolerance, policy.average_from
        self.average_from = average_from
        self.policy = policy

    def tolerance(self, k: int) -> float:
        """The value at which a constraint counts as met on step k."""
        if callable(self._tolerance):
            return finite(f"tolerance({k})", self._tolerance(k))
        return self._tolerance

    def log_weight(self, k: int, position: int, lr: Any) -> float:
        """The logarithm of the weight in the output of step k, objective step number `position`."""
        if self.average_from is None:
            return LATE_POWER * math.log(k)
        if k < self.average_from:
            return -math.inf
        if self.policy is not None:
            return self.policy.log_weight(k, position)
        lr = 1.0 if lr is None else float(lr)
        return math.log(lr) if lr > 0 else -math.inf

    def newest_share(self, k: int, has_output: bool) -> float:
        """About step k's share in the output, whether or not the rule admits that step."""
        if not has_output:
            return 1.0
        return 1 / max(k - self.average_from + 1, 1) if self.average_from else 4 / (k + 3)


class Run:
    """All the mutable state behind one optimizer.

    The state is kept apart from the optimizer because Lightning hands users a proxy of the
    optimizer, and an attribute that is rebound on the proxy would be lost.

    Attributes:
        inner: The user's optimizers, which update the weights.
        switch: The constructor's argument of that name.
        strategy: The switch rule, which plans each step. Change it through `use`.
        estimators: For each constraint, what turns its batches into samples.
        statistics: The filtered samples and the step counts.
        diagnostics, growth: Give warnings during training, and stop a run that diverges.
        solution: The averaged weights, and whether they are in the model.
        uses_window: Whether the solution's window decides what is averaged, or the paper's weights.
        check_hooks: Functions that get the report of every `verify` and repair.
        process_group: The constructor's argument of that name.

    A plain run leaves these at their initial values:
        accumulation, presence, batch_sizes: For steps that have several batches.
        clipping: For a loop that clips the gradients under "tracked".
        ddp_finds_unused: Whether DDP has `find_unused_parameters`; None until that is needed.
        has_stacks: Whether very many names have been joined into a vector.
        join: Inside a `Join` block, the hook that knows which ranks are still training.
    """

    def __init__(
        self,
        inner: InnerOptimizers,
        switch: Any,
        output: Output,
        settings: Settings,
        process_group: Any,
    ) -> None:
        self.inner, self.switch, self.settings = inner, switch, settings
        self.estimators: Estimators = {}
        self.statistics, self.diagnostics, self.growth = Statistics(), Diagnostics(), GrowthCheck()
        self.solution = Solution(inner, output)
        self.use(self.new_strategy(switch))
        self.check_hooks: list[Callable[[Report], None]] = []
        self.process_group = process_group

        self.accumulation, self.presence = Accumulation(inner), Presence()
        self.batch_sizes, self.clipping = BatchSizes(), Clipping()
        self.ddp_finds_unused: bool | None = None
        self.has_stacks = False
        self.join: Any = None

    def new_strategy(self, switch: Any) -> Strategy:
        """The strategy that a value of `switch=` means for this run's optimizers."""
        inner = self.inner
        strategy = strategy_for(switch, len(inner.sides) > 1, inner.are_wrapped)
        if strategy.keeps_multipliers and inner.needs_closure:
            raise ValueError(
                "LBFGS cannot be the inner optimizer: it learns the curvature of one fixed "
                "function, and here the function changes at every step. Wrap Adam or SGD."
            )
        strategy.is_sgd = inner.is_sgd
        return strategy

    def use(self, strategy: Strategy) -> None:
        """Plan the coming steps with `strategy`."""
        is_default_average = isinstance(self.solution.output, Average)
        is_default_average &= self.settings.average_from is None
        self.strategy = strategy
        self.uses_window = strategy.keeps_multipliers and is_default_average

    def group(self) -> Any:
        """The process group whose ranks hold different rows; None if this process has them all."""
        return active_group(self.process_group, params_of(self.inner))

    def expected_names(self, names: Collection[str]) -> Collection[str]:
        """The names to plan a step for, given that this batch holds `names`."""
        return self.presence.expected_names() if self.presence.is_uneven else names

    def stacked(self, named: dict[str, Constraint]) -> dict[str, Constraint]:
        """`named` with its stacks formed. A `SwitchRule` sees one vector anyway, so needs none."""
        if self.strategy.keeps_multipliers:
            named = stacked(named, self.estimators)
            self.has_stacks |= any(isinstance(item, Stack) for item in named.values())
        return named

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "check_hooks": []}
