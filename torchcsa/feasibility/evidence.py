"""All that a run knows about whether its solution is feasible."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from torch import Tensor, nn

from torchcsa._common import Array
from torchcsa._state import DamagedStateError, Stateful
from torchcsa.estimators.estimator import Estimator, Reading
from torchcsa.estimators.pooling import Estimators, Totals
from torchcsa.feasibility.modules import Stamp, mode_dependent
from torchcsa.feasibility.report import ConstraintReport, Report
from torchcsa.feasibility.verdicts import (
    FASTEST_RATE,
    FINISH,
    READ_BY_VERDICTS,
    Finding,
    Vantage,
    from_training,
)
from torchcsa.switching.constants import LONGEST_STRIDE
from torchcsa.switching.strategy import Step
from torchcsa.switching.track import Track


class Evidence(Stateful):
    """Attributes:

    mean_objective: The objective, smoothed over about the latest twentieth of the run.
    latest: Each name's totals on the latest step that had it.
    checks: What was measured on the solution since the latest step.
    checked_weights: The fingerprint of the weights behind `checks`, unless they are the output.
    stamp: Of the rest of the model behind `checks`; None if they came from a checkpoint.
    moved: Whether a repair has moved the output away from what training saw.
    """

    SCHEMA = {
        **dict.fromkeys(("steps", "skipped", "objective_steps"), int),
        **dict.fromkeys(("tolerance", "mean_tolerance"), float),
        **dict.fromkeys(("objective", "mean_objective"), float | None),
        "moved": bool,
    }

    def __init__(self) -> None:
        self.steps = self.skipped = self.objective_steps = 0
        self.tolerance = self.mean_tolerance = 0.0
        self.objective: float | None = None
        self.mean_objective: float | None = None
        self.tracks: dict[str, Track] = {}
        self.latest: dict[str, tuple[Any, float]] = {}
        self.checks: dict[str, Finding] = {}
        self.checked_weights: Any = None
        self.stamp: Stamp | None = None
        self.moved = False

    def count(self, step: Step, tolerance: float) -> None:
        self.steps += 1
        self.objective_steps += bool(step.objective)
        self.moved, self.tolerance, self.checks = False, tolerance, {}
        late = 4 / (self.steps + 3)
        for name, track in self.tracks.items():
            track.share += late * (step.shares.get(name, 0.0) - track.share)

    def note(self, totals: Totals) -> None:
        self.latest.update(totals.by_name)
        if (objective := totals.objective) is not None:
            mean = objective if self.mean_objective is None else self.mean_objective
            rate = min(20 / (self.steps + 19), max(1 / self.steps, 0.1))
            self.objective, self.mean_objective = objective, mean + rate * (objective - mean)

    def observe(self, name: str, estimator: Estimator, sums: Any, rate: float) -> Reading:
        """`sums` are the totals, their batches and their steps. `rate` is one step's share."""
        totals, batches, steps = sums
        track = self.tracks[name] = self.tracks.get(name) or Track()
        reading = estimator.advance(totals, batches, self._share(track, steps, rate), steps)
        if estimator.limit_moved:
            track.restart()
        track.observe(reading, estimator.size, self.steps, steps, self._share(track, steps, rate))
        estimator.renumbered = False
        return reading

    def observe_tolerance(self, rate: float, steps: int) -> None:
        rate = min(steps * max(min(rate, FASTEST_RATE), 4 / (self.steps + 3)), 1.0)
        self.mean_tolerance += rate * (self.tolerance - self.mean_tolerance)

    def record(self, checks: dict[str, Finding], weights: Any, stamp: Stamp, moved: bool) -> None:
        self.checks, self.checked_weights, self.stamp = checks, weights, stamp
        self.moved |= moved

    def checks_of(
        self, weights: Any, params: list[Tensor], models: list[nn.Module]
    ) -> dict[str, Finding]:
        """The checks, if they were made on the model as it is now."""
        if not self.checks or weights != self.checked_weights:
            return {}
        if self.stamp is not None:
            holds = self.stamp.holds(params)
        else:
            holds = not (mode_dependent(models) or Stamp(models, params).digest)
        reason = (
            f"the model's buffers or frozen weights have changed since it was checked; {FINISH}"
        )
        lapsed = {"verdict": "unknown", "advice": reason, "clear": False}
        return {n: item if holds else item._replace(**lapsed) for n, item in self.checks.items()}  # type: ignore[arg-type]

    def findings(
        self, estimators: Estimators, unlearned: dict[str, Any], weights: Any, vantage: Vantage
    ) -> dict[str, Finding]:
        """What training says of the output. `weights` is None unless others were loaded."""
        found = {}
        for name, estimator in estimators.items():
            past = self._up_to_date(name, estimator, unlearned.get(name), vantage.latest_share)
            finding = from_training(estimator, past, self.mean_tolerance, vantage)
            if weights is not None:
                reason = f"other weights were loaded into the model; {FINISH}"
                finding = Finding("unknown", reason, relation=finding.relation, limit=finding.limit)
            elif self.moved:
                finding = finding.doubted(f"a repair moved the solution without it; {FINISH}")
            elif self.steps - past.last_step > LONGEST_STRIDE + 2 * past.gap:
                finding = finding.doubted(f"it was last seen at step {past.last_step}; {FINISH}")
            found[name] = finding
        return found

    def report(
        self,
        findings: dict[str, Finding],
        estimators: Estimators,
        multipliers: Callable[[str], Array | None],
    ) -> Report:
        constraints = {}
        for name, finding in findings.items():
            past, own = self.tracks.get(name, Track()), multipliers(name)
            place = _place_in_training(finding, estimators.get(name))
            latest = (
                estimators[name].values(*self.latest[name]) if name in self.latest else past.latest
            )
            value = float(latest[place]) if place < len(latest) else math.nan
            fields = finding._asdict()
            constraints[name] = ConstraintReport(
                holds=finding.holds,
                share=past.share,
                value=abs(value) if finding.relation == "equal to" else value,
                multiplier=float(own[place]) if own is not None and place < len(own) else math.nan,
                **{key: item for key, item in fields.items() if key not in ("clear", "place")},
            )
        objective = math.nan if self.objective is None else self.objective
        share = 1 - sum(past.share for past in self.tracks.values())
        smoothed = math.nan if self.mean_objective is None else self.mean_objective
        return Report(
            *(self.steps, self.skipped, objective, share, self.tolerance, constraints),
            _smoothed_objective=smoothed,
        )

    def state(self) -> dict[str, Any]:
        is_portable = self.stamp is None or self.stamp.digest == b""
        checks = self.checks if self.checked_weights is None and is_portable else {}
        return {
            **super().state(),
            "tracks": {name: track.state() for name, track in self.tracks.items()},
            "checks": {name: finding._asdict() for name, finding in checks.items()},
        }

    @classmethod
    def from_state(cls, state: dict[str, Any], estimators: Estimators) -> "Evidence":
        evidence = cls().load(state)
        for name, fields in state["tracks"].items():
            past = Track().load(fields)
            if past.size > estimators[name].size:
                raise DamagedStateError(f"constraint {name!r} has more history than entries")
            evidence.tracks[name] = past
        evidence.checks = {name: Finding(**fields) for name, fields in state["checks"].items()}
        return evidence

    def _share(self, track: Track, steps: int, rate: float) -> float:
        """A name that is seldom measured makes up for its gaps."""
        waited = min(rate, FASTEST_RATE) * (self.steps - track.last_step) / steps
        return 1 - (1 - max(min(waited, 0.25), 4 / (track.count + steps + 3))) ** steps

    def _up_to_date(self, name: str, estimator: Estimator, sums: Any, rate: float) -> Track:
        """A copy of its track, with the steps that the host has not learned from yet."""
        track = self.tracks.get(name, Track()).at(slice(None), READ_BY_VERDICTS)
        if sums is not None and track.size == estimator.size and estimator.width is not None:
            values = estimator.values(*sums[:2])
            if np.isfinite(values).all():
                share = self._share(track, sums[2], rate)
                track.observe(Reading(values), track.size, self.steps, sums[2], share)
        # A skipped step may have brought entries that have no track.
        track.grow(estimator.size)
        return track


def report_of(findings: dict[str, Finding]) -> Report:
    """The report on a model that was measured, and not trained here."""
    return Evidence().report(findings, Estimators(), lambda _: None)


def _place_in_training(finding: Finding, estimator: Estimator | None) -> int:
    """A check numbers the groups in its own order."""
    if estimator is None:
        return 0
    if finding.place < estimator.size and estimator.label(finding.place) == finding.entry:
        return finding.place
    places = (place for place in range(estimator.size) if estimator.label(place) == finding.entry)
    return next(places, estimator.size)
