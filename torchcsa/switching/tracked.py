"""The default rule: one gradient per step, chosen from earlier batches."""

from torchcsa._common import Array
from torchcsa.switching.adaptive import LONGEST_STRETCH, AdaptiveRule
from torchcsa.switching.rule import Choice


class TrackedRule(AdaptiveRule):
    """Takes turns: at pressure p, there are p constraint steps for each objective step.

    Both kinds of step have gradients of the same length. That split adds the least noise, and
    it leaves gradient clipping and Adam's second moment undisturbed. Above a pressure of 1 the
    constraint steps first grow longer instead of more frequent, so the objective keeps its half.

    Momentum averages the two kinds, which would slow the objective by the factor 1 + p. The
    step is stretched to make up for that, so the objective keeps the user's learning rate.
    """

    name = "tracked"
    _longest_push = 3.0

    def __init__(self) -> None:
        super().__init__()
        self.owed = 0.0

    def choose(self, excess: Array | None) -> Choice:
        stretch = min(1 + self.total, LONGEST_STRETCH)
        if self.owed >= 0.5 and self.total:
            return self._mix(0.0, self._push(), stretch)
        return Choice(stretch=stretch)

    def observe(self, excess: Array, choice: Choice, gradient_norm: float) -> bool:
        in_output = super().observe(excess, choice, gradient_norm)
        self.owed += self.total / (self._push() + self.total) - (not choice.objective)
        return in_output

    def _push(self) -> float:
        """The length of a constraint step's gradient, in objective gradients."""
        return min(max(self.total, 1.0), self._longest_push)


class TrackedParameterRule(TrackedRule):
    """The tracked rule for CSPA, where the constraints have variables of their own."""

    _longest_push = 1.0

    def choose(self, excess: Array | None) -> Choice:
        choice = super().choose(excess)
        if choice.constraints is None:
            return Choice()
        # Nothing pulls against x, so its own learning rate sets the length of its step.
        return Choice(0.0, choice.constraints / choice.constraints.sum(), choice.shares)

    def observe(self, excess: Array, choice: Choice, gradient_norm: float) -> bool:
        arrived = super().observe(excess, choice, gradient_norm)
        # The output is one iterate and not a mean, so each candidate must look feasible itself.
        return arrived and bool(choice.objective) and bool((self.controller["mean"] <= 0).all())
