"""The controller for CSPA, where the constraints have variables of their own."""

import numpy as np

from torchcsa.estimators.pooling import Estimators
from torchcsa.switching.controller import Controller, shares_of
from torchcsa.switching.multipliers import Multipliers, Pace, RowMultipliers
from torchcsa.switching.strategy import Observation, Step
from torchcsa.switching.track import Track


class Turns(Controller):
    """At a total weight w, x takes w steps for each one of y.

    Nothing pulls against x, so there is no balance to measure. A weight of 1 stands in for it,
    and x's own learning rate sets the length of its step.
    """

    SCHEMA = {**Controller.SCHEMA, "owed": float, "is_candidate": bool}
    name = "tracked"
    owed, is_candidate = 0.0, False

    def observe(self, estimators: Estimators, tracks: dict[str, Track], seen: Observation) -> float:
        super().observe(estimators, tracks, seen)
        total = sum(_total_weight(part) for part in self.parts.values() if part.length)
        self.owed = min(self.owed + total / (1 + total) - (not seen.step.objective), 2.0)
        # The output is one iterate and not a mean, so each candidate must look feasible itself.
        self.is_candidate = bool(seen.step.objective) and all(
            part.equality
            or isinstance(part, RowMultipliers)
            or bool((tracks[name].level <= seen.tolerance).all())
            for name, part in self.parts.items()
        )
        return 1.0

    @property
    def stride(self) -> int:  # type: ignore[override]
        return 1

    @property
    def admits_iterate(self) -> bool:  # type: ignore[override]
        return self.is_candidate and super().admits_iterate

    def _act(self, weighted: dict[str, Multipliers]) -> Step:
        if not weighted or self.owed < 1 / 2:
            return Step()
        sizes = {name: _total_weight(part) for name, part in weighted.items()}
        total = sum(sizes.values())
        weights = {name: part.weights(1 / total) for name, part in weighted.items()}
        return Step(0.0, weights, shares_of(sizes, total), turns=dict.fromkeys(sizes, 1 / total))

    def _schedule(self, seen: Observation) -> None:
        for part in self.parts.values():
            if part.unprobed and (wanted := part.aim()) is not None:
                part.sensitivity.learn(wanted[0], 1.0, 1.0, 0.0)

    def _pace(self, seen: Observation) -> Pace:
        return Pace(1.0, True, 0.0, 1.0, 0.0, 1.0, False, True, seen.tolerance)


def _total_weight(part: Multipliers) -> float:
    if isinstance(part, RowMultipliers):
        return float(part.length * max(part.engaged, 1.0) ** 0.5)
    return float(np.abs(part.law.weight).sum())
