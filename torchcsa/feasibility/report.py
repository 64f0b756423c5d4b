"""What a run tells its user."""

import math
from dataclasses import dataclass, field

from torchcsa._common import table

# More groups than this are shown by their lowest and highest.
MOST_GROUPS_SHOWN = 12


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
        objective: The objective on the latest batch that evaluated it.
        objective_share: The objective's share of the steps, with late steps counting most.
        tolerance: η at the latest step.
        constraints: A `ConstraintReport` for each name.
    """

    steps: int
    skipped: int
    objective: float
    objective_share: float
    tolerance: float
    constraints: dict[str, ConstraintReport]

    def __str__(self) -> str:
        rows, notes = [], []
        for name, item in self.constraints.items():
            multiplier = "" if math.isnan(item.multiplier) else f"multiplier {item.multiplier:.3g}"
            worst = f"worst: {item.entry}" if item.entry else ""
            share = f"{item.share:.1%} of steps" if self.steps else ""
            rows.append((f"{name} {item}", multiplier, share, worst))
            if item.groups:
                notes.append(f"{name} by group: {describe_groups(item.groups)}")
            if item.advice:
                notes.append(f"{name}: {item.advice}.")
        skipped = f" ({self.skipped} more skipped)" if self.skipped else ""
        eta = f"; limits are widened by {self.tolerance:.4g}" if self.tolerance else ""
        head = f"{self.steps} steps{skipped}, {self.objective_share:.1%} on the objective{eta}"
        head = head if self.steps or self.skipped or not rows else ""
        return "\n".join(filter(None, [head, table(rows), *notes]))


def describe_groups(groups: dict[str, float]) -> str:
    items = [item for item in groups.items() if not math.isnan(item[1])]
    if len(items) <= MOST_GROUPS_SHOWN:
        return "; ".join(f"{label}: {mean:.4g}" for label, mean in items)
    (low, lowest), *_, (high, highest) = sorted(items, key=lambda item: item[1])
    return f"{len(items)} groups, from {low}: {lowest:.4g} to {high}: {highest:.4g}"
