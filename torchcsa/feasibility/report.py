"""What a run tells its user."""

import math
import re
from dataclasses import dataclass, field

from torchcsa._common import table

# More groups than this are shown by their lowest and highest.
MOST_GROUPS_SHOWN = 12
_LOGGED = ("value", "estimate", "quantity", "limit", "multiplier")


@dataclass(frozen=True)
class ConstraintReport:
    """One named constraint, at the solution. One with several entries is shown by its worst.

    Attributes:
        estimate: Its excess over the limit: the mean over the steps that make up the solution,
            or what `finish`, `verify` or `make_feasible` measured. For an equality, the distance.
        holds: Whether the verdict is "verified" or "estimated".
        share: Its share of the steps, with late steps counting most.
        value: Its excess on the latest batch; NaN if that batch held no evidence.
        entry: Which entry is the worst.
        verdict: "verified": measured on the solution. "estimated": training gives real evidence
            about the solution. "violated". "unknown": too little evidence.
        quantity: What is limited, in your units, such as a recall of 0.812.
        limit: Its limit, in the same units. For a bare tensor it is 0.
        multiplier: Its Lagrange multiplier; NaN under a rule that keeps none.
        relation: "at most", "at least" or "equal to".
        groups: Each group's rate or mean, by label.
        slack: The excess that still counts as met, in an estimate or an equality.
        advice: Unless it holds, why not and what to do next.
    """

    estimate: float
    holds: bool
    share: float
    value: float
    entry: str
    verdict: str = "unknown"
    quantity: float = math.nan
    limit: float = 0.0
    multiplier: float = math.nan
    relation: str = "at most"
    groups: dict[str, float] = field(default_factory=dict, hash=False)
    slack: float = 0.0
    advice: str = ""

    def __str__(self) -> str:
        within = f" within {self.slack:.2g}" if self.relation == "equal to" else ""
        return f"{self.quantity:.4g}, {self.relation} {self.limit:.4g}{within}, {self.verdict}"


@dataclass(frozen=True)
class Report:
    """The state of a run, or of a model that was measured. Print it for a table.

    Attributes:
        steps: The steps taken.
        skipped: The steps skipped for a non-finite value or gradient.
        objective: The loss after the repair, in the report of a repair with `objective=`.
            Otherwise the objective on the latest batch that evaluated it.
        objective_share: The objective's share of the steps, with late steps counting most.
        tolerance: η at the latest step.
        constraints: A `ConstraintReport` for each name.
        objective_before_repair: The loss before a repair with `objective=`; otherwise NaN.
    """

    steps: int
    skipped: int
    objective: float
    objective_share: float
    tolerance: float
    constraints: dict[str, ConstraintReport]
    objective_before_repair: float = math.nan
    _smoothed_objective: float = field(default=math.nan, repr=False, compare=False)
    _takes_turns: bool = field(default=True, repr=False, compare=False)

    @property
    def holds(self) -> bool:
        """Whether every constraint's verdict is "verified" or "estimated"."""
        return all(item.holds for item in self.constraints.values())

    def metrics(self) -> dict[str, float]:
        """The finite numbers of this report under TensorBoard's tags, for any other logger."""
        tags = {
            "objective": self.objective,
            "objective_before_repair": self.objective_before_repair,
            "objective_smoothed": self._smoothed_objective,
            "share/objective": self.objective_share if self.steps else math.nan,
        }
        for name, item in self.constraints.items():
            own = {key: getattr(item, key) for key in _LOGGED}
            own |= {
                "threshold": self.tolerance,
                "threshold_with_slack": self.tolerance + item.slack,
            }
            if len(item.groups) <= MOST_GROUPS_SHOWN:
                own |= {f"groups/{label}": mean for label, mean in item.groups.items()}
            tags |= {f"constraints/{name}/{key}": value for key, value in own.items()}
            tags[f"share/constraints/{name}"] = item.share if self.steps else math.nan
        tags["all_constraints_hold"] = self.holds
        return {tag: float(value) for tag, value in tags.items() if math.isfinite(value)}

    def __str__(self) -> str:
        rows, notes = [], []
        for name, item in self.constraints.items():
            multiplier = "" if math.isnan(item.multiplier) else f"multiplier {item.multiplier:.3g}"
            share = f"{item.share:.1%} of steps" if self.steps and self._takes_turns else ""
            rows.append((f"{name} {item}", multiplier, share, _describe_entry(item.entry)))
            if item.groups:
                notes.append(f"{name} by group: {describe_groups(item.groups)}")
            if item.advice:
                notes.append(f"{name}: {item.advice}.")
        if not math.isnan(before := self.objective_before_repair):
            notes.append(f"loss {before:.4g} before the repair, and {self.objective:.4g} after")
        skipped = f" ({self.skipped} more skipped)" if self.skipped else ""
        share = f", {self.objective_share:.1%} on the objective" if self._takes_turns else ""
        eta = f"; limits are widened by {self.tolerance:.4g}" if self.tolerance else ""
        head = f"{self.steps} steps{skipped}{share}{eta}"
        head = head if self.steps or self.skipped or not rows else ""
        return "\n".join(filter(None, [head, table(rows), *notes]))


def _describe_entry(entry: str) -> str:
    if pair := re.fullmatch(r"(.*)group (.+) over (.+)", entry):
        return "largest gap: {}group {} minus group {}".format(*pair.groups())
    return f"worst: {entry}" if entry else ""


def describe_groups(groups: dict[str, float]) -> str:
    items = [item for item in groups.items() if not math.isnan(item[1])]
    if len(items) <= MOST_GROUPS_SHOWN:
        return "; ".join(f"{label}: {mean:.4g}" for label, mean in items)
    (low, lowest), *_, (high, highest) = sorted(items, key=lambda item: item[1])
    return f"{len(items)} groups, from {low}: {lowest:.4g} to {high}: {highest:.4g}"
