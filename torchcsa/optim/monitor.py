"""The evidence that a run has gathered about its constraints. It never affects the weights."""

import math

import numpy as np

from torchcsa._common import Array, padded
from torchcsa.optim.report import ConstraintReport, Report
from torchcsa.optim.tracks import Track

RECENT_RATE = 0.02
# Before this many steps a violation may be a transient that the rule has not answered yet.
SETTLING_STEPS = 200

_MEAN, _EVIDENCE, _SQUARE, _SHARE, _RECENT = range(5)


class Monitor:
    def __init__(self) -> None:
        self.steps = self.skipped = self.objective_steps = 0
        self.objective = math.nan
        self.tolerance = self.mean_tolerance = 0.0
        self.values = self.lowest = np.zeros(0)
        self.moments = np.zeros((0, 5))
        self.repaired: dict[str, float] | None = None

    def observe(
        self,
        values: Array,
        excess: Array,
        evidence: Array | None,
        shares: Array | None,
        tolerance: float,
    ) -> None:
        if len(values) > len(self.lowest):
            self.lowest = padded(self.lowest, len(values), math.inf)
            self.moments = padded(self.moments, len(values))
        self.steps += 1
        self.repaired = None
        self.values, self.tolerance = values, tolerance
        self.lowest = np.fmin(self.lowest, values - tolerance if tolerance else values)
        sample = np.zeros_like(self.moments)
        sample[:, _MEAN] = sample[:, _RECENT] = excess
        sample[:, _EVIDENCE] = 1.0 if evidence is None else evidence
        sample[:, _SQUARE] = excess * excess
        if shares is not None:
            sample[: len(shares), _SHARE] = shares
        # Step k weighs about k³, as it does in the default output.
        rate = 4 / (self.steps + 3)
        self.moments = self.moments + (sample - self.moments) * ((rate,) * 4 + (RECENT_RATE,))
        self.mean_tolerance += rate * (tolerance - self.mean_tolerance)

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
            share = float(self.moments[slots, _SHARE].sum())
            label = track.label(int(np.flatnonzero(track.slots == worst)[0]))
            constraints[name] = ConstraintReport(
                estimate, holds, share, float(self.values[worst]), label
            )
        objective_share = 1 - float(self.moments[:, _SHARE].sum())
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
        failed = self.lowest > 0
        if by_mean and self.steps >= SETTLING_STEPS:
            failed |= clear & (self.moments[:, _RECENT] > 0)
        if not has_output and not failed.any():
            failed = excess > 0
        reasons = []
        for name, track in tracks.items():
            slots = self._observed(track)
            if not len(slots):
                reasons.append(f"constraint {name!r} had no batch with a finite value")
            elif failed[slots].any():
                slots = slots[failed[slots]]
                best = np.where(self.lowest > 0, self.lowest, excess)[slots].max()
                reasons.append(
                    f"the best value of constraint {name!r} was {best + self.tolerance:+.4g}, "
                    f"where at most {self.tolerance:.4g} is needed"
                )
        return reasons

    def _observed(self, track: Track) -> Array:
        slots = track.slots[track.slots < len(self.lowest)]
        return slots[np.isfinite(self.lowest[slots])]

    def _estimates(self) -> tuple[Array, Array]:
        """Each entry's mean excess, and whether that is clearly above zero."""
        mean, evidence, square = self.moments[:, :3].T
        deviation = np.sqrt(np.maximum(square - mean * mean, 0.0))
        # Weights of k³ leave 7/16 of the steps' worth of samples. The fixed part allows for a
        # rule that is still settling, which no number of samples averages away.
        slack = 3 / math.sqrt(max(self.steps, 1) * 7 / 16) + 0.05
        return mean / np.maximum(evidence, 1e-300), mean > slack * deviation
