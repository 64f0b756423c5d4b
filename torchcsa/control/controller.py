"""The base class of the built-in rules, which keeps a multiplier for every constraint entry.

An entry's *weight* is its coefficient in the loss. A *probe* is a step that measures the gradient
norm of the objective or of one constraint. The *window* is the number of recent iterates that the
optimizer averages into its solution.

For each step the optimizer calls `plan`, then `count` and `observe_norm`. After every
`update_interval` steps it calls `update`, which alone changes the weights.
"""

import math
from abc import abstractmethod
from collections.abc import Collection
from typing import Any

import numpy as np

from torchcsa._common import Array, padded
from torchcsa._state import DamagedStateError, Stateful, fields
from torchcsa.control import constants as c
from torchcsa.control.estimators import Estimators
from torchcsa.control.estimators.estimator import Estimator, Reading
from torchcsa.control.estimators.stacked import StackEstimator
from torchcsa.control.filter import FilterState
from torchcsa.control.multipliers import Conditions, Multipliers, StackMultipliers
from torchcsa.control.probes import Probes
from torchcsa.control.rows import RowMultipliers
from torchcsa.control.strategy import Plan, StepRecord, Strategy


class Controller(Stateful, Strategy):
    """A strategy that finds each entry's weight by feedback, with the equations of `pid.py`.

    This class keeps the weights up to date, and inserts the probes. A subclass turns the weights
    into steps, by implementing `_apply_weights`.

    Attributes:
        parts: The weights of each constraint, by name.
        steps: The number of steps so far. `descents` of them descended on the objective.
        steady_steps: About how long every entry has been in steady state.
        lr, peak_lr: The learning rate at the last update, and its largest value so far.
        usual_norm: The root mean square norm of the gradients of recent descents.
        objective_norm: The norm of the objective's gradient alone, and `objective_peak` its peak.
    """

    SCHEMA = {
        **dict.fromkeys(fields("steps descents steady_steps"), int),
        **dict.fromkeys(fields("lr peak_lr usual_norm objective_norm objective_peak"), float),
    }
    keeps_multipliers = True
    steps = descents = steady_steps = 0
    lr = peak_lr = usual_norm = objective_norm = objective_peak = _jitter_excess = 0.0

    def __init__(self) -> None:
        self.parts: dict[str, Multipliers] = {}
        self.probes = Probes()
        self._summarize()

    @abstractmethod
    def _apply_weights(self, weighted: dict[str, Multipliers]) -> Plan:
        """The plan for a step, given the constraints that it measures and that have weight."""

    def _objective_probe(self, plan: Plan) -> Plan:
        """The plan to take in place of `plan`, when the objective's gradient is to be measured."""
        return plan if plan.weights else plan._replace(is_probe=True)

    def plan(
        self, estimators: Estimators, names: Collection[str], batch: StepRecord | None
    ) -> Plan:
        probes = self.probes
        if probes.stage == "constraint" and probes.name in names:
            lr_factor = self._apply_weights({}).lr_factor
            return probes.constraint_plan(self.parts[probes.name], self._probe_length(), lr_factor)
        weighted = {}
        for name, part in self.parts.items():
            if part.gradient_norm and name in names:
                weighted[name] = part
        plan = self._apply_weights(weighted)
        return self._objective_probe(plan) if probes.stage == "objective" else plan

    def count(self, plan: Plan) -> None:
        """Count a step, and for each constraint the objective steps that it has yet to match."""
        self.steps += 1
        for name, part in self.parts.items():
            part.unmeasured_steps += 1
            if not part.gradient_norm:
                part.pending_steps = 0.0
            elif name in plan.covers:
                part.pending_steps = max(part.pending_steps - plan.covers[name], 0.0)
            else:
                most = 2 * (c.SHORT_WINDOW + part.interval)
                part.pending_steps = min(part.pending_steps + plan.descends, most)

    def observe_norm(self, plan: Plan, norm: float) -> None:
        """Update `usual_norm`, and add the step to the sums behind the reported multipliers."""
        if plan.descends:
            self.descents += 1
            rate = max(1 / self.descents, 1 / c.SHORT_WINDOW)
            self.usual_norm = math.sqrt((1 - rate) * self.usual_norm**2 + rate * norm * norm)
        # A step that was shortened to `max_norm` counts for less in the averaged multipliers.
        planned = norm * plan.gradient_factor
        effect = (plan.max_norm / planned if planned > plan.max_norm else 1.0) * plan.effect
        for name, part in self.parts.items():
            part.averaged.constraint_steps += effect * plan.covers.get(name, 0.0)
            part.averaged.objective_steps += effect * plan.descends

    def update(
        self,
        estimators: Estimators,
        filters: dict[str, FilterState],
        readings: dict[str, Reading],
        latest: StepRecord,
        steps: int,
    ) -> float:
        """Use the latest step's probe if it was one, update the weights, and schedule the probes.

        `readings` are the constraints' samples from the last `steps` steps, which `filters` hold
        already. The result is the fraction of the window to keep; see `_check_average`.
        """
        parts, probes, name, kept = self.parts, self.probes, latest.plan.probed, 1.0
        self.objective_norm = self._objective_norm_after(latest)
        self.objective_peak = max(self.objective_peak, self.objective_norm)
        if latest.plan.is_probe and probes.name in parts:
            if name is None:
                probes.observe_objective(latest)
            elif probes.observe_constraint(
                parts[name], latest, readings[name], self._probe_length()
            ) and not (estimators[name].has_surrogate or estimators[name].is_indexed):
                kept = self._check_average(parts[name], filters[name], latest, estimators[name])

        conditions = self._conditions(latest)
        for name, reading in readings.items():
            if (estimator := estimators[name]).size:
                if name not in parts:
                    parts[name] = _new_multipliers(estimator)
                parts[name].update(estimator, filters[name], reading, conditions)
        self._schedule_probes(latest)

        is_steady, needs_probe = True, False
        for part in parts.values():
            is_steady &= part.is_steady and not part.unmeasured_steps
            needs_probe |= part.needs_probe
        steady_steps = self.steady_steps + steps if is_steady else self.steady_steps // 2
        # A first probe means that a limit is about to bind for the first time.
        most = 0 if needs_probe else round(2 * c.MAX_UPDATE_INTERVAL * c.SHORT_WINDOW)
        self.steady_steps = min(steady_steps, most)
        self._summarize()
        return kept

    def wants_to_measure(self, name: str) -> bool:
        part = self.parts.get(name)
        return part is None or part.unmeasured_steps + 1 >= part.max_unmeasured

    def multipliers(self, name: str) -> Array | None:
        return self.parts[name].averaged.average() if name in self.parts else np.zeros(0)

    def forget(self, name: str) -> None:
        self.parts.pop(name, None)
        if self.probes.name == name:
            self.probes.stage = "idle"

    def stalled(self, estimators: Estimators) -> list[str]:
        heavy = [part for part in self.parts.values() if part.relative_weight > c.LARGE_WEIGHT]
        found = []
        for name, part in self.parts.items():
            is_unmet = part.needs_probe or not part.has_reached_limit
            is_flat = part.scale.failures >= c.SHORT_WINDOW and is_unmet
            # Feasible limits can have large opposing weights, so several must stall for longer.
            is_alone = all(other is part for other in heavy)
            if is_flat or part.is_hopeless or (part.stall.has_stalled and is_alone):
                entry = (
                    part.stall.entry if part.stall.steps else part.pid.predicted_violation.argmax()
                )
                found.append(estimators[name].name_of(int(entry)) or name)
        return found

    def state(self) -> dict[str, Any]:
        parts = [[name, part.state()] for name, part in self.parts.items()]
        return {**super().state(), "probes": self.probes.state(), "multipliers": parts}

    def from_state(self, state: dict[str, Any], estimators: Estimators) -> "Controller":
        loaded = type(self)().load(state)
        loaded.is_sgd = self.is_sgd
        loaded.probes.load(state["probes"])
        for name, saved in state["multipliers"]:
            part = loaded.parts[name] = _new_multipliers(estimators[name]).load(saved)
            if not part.averaged.size == part.pid.size <= estimators[name].size:
                raise DamagedStateError(f"constraint {name!r} has more multipliers than entries")
        if loaded.probes.stage != "idle" and loaded.probes.name not in loaded.parts:
            raise DamagedStateError(f"there are no multipliers for {loaded.probes.name!r}")
        loaded._summarize()
        return loaded

    def _summarize(self) -> None:
        """Set the attributes that every step reads, and that only an update changes."""
        self.has_weight, self.admits_iterate, self._jitter_excess = False, True, 0.0
        for part in self.parts.values():
            self.has_weight |= bool(part.gradient_norm)
            self.admits_iterate &= part.has_reached_limit
            self._jitter_excess = max(self._jitter_excess, part.pid.jitter_excess)
        interval = min(1 + int(self.steady_steps / c.SHORT_WINDOW), c.MAX_UPDATE_INTERVAL)
        self.update_interval = interval if self.probes.stage == "idle" else 1

    def _objective_norm_after(self, latest: StepRecord) -> float:
        """The norm of the objective's gradient, given that descents follow the objective alone."""
        return self.usual_norm

    def _schedule_probes(self, latest: StepRecord) -> None:
        just_probed = latest.plan.probed is not None
        self.probes.schedule(self.parts, self.steps, self._probe_length(), just_probed)

    def _conditions(self, latest: StepRecord) -> Conditions:
        lr = latest.lr
        is_warming_up = lr > self.lr > 0 or not lr
        self.lr, self.peak_lr = lr, max(self.peak_lr, lr)
        return Conditions(
            objective_norm=self.objective_norm,
            had_objective=self.objective_peak > 0,
            lr=lr,
            lr_share=lr / self.peak_lr if self.peak_lr else 1.0,
            boost=self._boost(),
            gain_schedule=min(self.peak_lr / lr, c.MAX_GAIN_SCHEDULE) if lr else 1.0,
            is_warming_up=is_warming_up,
            is_sgd=self.is_sgd,
            tolerance=latest.tolerance,
        )

    def _boost(self) -> float:
        """The start-up boost, which falls from 1 at the first step towards 0."""
        return c.LONG_WINDOW / (c.LONG_WINDOW + c.MIN_SAMPLES * self.steps)

    def _lr_factor(self, wanted: float) -> float:
        """The factor on the learning rate, which is `wanted` in the long run.

        It is less while the noise of the steps themselves breaks a limit (`PID.jitter_excess`).
        The factor starts at 1, since the rate of a short run may be near instability already.
        """
        factor = 1 + (wanted - 1) * (1 - self._boost())
        return max(factor / math.hypot(1.0, self._jitter_excess), 1 / c.MAX_LR_FACTOR)

    def _max_norm(self, weighted: dict[str, Multipliers], expected: float) -> float:
        """The bound on the norm of a step's gradient, whose `expected` norm is given.

        The bound protects Adam's moments from a spike, and SGD from a limit that is out of reach.
        """
        if not self.is_sgd:
            return c.OUTLIER_FACTOR * max(expected, self.objective_peak)
        usual, interval = self.objective_peak, 0.0
        for part in weighted.values():
            usual, interval = max(usual, part.min_gradient_norm), max(interval, part.interval)
        return c.OUTLIER_FACTOR * usual * interval or math.inf

    def _probe_length(self) -> float:
        """The intended norm of a probe's gradient. An objective with no gradient counts as 1."""
        return c.PROBE_LENGTH * (max(self.usual_norm, 1e-6) if self.objective_peak else 1.0)

    def _check_average(
        self, part: Multipliers, state: FilterState, probe: StepRecord, estimator: Estimator
    ) -> float:
        """Estimate the probed entry at the averaged iterate, and return the window's part to keep.

        The estimate extrapolates from the iterate along the probe's gradient. On a curved path, or
        after the limit has moved, the result differs from the mean of the iterates' values.
        """
        # The probe's own batch may have brought new entries, to which it gave no weight.
        direction = padded(part.probe_weights(self.probes.direction, 1.0), state.size)
        target = estimator.target(probe.tolerance)
        level, recent = state.level - target, state.moving_average - target
        at_average = direction @ level + probe.change_to_average / self.probes.amplitude

        # The window shrinks if the average is further from the limit than the iterates are. One
        # outlier moves the level, so the estimate from the moving average must agree.
        iterates = math.sqrt(direction**2 @ (level * level + recent * recent + state.variance))
        error = min(abs(at_average), abs(at_average + direction @ (recent - level)))
        return min(iterates / (float(error) + c.TINY), 1.0)


def _new_multipliers(estimator: Estimator) -> Multipliers:
    if isinstance(estimator, StackEstimator):
        return StackMultipliers()
    return RowMultipliers() if estimator.is_indexed else Multipliers()
