"""The default rule: one gradient per step, chosen from earlier batches."""

import math

from torchcsa.switching import constants as c
from torchcsa.switching.controller import Controller, shares_of
from torchcsa.switching.multipliers import Multipliers
from torchcsa.switching.strategy import Step


class Tracked(Controller):
    """After n objective steps, one constraint step follows n times the weights.

    It comes once it would be `PUSH_LENGTH` objective steps long, or that many pulls heavy, and a
    long one is split. A push goes through backward no longer than the objective's gradient, and
    gets any extra length after the user's clipping.

    Momentum averages the two kinds of step, which slows both. The learning rate is stretched to
    make up for that, while a limit binds.

    Attributes:
        pushing: The recent share of the steps that left the objective out.
    """

    SCHEMA = {**Controller.SCHEMA, "pushing": float}
    name = "tracked"
    pushing = 0.0

    def count(self, step: Step) -> None:
        super().count(step)
        if step.probe is None:
            self.pushing += ((not step.objective) - self.pushing) / (2 * c.MEMORY)
            self.pushing *= self.pushing > c.PROBE_LENGTH

    def _effect(self, step: Step) -> float:
        """The factor on the learning rate, which follows the multipliers. Plain SGD has none."""
        return 1.0 if self.proportional else step.stretch

    def _act(self, weighted: dict[str, Multipliers]) -> Step:
        binds = bool(weighted) or any(part.binds for part in self.parts.values())
        stretch = self._stretch(min(1 / (1 - self.pushing), c.LONGEST_STRETCH) if binds else 1.0)
        owing = {name: part for name, part in weighted.items() if part.carry}
        lengths = {name: part.carry * part.length for name, part in owing.items()}
        length, usual = math.hypot(*lengths.values()), self.objective
        if not length or not (
            length >= c.PUSH_LENGTH * usual or any(_is_overdue(part) for part in owing.values())
        ):
            return Step(stretch=stretch)
        paid = _share_now(owing, usual / length)
        length *= paid
        rescale = min(max(length / usual, 1.0), c.DOMINANCE * c.LONGEST) if usual else 1.0
        turns = {name: paid * part.carry for name, part in owing.items()}
        weights = {name: part.weights(turns[name] / rescale) for name, part in owing.items()}
        shares = shares_of(lengths, sum(lengths.values()))
        return Step(
            0.0, weights, shares, rescale, self._longest(owing, length), stretch, turns=turns
        )


def _share_now(owing: dict[str, Multipliers], ordinary_share: float) -> float:
    """One long push would bring more of its batch's noise than two short ones."""
    if any(part.wait != 1 for part in owing.values()):
        # The next step may not measure it.
        return 1.0
    half_a_turn = 1 / 2 / max(part.carry for part in owing.values())
    return min(max(ordinary_share / c.PUSH_LENGTH, half_a_turn), 1.0)


def _is_overdue(part: Multipliers) -> bool:
    return part.carry * part.urgency >= c.PUSH_LENGTH or part.carry >= 2 * c.MEMORY
