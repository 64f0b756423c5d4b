"""The controller for CSPA, where the constraints have variables of their own."""

from typing import Any

import numpy as np

from torchcsa.estimators.pooling import Estimators
from torchcsa.switching.controller import Controller, shares_of
from torchcsa.switching.dense import DenseMultipliers
from torchcsa.switching.multipliers import Multipliers, Pace, Sensitivity
from torchcsa.switching.strategy import Observation, Step


class Turns(Controller):
    """At a total weight w, x takes w steps for each one of y.

    Nothing pulls against x, so there is no balance to measure. A weight of 1 stands in for it,
    and x's own learning rate sets the length of its step.
    """

    SCHEMA = {**Controller.SCHEMA, "owed": float}
    name = "tracked"
    owed = 0.0

    def _act(self, weighted: dict[str, Multipliers]) -> Step:
        if not weighted or self.owed < 0.5:
            return Step()
        sizes = {name: _total_weight(part) for name, part in weighted.items()}
        total = sum(sizes.values())
        weights = {name: part.weights(1 / total) for name, part in weighted.items()}
        return Step(0.0, weights, shares_of(sizes, total))

    def observe(self, estimators: Estimators, seen: Observation) -> bool:
        arrived = super().observe(estimators, seen)
        on_objective = seen.step is None or bool(seen.step.objective)
        total = sum(_total_weight(part) for part in self.parts.values() if part.length)
        self.owed = min(self.owed + total / (1 + total) - (not on_objective), 2.0)
        # The output is one iterate and not a mean, so each candidate must look feasible itself.
        return arrived and on_objective and all(map(_looks_feasible, self.parts.values()))

    def _probe(self, seen: Observation, pace: Pace) -> None:
        pass

    def _schedule(self) -> None:
        for part in self.parts.values():
            while part.unprobed and (wanted := part.direction()) is not None:
                part.learn(wanted[0], Sensitivity(0.0, 1.0, 0.0, 1.0), self._pace(self.lr))

    def _pace(self, lr: float, output_share: float = 1.0) -> Pace:
        return Pace(0.0, False, False, 1)


def _total_weight(part: Any) -> float:
    if isinstance(part, DenseMultipliers):
        return float(np.abs(part.weight).sum())
    return float(part.length * part.rows_weighted**0.5)


def _looks_feasible(part: Multipliers) -> bool:
    if not isinstance(part, DenseMultipliers) or part.equality:
        return True
    return bool((part.trend.smoothed <= 0).all())
