"""What the two self-tuning rules share."""

import math
from typing import Any

from torchcsa._common import Array
from torchcsa.switching.pressure import Pressure
from torchcsa.switching.rule import Choice, SwitchRule
from torchcsa.switching.units import LONGEST_GRADIENT, GradientUnits


class AdaptiveRule(SwitchRule):
    """Keeps each entry's pressure: its pull, with the objective's pull counted as 1."""

    def __init__(self) -> None:
        self.controller = Pressure()
        self.units = GradientUnits()
        self.total = 0.0
        self.arrived = False

    def observe(self, excess: Array, choice: Choice, gradient_norm: float) -> bool:
        if choice.constraints is None:
            self.units.observe_objective(gradient_norm)
        elif not choice.objective:
            self.units.observe_constraints(
                choice.constraints, self.controller.size, gradient_norm, self.total
            )
        self.controller.observe(excess)
        pressure = self.controller.pressure
        self.total = math.sqrt(pressure @ pressure)
        # It is the mean over all iterates that is driven to the limit, so all of them join the
        # output, once the walk in from an infeasible start is over.
        self.arrived = self.arrived or bool((self.controller.lowest <= 0).all())
        return self.arrived

    def _mix(self, objective: float, constraints: float) -> Choice:
        """A step whose two parts have these lengths, in units of the objective's gradient."""
        direction = self.controller.pressure / self.total
        step_norm = self.units.step_norm
        weights = direction * (constraints * step_norm) / self.units.estimates(self.controller.size)
        shares = direction * direction * (constraints / (objective + constraints))
        if objective:
            return Choice(objective, weights, shares)
        trust = LONGEST_GRADIENT if self.units.norm_per_size else constraints
        return Choice(0.0, weights, shares, trust * step_norm)

    def state_dict(self) -> dict[str, Any]:
        return {**vars(self), "controller": vars(self.controller), "units": vars(self.units)}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        state = dict(state)
        vars(self.controller).update(state.pop("controller"))
        vars(self.units).update(state.pop("units"))
        vars(self).update(state)
