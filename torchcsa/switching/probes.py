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
from torchcsa.estimators.estimator import Reading
from torchcsa.switching import constants as c
from torchcsa.switching.multipliers import Multipliers
from torchcsa.switching.record import Plan, StepRecord


class Probes(Stateful):
    """The state machine of a round of probes.

    Attributes:
        stage: "idle" between rounds; "objective" or "constraint" for the gradient that the next
            step measures; and "aim" from the end of such a step until `schedule` is called.
        name: The constraint of the present round.
        direction: The unit vector of weights on that constraint's `entries` entries.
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

    def constraint_plan(self, part: Multipliers, length: float, lr_factor: float) -> Plan:
        """The step that probes the constraint, with a gradient of norm at most `length`."""
        return Plan(
            objective=0.0,
            weights={self.name: part.probe_weights(self.direction, self.amplitude)},
            shares={self.name: 1.0},
            max_norm=length,
            lr_factor=lr_factor,
            descends=False,
            is_probe=True,
            probed=self.name,
        )

    def observe_objective(self, record: StepRecord) -> None:
        """Take in a step that probed the objective."""
        squares = np.square(record.tensor_norms) / record.plan.objective**2
        old = padded(self.objective_squares, len(squares))
        self.objective_squares = (old + squares) / 2 if len(old) == self.tensors else squares
        self.tensors, self.stage = len(squares), "aim"

    def observe_constraint(
        self, part: Multipliers, record: StepRecord, reading: Reading, length: float
    ) -> bool:
        """Take in a step that probed the constraint, and return whether it measured a gradient.

        `length` is the norm that the probe's gradient was meant to have.
        """
        weight = self.amplitude * part.probe_length(reading)
        norm = record.gradient_norm / weight if weight else 0.0
        is_too_long = record.gradient_norm > c.OUTLIER_FACTOR * length
        if is_too_long and not part.scale.is_known(self.direction):
            # The user may have clipped so long a gradient, so the probe is repeated shorter.
            self.amplitude = length / norm
            return False
        ratio = l1_norm = 0.0
        if norm:
            ratio = _overlap(self.objective_squares, np.square(record.tensor_norms)) / norm
            l1_norm = record.l1_norm / weight
        part.observe_probe(self.direction, norm, ratio, l1_norm)
        self.stage = "aim"
        return bool(norm)

    def schedule(
        self, parts: dict[str, Multipliers], now: int, length: float, just_probed: bool
    ) -> None:
        """Decide what the step after step `now` probes, if anything.

        `just_probed` tells whether step `now` probed a constraint.
        """
        part = parts.get(self.name)
        if just_probed and part is not None and self.stage == "aim":
            pause = _pause(part, now, bool(self.objective_squares.any()))
            part.scale.next_step = now + round(pause * math.sqrt(len(parts)))
            if part.scale.failures or not part.has_entries_to_probe(self.round_start):
                self.stage = "idle"
        if self.stage == "idle":
            self._start_round(parts, now, length, just_probed)
        elif self.stage == "aim" and part is not None:
            self._aim(part, length)
        elif self.stage == "constraint" and (
            part is None or part.unmeasured_steps > c.OUTLIER_FACTOR * part.interval
        ):
            # The user has stopped passing this constraint.
            self.stage = "idle"

    def _start_round(
        self, parts: dict[str, Multipliers], now: int, length: float, just_probed: bool
    ) -> None:
        """Start a round for the most overdue constraint. One that was never probed comes first."""
        due = {}
        for name, part in parts.items():
            if (part.gradient_norm or part.needs_probe) and not part.unmeasured_steps:
                is_first = part.needs_probe and not part.scale.failures
                due[name] = 0 if is_first else part.scale.next_step
        name = min(due, key=due.__getitem__, default="")
        if due and due[name] <= now:
            self.stage, self.name = "objective", name
            self.round_start = float(parts[name].scale.probed_at.max())
            if just_probed:
                # The objective's gradient was measured for the round that has just ended.
                self._aim(parts[name], length)

    def _aim(self, part: Multipliers, length: float) -> None:
        """Choose the entries that the next step probes, or end the round if none needs a probe."""
        if (wanted := part.next_probe()) is None:
            self.stage, part.needs_probe = "idle", False
            return
        self.stage, (self.direction, norm) = "constraint", wanted
        self.entries, self.amplitude = len(self.direction), min(length / norm, 1e30)


def _pause(part: Multipliers, now: int, knows_objective: bool) -> float:
    """The number of steps until a constraint's next round, which about doubles with each round."""
    scale = part.scale
    scale.first_step = scale.first_step if scale.probes > 1 else now
    # Until both gradients have been measured, the ratio is a guess that may be far off.
    is_measured = knows_objective and not scale.failures
    shortest = 2 * c.SHORT_WINDOW if is_measured else 1 + scale.failures
    pause = min(shortest + now - scale.first_step, c.LONG_WINDOW / 2 * part.interval)
    return min(pause, c.SHORT_WINDOW) if scale.is_growing and not part.has_reached_limit else pause


def _overlap(objective: Array, constraint: Array) -> float:
    """The factor that corrects a ratio of two norms for the tensors that both gradients reach.

    The arguments are squared norms by tensor. The factor is 1 if both are spread alike.
    """
    objective = padded(objective, len(constraint))[: len(constraint)]
    objective, constraint = objective / (objective.sum() or 1.0), constraint / constraint.sum()
    shared = constraint[objective > 0].sum()
    overlap = float(np.sqrt(objective * constraint).sum() / shared) if shared else 1.0
    return min(max(overlap, 1 / c.ANTI_WINDUP_LIMIT), c.ANTI_WINDUP_LIMIT)
