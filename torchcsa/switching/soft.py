"""The rule that blends."""

import math

from torchcsa._common import Array
from torchcsa.switching.adaptive import LONGEST_STRETCH, AdaptiveRule
from torchcsa.switching.rule import Choice
from torchcsa.switching.units import URGENT

PAUSE_GROWTH, LONGEST_PAUSE = 10, 100
# In objective gradients. It keeps the step bounded when a limit is out of reach.
LONGEST_BLEND = 4.0


class SoftRule(AdaptiveRule):
    """Descends on the objective plus each constraint times its pressure.

    A blend is longer than the objective's gradient, so Adam would slow the objective down. The
    blend is therefore shortened, and the step stretched by the same factor.

    A blend hides the lengths of its parts, so now and then one blend is split into an
    objective step and a constraint step: often for new entries, then once in `LONGEST_PAUSE` steps.
    Under urgent pressure the objective's part is too small to matter, and is left out.
    """

    name = "soft"

    def __init__(self) -> None:
        super().__init__()
        self.until_split = 0

    def choose(self, excess: Array | None) -> Choice:
        if not self.total or self.until_split == 1:
            return Choice()
        length = math.hypot(1.0, self.total)
        stretch = min(length, LONGEST_STRETCH)
        shrink = 1 / max(stretch, length / LONGEST_BLEND)
        blends = self.until_split and self.total <= URGENT
        return self._mix(shrink if blends else 0.0, shrink * self.total, stretch)

    def observe(self, excess: Array, choice: Choice, gradient_norm: float) -> bool:
        pressed = self.total > 0
        in_output = super().observe(excess, choice, gradient_norm)
        if pressed and self.until_split:
            self.until_split -= 1
        elif choice.shares is not None:
            pause = PAUSE_GROWTH * self.units.measurements(choice.shares)
            self.until_split = max(1, min(round(pause), LONGEST_PAUSE))
        return in_output
