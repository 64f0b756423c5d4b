"""The rule that blends."""

from torchcsa._common import Array
from torchcsa.switching.adaptive import AdaptiveRule
from torchcsa.switching.rule import Choice
from torchcsa.switching.units import URGENT

LONGEST_PAUSE = 100


class SoftRule(AdaptiveRule):
    """Descends on the objective plus each constraint times its pressure.

    A blend hides the lengths of its parts, so now and then one blend is split into an
    objective step and a constraint step: often at first, then once in `LONGEST_PAUSE` steps.
    Under urgent pressure the objective's part is too small to matter, and is left out.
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
        blends = self.until_split and self.total <= URGENT
        return self._mix(shrink if blends else 0.0, shrink * self.total)

    def observe(self, excess: Array, choice: Choice, gradient_norm: float) -> bool:
        if self.total and self.until_split:
            self.until_split -= 1
        elif self.total:
            # A flat constraint tells nothing about its length, so that split does not count.
            self.splits += gradient_norm > 0
            self.until_split = max(1, min(2 * self.splits, LONGEST_PAUSE))
        return super().observe(excess, choice, gradient_norm)
