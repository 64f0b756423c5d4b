"""The default rule: one gradient per step, chosen from earlier batches."""

import math

from torchcsa.switching import constants as c
from torchcsa.switching.controller import LONGEST_CARRY, Controller, shares_of
from torchcsa.switching.multipliers import Multipliers
from torchcsa.switching.strategy import Step


class Tracked(Controller):
    """After n objective steps, one constraint step follows n times the weights.

    It comes once it would be nearly as long as an objective step, or sooner where a long wait
    would make an exact constraint ring. It goes through backward no longer than the objective's
    gradient, and gets its true length after the user's clipping.

    Momentum averages the two kinds of step, which would slow the objective. The learning rate
    is stretched to make up for that.
    """

    name = "tracked"

    def _act(self, weighted: dict[str, Multipliers]) -> Step:
        stretch = min(1 / (1 - self.pushing), c.LONGEST_STRETCH)
        owing = {name: part for name, part in weighted.items() if part.carry}
        lengths = {name: part.carry * part.length for name, part in owing.items()}
        length, usual = math.hypot(*lengths.values()), self.probes.objective_norm
        urgent = any(
            part.carry >= LONGEST_CARRY or part.carry * part.urgency >= c.PUSH_LENGTH
            for part in owing.values()
        )
        if not length or not (urgent or length >= c.PUSH_LENGTH * usual):
            return Step(stretch=stretch)
        rescale = min(max(length / usual, 1.0), 1e3) if usual else 1.0
        weights = {name: part.weights(part.carry / rescale) for name, part in owing.items()}
        shares = shares_of(lengths, sum(lengths.values()))
        return Step(0.0, weights, shares, rescale, self._longest(owing, length), stretch)
