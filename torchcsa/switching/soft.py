"""The rule that blends."""

from torchcsa._common import Array
from torchcsa.switching.adaptive import AdaptiveRule
from torchcsa.switching.rule import Choice

LONGEST_PAUSE = 100


class SoftRule(AdaptiveRule):
    """Descends on the objective plus each constraint times its pressure.

    A blend hides the lengths of its parts, so now and then one blend is split into an
    objective step and a constraint step: often at first, then once in `LONGEST_PAUSE` steps.
    """

    name = "soft"

    def __init__(self) -> None:
        super().__init__()
        self.splits = 0
        self.until_split = 0

    def choose(self, excess: Array | None) -> Choice:
        if not self.total or self.until_split == 1:
            return Choice()
        # Shrinking both parts keeps the step bounded when a limit is out of reach.
        shrink = 1 / max(1.0, self.total)
        return self._mix(shrink if self.until_split else 0.0, shrink * self.total)

    def observe(self, excess: Array, choice: Choice, gradient_norm: float) -> bool:
        if self.total and self.until_split:
            self.until_split -= 1
        elif self.total and gradient_norm:
            self.splits += 1
            self.until_split = min(2 * self.splits, LONGEST_PAUSE)
        elif self.total:
            # A flat constraint told nothing about its length, so try again soon.
            self.until_split = max(1, min(2 * self.splits, LONGEST_PAUSE))
        return super().observe(excess, choice, gradient_norm)
