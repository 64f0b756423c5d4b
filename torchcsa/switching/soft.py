"""The rule that blends."""

import math

from torchcsa.switching import constants as c
from torchcsa.switching.controller import Controller, shares_of
from torchcsa.switching.multipliers import Multipliers
from torchcsa.switching.strategy import Step


class Soft(Controller):
    """Descends on the objective plus each constraint times its weight.

    A blend is longer than the objective's gradient, so Adam would slow the objective down. There
    the blend is shortened, and the learning rate stretched by the same factor.
    """

    name = "soft"

    def _act(self, weighted: dict[str, Multipliers]) -> Step:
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
