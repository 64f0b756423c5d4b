"""Schedules the *probes*: steps that measure the gradient of the objective or of one constraint.

The controller needs the ratio of those two gradients' norms. A second backward pass would cost
time, and DDP forbids one. So a *round* of probes is made of ordinary steps: one follows the
objective alone, and the next follows one constraint alone, at a weight too small to matter. Rounds
become rarer as the run goes on. Nothing of the inner optimizer's state is used.
"""

import math

import numpy as np

from torchcsa._common import Array, padded
from torchcsa._state import Stateful, Vector
from torchcsa.control import constants as c
from torchcsa.control.estimators.estimator import Reading
from torchcsa.control.multipliers import Multipliers
from torchcsa.control.strategy import Plan, StepRecord


class Probes(Stateful):
    """The state machine of a round of probes.

    Attributes:
        stage: "idle" between rounds; "objective" or "constraint" for the gradient that the next
            step measures; and "aim" from the end of such a step until `schedule` chooses what to
            measure next.
        name: The constraint of the present round.
        direction: The unit vector of weights on that constraint's `entries` components.
        amplitude: The factor on `direction` that gives the probe's gradient its intended norm.
        round_start: The serial number of that constraint's last probe before this round.
        objective_squares: The squared norm of the objective's gradient in each of the `tensors`.
    """

    SCHEMA = {
        **dict.fromkeys(("stage", "name"), str),
        **dict.fromkeys(("tensors", "entries"), int),
        **dict.fromkeys(("amplitude", "round_start"), float),
        "objective_squares": Vector("tensors"),
        "direction": Vector("entries"),
    }
    stage, name = "idle", ""
    tensors = entries = 0
    amplitude = round_start = 0.0
    objective_squares = direction = np.zeros(0)

    def constraint_plan(
        self, multipliers: Multipliers, target_norm: float, lr_factor: float
    ) -> Plan:
        """The step that probes the constraint, with a gradient of norm at most `target_norm`."""
        return Plan(
            objective=0.0,
            weights={self.name: multipliers.probe_weights(self.direction, self.amplitude)},
            shares={self.name: 1.0},
            max_norm=target_norm,
            lr_factor=lr_factor,
            descends=False,
            is_probe=True,
            probed=self.name,
        )

    def observe_objective(self, record: StepRecord) -> None:
        """Update the objective's norms from a step that probed it."""
        squares = np.square(record.tensor_norms) / record.plan.objective**2
        old = padded(self.objective_squares, len(squares))
        self.objective_squares = (old + squares) / 2 if len(old) == self.tensors else squares
        self.tensors, self.stage = len(squares), "aim"

    def observe_constraint(
        self, multipliers: Multipliers, record: StepRecord, reading: Reading, target_norm: float
    ) -> bool:
        """Update a constraint's norms from its probe, and return whether that found a gradient.

        `target_norm` is the norm that the probe's gradient was meant to have.
        """
        weight = self.amplitude * multipliers.probe_length(reading)
        norm = record.gradient_norm / weight if weight else 0.0
        is_too_long = record.gradient_norm > c.OUTLIER_FACTOR * target_norm
        if is_too_long and norm and not multipliers.scale.is_known(self.direction):
            # The user may have clipped this gradient, so it is measured again at a smaller weight.
            self.amplitude = target_norm / norm
            return False
        ratio = l1_norm = 0.0
        if norm:
            # The caller multiplies this by the norm of the objective's gradient.
            ratio = _overlap(self.objective_squares, np.square(record.tensor_norms)) / norm
            l1_norm = record.l1_norm / weight
        multipliers.observe_probe(self.direction, norm, ratio, l1_norm)
        self.stage = "aim"
        return bool(norm)

    def schedule(
        self, constraints: dict[str, Multipliers], now: int, target_norm: float, just_probed: bool
    ) -> None:
        """Decide what the step after step `now` probes, if anything.

        `just_probed` tells whether step `now` probed a constraint.
        """
        multipliers = constraints.get(self.name)
        if just_probed and multipliers is not None and self.stage == "aim":
            if multipliers.scale.probes <= 1:
                multipliers.scale.first_step = now
            pause = _pause(multipliers, now, bool(self.objective_squares.any()))
            multipliers.scale.next_step = now + round(pause * math.sqrt(len(constraints)))
            # `failures` counts the probes in a row that found no gradient.
            if multipliers.scale.failures or not multipliers.has_entries_to_probe(self.round_start):
                self.stage = "idle"
        if self.stage == "idle":
            self._start_round(constraints, now, target_norm, just_probed)
        elif self.stage == "aim" and multipliers is not None:
            self._choose_direction(multipliers, target_norm)
        elif self.stage == "constraint" and (
            multipliers is None
            or multipliers.unmeasured_steps > c.OUTLIER_FACTOR * multipliers.interval
        ):
            # The user has stopped passing this constraint.
            self.stage = "idle"

    def _start_round(
        self, constraints: dict[str, Multipliers], now: int, target_norm: float, just_probed: bool
    ) -> None:
        """Start a round for the most overdue constraint. One that was never probed comes first."""
        due = {}
        for name, multipliers in constraints.items():
            if (
                multipliers.gradient_norm or multipliers.needs_probe
            ) and not multipliers.unmeasured_steps:
                is_first = multipliers.needs_probe and not multipliers.scale.failures
                due[name] = 0 if is_first else multipliers.scale.next_step
        name = min(due, key=due.__getitem__, default="")
        if due and due[name] <= now:
            self.stage, self.name = "objective", name
            self.round_start = float(constraints[name].scale.probed_at.max())
            if just_probed:
                # The objective's gradient was measured for the round that has just ended.
                self._choose_direction(constraints[name], target_norm)

    def _choose_direction(self, multipliers: Multipliers, target_norm: float) -> None:
        """Choose the entries that the next step probes, or end the round if none needs a probe."""
        if (wanted := multipliers.next_probe()) is None:
            self.stage, multipliers.needs_probe = "idle", False
            return
        self.stage, (self.direction, norm) = "constraint", wanted
        self.entries, self.amplitude = len(self.direction), min(target_norm / norm, 1e30)


def _pause(multipliers: Multipliers, now: int, knows_objective: bool) -> float:
    """The number of steps until a constraint's next round, which about doubles with each round."""
    scale = multipliers.scale
    # Until both gradients have been measured, the ratio is a guess that may be far off.
    is_measured = knows_objective and not scale.failures
    shortest = 2 * c.SHORT_WINDOW if is_measured else 1 + scale.failures
    pause = min(shortest + now - scale.first_step, c.LONG_WINDOW / 2 * multipliers.interval)
    return (
        min(pause, c.SHORT_WINDOW)
        if scale.is_growing and not multipliers.has_reached_limit
        else pause
    )


def _overlap(objective: Array, constraint: Array) -> float:
    """The factor that corrects a ratio of two norms for the tensors that both gradients reach.

    The arguments are squared norms by tensor. With p and q as their fractions of their totals, the
    factor is Σ√(p·q) over the Σq of the shared tensors, which is 1 if both are spread alike.
    """
    objective = padded(objective, len(constraint))[: len(constraint)]
    objective, constraint = objective / (objective.sum() or 1.0), constraint / constraint.sum()
    shared = constraint[objective > 0].sum()
    overlap = float(np.sqrt(objective * constraint).sum() / shared) if shared else 1.0
    return min(max(overlap, 1 / c.ANTI_WINDUP_LIMIT), c.ANTI_WINDUP_LIMIT)
