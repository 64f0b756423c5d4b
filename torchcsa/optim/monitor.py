"""The evidence that a run has gathered about its constraints. It never affects the weights."""

import math
from typing import Any

import numpy as np

from torchcsa._common import Array, padded
from torchcsa._lanes import Lanes
from torchcsa.optim.report import ConstraintReport, Report
from torchcsa.optim.tracks import Track

RECENT_RATE = 0.02
# Before this many steps a violation may be a transient that the rule has not answered yet.
SETTLING_STEPS = 200


class Monitor:
    def __init__(self) -> None:
        self.steps = self.skipped = self.objective_steps = 0
        self.objective = math.nan
        self.tolerance = self.mean_tolerance = 0.0
        self.repaired: dict[str, float] | None = None
        self.entries = Lanes(["value", "lowest", "mean", "evidence", "square", "share", "recent"])

    def observe(
        self,
        values: Array,
        excess: Array,
        evidence: Array | None,
        shares: Array | None,
        tolerance: float,
    ) -> None:
        if len(values) > self.entries.size:
            self.entries.grow(len(values), lowest=math.inf)
        self.steps += 1
        self.repaired, self.tolerance = None, tolerance
        # Step k weighs about k³, as it does in the default output.
        rate = 4 / (self.steps + 3)
        self.mean_tolerance += rate * (tolerance - self.mean_tolerance)
        weight = 1.0 if evidence is None else evidence
        share = 0.0 if shares is None else padded(shares, len(values))
        self.entries.update(_average, (values, excess, weight, share), tolerance, rate)

    def state(self) -> dict[str, Any]:
        return {**vars(self), "entries": self.entries.state()}

    def load(self, state: dict[str, Any]) -> None:
        self.entries.load(state["entries"])
        vars(self).update({name: state[name] for name in vars(self) if name != "entries"})

    def report(self, tracks: dict[str, Track]) -> Report:
        excess, clear = self._estimates()
        constraints = {}
        for name, track in tracks.items():
            slots = self._observed(track)
            if not len(slots):
                constraints[name] = ConstraintReport(math.nan, False, 0.0, math.nan, "")
                continue
            worst = slots[excess[slots].argmax()]
            estimate, holds = float(excess[worst] + self.mean_tolerance), not clear[slots].any()
            if self.repaired and name in self.repaired:
                estimate, holds = self.repaired[name], True
            share = float(self.entries["share"][slots].sum())
            label = track.label(int(np.flatnonzero(track.slots == worst)[0]))
            constraints[name] = ConstraintReport(
                estimate, holds, share, float(self.entries["value"][worst]), label
            )
        objective_share = 1 - float(self.entries["share"].sum())
        return Report(
            self.steps, self.skipped, self.objective, objective_share, self.tolerance, constraints
        )

    def failures(self, tracks: dict[str, Track], has_output: bool, by_mean: bool) -> list[str]:
        """Why the run has no evidence of feasibility; empty if it has some.

        `by_mean` also counts a constraint that passed on some batches but stays violated on
        average. The paper's rule knows only single batches.
        """
        if self.repaired is not None:
            return []
        excess, clear = self._estimates()
        lowest = self.entries["lowest"]
        failed = lowest > 0
        if by_mean and self.steps >= SETTLING_STEPS:
            # A small violation that the rule is not even fighting hard is no sign of a dead end.
            cornered = self.entries["share"].sum() > 0.75
            stuck = clear if cornered else self._estimates(allowance=0.5)[1]
            # An entry such as relu(g) has a mean above zero however well it is met.
            failed |= stuck & (self.entries["recent"] > 0) & (lowest < 0)
        if not has_output and not failed.any():
            failed = excess > 0
        reasons = []
        for name, track in tracks.items():
            slots = self._observed(track)
            if not len(slots):
                reasons.append(f"constraint {name!r} had no batch with a finite value")
            elif failed[slots].any():
                slots = slots[failed[slots]]
                best = np.where(lowest > 0, lowest, excess)[slots].max()
                reasons.append(
                    f"the best value of constraint {name!r} was {best + self.tolerance:+.4g}, "
                    f"where at most {self.tolerance:.4g} is needed"
                )
        return reasons

    def _observed(self, track: Track) -> Array:
        slots = track.slots[track.slots < self.entries.size]
        return slots[np.isfinite(self.entries["lowest"][slots])]

    def _estimates(self, allowance: float = 0.05) -> tuple[Array, Array]:
        """Each entry's mean excess, and whether that is clearly above zero."""
        mean, evidence, square = (self.entries[name] for name in ("mean", "evidence", "square"))
        deviation = np.sqrt(np.maximum(square - mean * mean, 0.0))
        # Weights of k³ leave 7/16 of the steps' worth of samples. The allowance is for a
        # rule that is still settling, which no number of samples averages away.
        slack = 3 / math.sqrt(max(self.steps, 1) * 7 / 16) + allowance
        return mean / np.maximum(evidence, 1e-300), mean > slack * deviation


def _average(
    ops: Any, state: Any, value: Any, excess: Any, weight: Any, part: Any, limit: float, rate: float
) -> tuple:
    _, lowest, mean, evidence, square, share, recent = state
    return (
        value,
        ops.fmin(lowest, value - limit),
        mean + rate * (excess - mean),
        evidence + rate * (weight - evidence),
        square + rate * (excess * excess - square),
        share + rate * (part - share),
        recent + RECENT_RATE * (excess - recent),
    )
