"""All that a run knows about whether its solution is feasible."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from torch import Tensor, nn

from torchcsa._common import Array, padded
from torchcsa._state import DamagedStateError, Stateful
from torchcsa.estimators.estimator import Estimator, Reading
from torchcsa.estimators.kinds import Estimators
from torchcsa.feasibility.modules import Stamp, mode_dependent
from torchcsa.feasibility.report import ConstraintReport, Report
from torchcsa.feasibility.verdicts import (
    FINISH,
    MAX_STEP_WEIGHT,
    READ_BY_VERDICTS,
    Finding,
    SolutionFacts,
    from_training,
)
from torchcsa.switching.constants import MAX_UPDATE_INTERVAL
from torchcsa.switching.filter import FilterState
from torchcsa.switching.record import Plan, StepRecord


class Evidence(Stateful):
    """The counts and samples of a run's steps, and the results of checks on its solution.

    Attributes:
        steps, skipped, objective_steps: The steps taken, skipped, and taken with the objective.
        tolerance, mean_tolerance: η on the latest step, and its mean over the solution's steps.
        objective, mean_objective: The latest loss, and its mean over the last twentieth of the run.
        latest: Each name's totals, and its number of batches, on the latest step that had it.
        pending: For each name, what its filter has not taken in yet: the sum of its totals, their
            number of batches, and their number of steps.
        pending_steps: The number of steps since the filters were last updated.
        filters: Each name's filtered samples.
        checks: What `verify` or a repair has measured on the solution since the latest step.
        checked_weights: The fingerprint of the weights behind `checks`; None for the run's output.
        stamp: The fingerprint of the rest of the model behind `checks`; None after a checkpoint.
        was_repaired: Whether a repair has moved the output away from what training measured.
    """

    SCHEMA = {
        **dict.fromkeys(("steps", "skipped", "objective_steps", "pending_steps"), int),
        **dict.fromkeys(("tolerance", "mean_tolerance"), float),
        **dict.fromkeys(("objective", "mean_objective"), float | None),
        "pending": dict,
        "was_repaired": bool,
    }

    def __init__(self) -> None:
        self.steps = self.skipped = self.objective_steps = self.pending_steps = 0
        self.tolerance = self.mean_tolerance = 0.0
        self.objective: float | None = None
        self.mean_objective: float | None = None
        self.latest: dict[str, tuple[Any, float]] = {}
        self.pending: dict[str, Any] = {}
        self.filters: dict[str, FilterState] = {}
        self.checks: dict[str, Finding] = {}
        self.checked_weights: bytes | None = None
        self.stamp: Stamp | None = None
        self.was_repaired = False

    def count(self, plan: Plan, tolerance: float) -> None:
        """Count a step, after which no earlier check describes the solution."""
        self.steps += 1
        self.objective_steps += bool(plan.objective)
        self.was_repaired, self.tolerance, self.checks = False, tolerance, {}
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

    def record_checks(
        self, checks: dict[str, Finding], weights: bytes | None, stamp: Stamp, has_moved: bool
    ) -> None:
        self.checks, self.checked_weights, self.stamp = checks, weights, stamp
        self.was_repaired |= has_moved

    def checks_of(
        self, weights: bytes | None, params: list[Tensor], models: list[nn.Module]
    ) -> dict[str, Finding]:
        """The checks, if they were made on the weights whose fingerprint is `weights`.

        Their verdicts become "unknown" if anything else in the model has changed since.
        """
        if not self.checks or weights != self.checked_weights:
            return {}
        if self.stamp is not None:
            is_same = self.stamp.holds(params)
        else:
            is_same = not (mode_dependent(models) or Stamp(models, params).digest)
        if is_same:
            return dict(self.checks)
        why = f"the model's buffers or frozen weights have changed since it was checked; {FINISH}"
        return {
            name: item._replace(verdict="unknown", advice=why, clear=False)
            for name, item in self.checks.items()
        }

    def findings(
        self, estimators: Estimators, is_loaded: bool, facts: SolutionFacts
    ) -> dict[str, Finding]:
        """What training says of each constraint. `is_loaded`: the user has loaded other weights."""
        found = {}
        for name, estimator in estimators.items():
            state = self._filter_with_pending(name, estimator, facts.newest_share)
            finding = from_training(estimator, state, self.mean_tolerance, facts)
            if is_loaded:
                reason = f"other weights were loaded into the model; {FINISH}"
                finding = Finding("unknown", reason, relation=finding.relation, limit=finding.limit)
            elif self.was_repaired:
                finding = finding.doubted(f"a repair moved the solution without it; {FINISH}")
            elif self.steps - state.last_step > MAX_UPDATE_INTERVAL + 2 * state.mean_interval:
                finding = finding.doubted(f"it was last seen at step {state.last_step}; {FINISH}")
            found[name] = finding
        return found

    def report(
        self,
        findings: dict[str, Finding],
        estimators: Estimators,
        multipliers: Callable[[str], Array | None],
    ) -> Report:
        """The `Report` that shows `findings` beside the run's counts and latest values."""
        constraints = {}
        for name, finding in findings.items():
            state, own = self.filters.get(name, FilterState()), multipliers(name)
            place = _place_in_training(finding, estimators.get(name))
            latest = (
                estimators[name].values(*self.latest[name]) if name in self.latest else state.latest
            )
            value = float(latest[place]) if place < len(latest) else math.nan
            fields = finding._asdict()
            constraints[name] = ConstraintReport(
                holds=finding.holds,
                share=state.share,
                value=abs(value) if finding.relation == "equal to" else value,
                multiplier=float(own[place]) if own is not None and place < len(own) else math.nan,
                **{key: item for key, item in fields.items() if key not in ("clear", "place")},
            )
        return Report(
            steps=self.steps,
            skipped=self.skipped,
            objective=math.nan if self.objective is None else self.objective,
            objective_share=1 - sum(state.share for state in self.filters.values()),
            tolerance=self.tolerance,
            constraints=constraints,
            _smoothed_objective=math.nan if self.mean_objective is None else self.mean_objective,
        )

    def state(self) -> dict[str, Any]:
        # A check is saved only if the optimizer's own tensors are all that it depends on.
        is_portable = self.stamp is None or self.stamp.digest == b""
        checks = self.checks if self.checked_weights is None and is_portable else {}
        return {
            **super().state(),
            "filters": {name: state.state() for name, state in self.filters.items()},
            "checks": {name: finding._asdict() for name, finding in checks.items()},
        }

    @classmethod
    def from_state(cls, state: dict[str, Any], estimators: Estimators) -> "Evidence":
        evidence = cls().load(state)
        for name, fields in state["filters"].items():
            evidence.filters[name] = FilterState().load(fields)
            if evidence.filters[name].size > estimators[name].size:
                raise DamagedStateError(f"constraint {name!r} has more history than entries")
        evidence.checks = {name: Finding(**fields) for name, fields in state["checks"].items()}
        return evidence

    def _weight_in_mean(self, state: FilterState, steps: int, share: float) -> float:
        """The weight in the filter's mean of a sample that averages `steps` steps.

        A name that is measured seldom gets more weight for each sample.
        """
        per_step = min(share, MAX_STEP_WEIGHT) * (self.steps - state.last_step) / steps
        return 1 - (1 - max(min(per_step, 0.25), 4 / (state.count + steps + 3))) ** steps

    def _filter_with_pending(self, name: str, estimator: Estimator, share: float) -> FilterState:
        """A copy of a name's filter that has taken in the pending steps too."""
        state = self.filters.get(name, FilterState()).take(slice(None), READ_BY_VERDICTS)
        if name in self.pending and state.size == estimator.size and not estimator.is_indexed:
            totals, batches, steps = self.pending[name]
            if np.isfinite(values := estimator.values(totals, batches)).all():
                weight = self._weight_in_mean(state, steps, share)
                state.observe(Reading(values), state.size, self.steps, steps, weight)
        # A skipped step may have brought entries that the filter has not seen.
        state.grow(estimator.size)
        return state


def report_of(findings: dict[str, Finding]) -> Report:
    """The report on a model that was measured, and not trained here."""
    return Evidence().report(findings, {}, lambda _: None)


def _place_in_training(finding: Finding, estimator: Estimator | None) -> int:
    """The number that training has for a finding's entry. A check orders the groups its own way."""
    if estimator is None:
        return 0
    if finding.place < estimator.size and estimator.label(finding.place) == finding.entry:
        return finding.place
    places = (place for place in range(estimator.size) if estimator.label(place) == finding.entry)
    return next(places, estimator.size)
