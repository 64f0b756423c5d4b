"""The rule that blends."""

import math

from torchcsa.switching import constants as c
from torchcsa.switching.controller import Controller, shares_of
from torchcsa.switching.multipliers import Multipliers
from torchcsa.switching.strategy import Observation, Step


class Soft(Controller):
    """Descends on the objective plus each constraint times its weight.

    A blend is longer than the objective's gradient, so Adam slows the objective down. To make up
    for that, the blend is shortened, and the learning rate stretched alike.
    """

    name = "soft"

    def wants_to_measure(self, name: str) -> bool:
        return super().wants_to_measure(name) or self.parts[name].binds

    def _act(self, weighted: dict[str, Multipliers]) -> Step:
        if not weighted:
            return Step(stretch=self._stretch(1.0))
        usual, stretch = self.objective, 1.0
        if usual and not self.proportional:
            steady = (part.length / usual for part in weighted.values())
            stretch = min(math.hypot(1.0, *steady), c.LONGEST_STRETCH)
        turns = {name: part.carry + 1 for name, part in weighted.items()}
        lengths = {name: turns[name] * part.length for name, part in weighted.items()}
        weights = {name: part.weights(turns[name] / stretch) for name, part in weighted.items()}
        shares = shares_of(lengths, usual + sum(lengths.values()))
        longest = self._longest(weighted, math.hypot(usual, *lengths.values()))
        return Step(1 / stretch, weights, shares, 1.0, longest, self._stretch(stretch), turns=turns)

    def _effect(self, step: Step) -> float:
        """A blend is shortened as a whole."""
        return step.objective

    def _objective_probe(self, step: Step) -> Step:
        """A blend must match the objective's true length, which clipping would hide."""
        unclipped = min(self.ordinary / self.objective, 1.0) if self.objective else 1.0
        weight, stretch = c.PROBE_LENGTH * (unclipped or 1.0), self._stretch(1.0)
        return Step(weight, stretch=stretch, profiled=True, measures_only=True)

    def _learn_objective(self, seen: Observation) -> None:
        if seen.step.measures_only:
            norm = seen.gradient_norm / seen.step.objective
            self.objective = math.hypot(self.objective or norm, norm) / math.sqrt(2)
