"""All that a run knows about whether its solution is feasible. It never affects the weights."""

import math
from collections.abc import Callable, Mapping
from typing import Any

from torchcsa._common import Array
from torchcsa._state import DamagedStateError, Stateful
from torchcsa.estimators.estimator import Estimator, Reading
from torchcsa.estimators.history import History, new_history
from torchcsa.estimators.pooling import Estimators
from torchcsa.feasibility.report import ConstraintReport, Report
from torchcsa.feasibility.verdicts import VERIFY, Finding, from_training

# The most that one step counts for: evidence rests on about 40 steps or more.
FASTEST_RATE = 0.05


class Evidence(Stateful):
    """Attributes:

    checks: What `verify` or `make_feasible` measured since the latest step.
    checked_weights: The fingerprint of the weights behind `checks`, unless they are the output.
    moved: Whether `make_feasible` has moved the output away from what training saw.
    """

    SCHEMA = {
        **dict.fromkeys(("steps", "skipped", "objective_steps"), int),
        **dict.fromkeys(("tolerance", "mean_tolerance"), float),
        "objective": float | None,
        "moved": bool,
    }

    def __init__(self) -> None:
        self.steps = self.skipped = self.objective_steps = 0
        self.tolerance = self.mean_tolerance = 0.0
        self.objective: float | None = None
        self.histories: dict[str, History] = {}
        self.checks: dict[str, Finding] = {}
        self.checked_weights: Any = None
        self.moved = False

    def rate_for(self, name: str, rate: float) -> float:
        """`rate` is a step's; a name that is seldom measured makes up for its gaps."""
        past = self.histories.get(name)
        if past is None:
            return 1.0
        gap = self.steps + 1 - past.last_step
        return max(min(min(rate, FASTEST_RATE) * gap, 0.25), 4 / (past.count + 4))

    def observe(self, name: str, estimator: Estimator, reading: Reading, rate: float) -> None:
        if name not in self.histories:
            self.histories[name] = new_history(estimator.size, reading.rows is not None)
        past = self.histories[name]
        if estimator.limit_moved:
            past.restart()
        past.observe(reading, rate)
        past.last_step = self.steps + 1

    def count_step(self, shares: Mapping[str, float], tolerance: float, rate: float) -> None:
        self.steps += 1
        self.moved, self.tolerance = False, tolerance
        if self.checks:
            self.checks = {}
        late = 4 / (self.steps + 3)
        self.mean_tolerance += max(min(rate, FASTEST_RATE), late) * (
            tolerance - self.mean_tolerance
        )
        for name, past in self.histories.items():
            past.share += late * (shares.get(name, 0.0) - past.share)

    def record(self, findings: dict[str, Finding], weights: Any, moved: bool) -> None:
        kept = {} if moved or weights != self.checked_weights else self.checks
        self.checks, self.checked_weights = {**kept, **findings}, weights
        self.moved |= moved

    def findings(
        self, estimators: Estimators, weights: Any, one_iterate: bool, selected: bool
    ) -> dict[str, Finding]:
        """`weights` is None for the output. `selected`: it holds only steps that passed a test."""
        found = {}
        for name, estimator in estimators.items():
            # A skipped step may have brought entries that have no history.
            past = self.histories.get(name, History()).settled(estimator.size)
            finding = from_training(estimator, past, self.mean_tolerance, one_iterate)
            if selected and finding.verdict == "violated" and not estimator.is_rate:
                # If the values are exact, the steps that passed are feasible; if noisy, not.
                reason = f"it passed on some steps and fails on average; {VERIFY}"
                finding = finding._replace(verdict="unknown", advice=reason, clear=False)
            if weights is not None:
                reason = f"other weights were loaded into the model; {VERIFY}"
                finding = Finding("unknown", reason, relation=finding.relation, limit=finding.limit)
            elif self.moved:
                finding = finding.doubted(f"make_feasible moved the solution without it; {VERIFY}")
            elif self.steps - past.last_step > 20 + 5 * past.last_step / max(past.count, 1):
                finding = finding.doubted(f"it was last seen at step {past.last_step}; {VERIFY}")
            found[name] = finding
        return found | self.checks if weights == self.checked_weights else found

    def report(
        self,
        findings: dict[str, Finding],
        estimators: Estimators,
        multipliers: Callable[[str], Array | None],
    ) -> Report:
        constraints = {}
        for name, finding in findings.items():
            past, own = self.histories.get(name, History()), multipliers(name)
            place = _place_in_training(finding, estimators.get(name))
            latest = past.newest()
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
        share = 1 - sum(past.share for past in self.histories.values())
        return Report(self.steps, self.skipped, objective, share, self.tolerance, constraints)

    def state(self) -> dict[str, Any]:
        checks = self.checks if self.checked_weights is None else {}
        return {
            **super().state(),
            "histories": {name: past.state() for name, past in self.histories.items()},
            "checks": {name: finding._asdict() for name, finding in checks.items()},
        }

    @classmethod
    def from_state(cls, state: dict[str, Any], estimators: Estimators) -> "Evidence":
        evidence = cls().load(state)
        for name, fields in state["histories"].items():
            past = new_history(0, estimators[name].width is None).load(fields)
            if past.size > estimators[name].size:
                raise DamagedStateError(f"constraint {name!r} has more history than entries")
            evidence.histories[name] = past
        evidence.checks = {name: Finding(**fields) for name, fields in state["checks"].items()}
        return evidence


def _place_in_training(finding: Finding, estimator: Estimator | None) -> int:
    """A check numbers the groups in its own order."""
    if estimator is None:
        return 0
    if finding.place < estimator.size and estimator.label(finding.place) == finding.entry:
        return finding.place
    places = (place for place in range(estimator.size) if estimator.label(place) == finding.entry)
    return next(places, estimator.size)
