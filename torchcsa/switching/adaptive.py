"""What the two self-tuning rules share."""

from typing import Any

from torchcsa._common import Array
from torchcsa.switching.pressure import Pressure
from torchcsa.switching.rule import Choice, SwitchRule
from torchcsa.switching.units import LONGEST_GRADIENT, GradientUnits

# The most by which the learning rate may be raised to keep the objective at its own pace.
LONGEST_STRETCH = 2.0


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
            self.units.observe_constraints(self.controller, choice.constraints, gradient_norm)
        self.units.observe_pressure(self.total)
        self.controller.observe(excess)
        self.total = self.controller.norm("pressure")
        # It is the mean over all iterates that is driven to the limit, so all of them join the
        # output, once the walk in from an infeasible start is over.
        self.arrived = self.arrived or bool((self.controller["lowest"] <= 0).all())
        return self.arrived

    def _mix(self, objective: float, constraints: float, stretch: float = 1.0) -> Choice:
        """A step whose two parts have these lengths, in units of the objective's gradient."""
        step_norm = self.units.step_norm
        weights = self.units.weights(self.controller, constraints * step_norm / self.total)
        shares = self.controller.map(_share, self.total, constraints / (objective + constraints))
        if objective:
            return Choice(objective, weights, shares, stretch=stretch)
        trust = LONGEST_GRADIENT if self.units.norm_per_size else constraints
        return Choice(0.0, weights, shares, trust * step_norm, stretch)

    def state_dict(self) -> dict[str, Any]:
        return {**vars(self), "controller": self.controller.state(), "units": self.units.state()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.controller.load(state["controller"])
        self.units.load(state["units"])
        vars(self).update({n: state[n] for n in vars(self) if n not in ("controller", "units")})


def _share(ops: Any, control: Any, total: float, of_step: float) -> Any:
    return of_step * (control[0] / total) ** 2
