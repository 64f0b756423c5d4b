"""The rule that blends."""

import math

from torchcsa.estimators.pooling import Estimators
from torchcsa.switching import constants as c
from torchcsa.switching.controller import shares_of
from torchcsa.switching.multipliers import Multipliers
from torchcsa.switching.strategy import Observation, Step
from torchcsa.switching.tracked import Tracked


class Soft(Tracked):
    """Descends on the objective plus each constraint times its weight.

    A blend is longer than the objective's gradient, so Adam would slow the objective down. There
    the blend is shortened, and the learning rate stretched by the same factor.

    Clipping that always bites hides the objective's true length, which a blend would have to
    match. While that lasts, the rule takes turns as "tracked" does.

    Attributes:
        clipped: The recent share of the steps that showed such clipping.
    """

    SCHEMA = {**Tracked.SCHEMA, "clipped": float}
    name = "soft"
    clipped = 0.0

    def observe(self, estimators: Estimators, seen: Observation) -> bool:
        usual = self.probes.objective_norm
        if seen.gradient_norm > 1.01 * usual:
            self.clipped = 0.0
        elif seen.step is not None and seen.step.objective and usual:
            should_be_longer = any(part.length > 3 * usual for part in self.parts.values())
            same_length = abs(seen.gradient_norm - usual) < 0.01 * usual
            shown = same_length and (should_be_longer or self.clipped > 0.5)
            self.clipped += 0.1 * (shown - self.clipped)
        return super().observe(estimators, seen)

    def _act(self, weighted: dict[str, Multipliers]) -> Step:
        if self.clipped > 0.5:
            return super()._act(weighted)
        usual, stretch = self.probes.objective_norm, 1.0
        if self.probes.adaptive and usual:
            steady = (part.length / usual for part in self.parts.values())
            stretch = min(math.hypot(1.0, *steady), c.LONGEST_STRETCH)
        if not weighted:
            return Step(rescale=1 / stretch, stretch=stretch)
        lengths = {name: (part.carry + 1) * part.length for name, part in weighted.items()}
        weights = {n: part.weights((part.carry + 1) / stretch) for n, part in weighted.items()}
        shares = shares_of(lengths, usual + sum(lengths.values()))
        longest = self._longest(weighted, math.hypot(usual, *lengths.values()))
        return Step(1 / stretch, weights, shares, 1.0, longest, stretch)
