"""The counts of a run's steps, and the filtered samples of its constraints."""

from typing import Any

import numpy as np

from torchcsa._common import padded
from torchcsa._state import DamagedStateError, Stateful
from torchcsa.control.estimators import Estimators
from torchcsa.control.estimators.estimator import Estimator, Reading
from torchcsa.control.filter import WEIGHTED_SUMS, FilterState
from torchcsa.control.strategy import Plan, StepRecord

# The largest weight of one step in a running value, which then rests on about 40 steps or more.
MAX_STEP_WEIGHT = 0.05


class Statistics(Stateful):
    """What the steps so far have measured. The controller and the report both read it.

    Attributes:
        steps, skipped, objective_steps: The steps taken, skipped, and taken with the objective.
        tolerance, mean_tolerance: η on the latest step, and its mean over the solution's steps.
        objective, mean_objective: The latest loss, and its mean over the last twentieth of the run.
        latest: Each name's totals, and its number of batches, on the latest step that had it.
        pending: For each name, what its filter has not taken in yet: the sum of its totals, their
            number of batches, and their number of steps.
        pending_steps: The number of steps since the filters were last updated.
        filters: Each name's filtered samples.
    """

    SCHEMA = {
        **dict.fromkeys(("steps", "skipped", "objective_steps", "pending_steps"), int),
        **dict.fromkeys(("tolerance", "mean_tolerance"), float),
        **dict.fromkeys(("objective", "mean_objective"), float | None),
        "pending": dict,
    }

    def __init__(self) -> None:
        self.steps = self.skipped = self.objective_steps = self.pending_steps = 0
        self.tolerance = self.mean_tolerance = 0.0
        self.objective: float | None = None
        self.mean_objective: float | None = None
        self.latest: dict[str, tuple[Any, float]] = {}
        self.pending: dict[str, Any] = {}
        self.filters: dict[str, FilterState] = {}

    def count(self, plan: Plan, tolerance: float) -> None:
        """Count a step that followed `plan`."""
        self.steps += 1
        self.objective_steps += bool(plan.objective)
        self.tolerance = tolerance
        rate = 4 / (self.steps + 3)
        for name, state in self.filters.items():
            state.share += rate * (plan.shares.get(name, 0.0) - state.share)

    def add(self, record: StepRecord) -> None:
        """Add a step's measurements to `pending`."""
        self.latest.update(record.totals)
        self.pending_steps += 1
        for name, (totals, batches) in record.totals.items():
            if (before := self.pending.get(name)) is None:
                self.pending[name] = [totals, batches, 1]
                continue
            # A new group lengthens the totals at their end. Indexed rows have lists, which join.
            is_longer = len(totals) > len(before[0]) and not isinstance(totals, list)
            earlier = padded(before[0], len(totals)) if is_longer else before[0]
            self.pending[name] = [earlier + totals, before[1] + batches, before[2] + 1]
        if (objective := record.objective) is not None:
            mean = objective if self.mean_objective is None else self.mean_objective
            rate = min(20 / (self.steps + 19), max(1 / self.steps, 0.1))
            self.objective, self.mean_objective = objective, mean + rate * (objective - mean)

    def update_filter(self, name: str, estimator: Estimator, share: float) -> Reading:
        """Turn a name's pending totals into samples, and filter those.

        `share` is the share of the newest iterate in the solution.
        """
        totals, batches, steps = self.pending[name]
        state = self.filters[name] = self.filters.get(name) or FilterState()
        weight = self._weight_in_mean(state, steps, share)
        reading = estimator.update(totals, batches, weight, steps)
        if estimator.limit_moved:
            state.restart()
            weight = self._weight_in_mean(state, steps, share)
        state.observe(reading, estimator.size, self.steps, steps, weight)
        estimator.renumbered = estimator.has_changed = False
        return reading

    def clear_pending(self, share: float) -> None:
        """Call this once every pending name has been through `update_filter`."""
        rate = self.pending_steps * max(min(share, MAX_STEP_WEIGHT), 4 / (self.steps + 3))
        self.mean_tolerance += min(rate, 1.0) * (self.tolerance - self.mean_tolerance)
        self.pending, self.pending_steps = {}, 0

    def state(self) -> dict[str, Any]:
        filters = {name: state.state() for name, state in self.filters.items()}
        return {**super().state(), "filters": filters}

    @classmethod
    def from_state(cls, state: dict[str, Any], estimators: Estimators) -> "Statistics":
        statistics = cls().load(state)
        for name, fields in state["filters"].items():
            statistics.filters[name] = FilterState().load(fields)
            if statistics.filters[name].size > estimators[name].size:
                raise DamagedStateError(f"constraint {name!r} has more history than entries")
        return statistics

    def _weight_in_mean(self, state: FilterState, steps: int, share: float) -> float:
        """The weight in the filter's mean of a sample that averages `steps` steps.

        A name that is measured seldom gets more weight for each sample.
        """
        per_step = min(share, MAX_STEP_WEIGHT) * (self.steps - state.last_step) / steps
        return 1 - (1 - max(min(per_step, 0.25), 4 / (state.count + steps + 3))) ** steps

    def filter_with_pending(self, name: str, estimator: Estimator, share: float) -> FilterState:
        """A copy of a name's filter that has taken in the pending steps too."""
        read_by_reports = ["level", "variance", "moving_average", *WEIGHTED_SUMS]
        state = self.filters.get(name, FilterState()).take(slice(None), read_by_reports)
        if name in self.pending and state.size == estimator.size and not estimator.is_indexed:
            totals, batches, steps = self.pending[name]
            if np.isfinite(values := estimator.values(totals, batches)).all():
                weight = self._weight_in_mean(state, steps, share)
                state.observe(Reading(values), state.size, self.steps, steps, weight)
        # A skipped step may have brought entries that the filter has not seen.
        state.grow(estimator.size)
        return state
