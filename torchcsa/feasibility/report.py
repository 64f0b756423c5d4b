"""`Report` and `ConstraintReport`: the state of the constraints, as users read and print it."""

import math
from dataclasses import dataclass, field

from torchcsa._common import table

# With more groups than this, only the lowest and the highest are printed, and none is logged.
MOST_GROUPS_SHOWN = 12
_LOGGED = ("value", "estimate", "quantity", "limit", "multiplier")


@dataclass(frozen=True)
class ConstraintReport:
    """The state of one named constraint at the solution.

    A constraint may have several *entries*, each one scalar limit, such as the gap between a pair
    of groups. The numbers here describe the worst entry.

    Attributes:
        estimate: The excess over the limit, or for an equality the distance from it. This is the
            mean over the steps that make up the solution, or else the value that `finish`, `verify`
            or `make_feasible` measured.
        holds: Whether the verdict is "verified" or "estimated".
        share: The share of the steps that went to this constraint, with late steps counting most.
        value: The excess on the latest batch; NaN if that batch had no rows for it.
        entry: The label of the worst entry, such as "group 1 minus group 0".
        verdict: "verified" if the constraint was measured on the solution and holds; "estimated" if
            the training batches show that it holds; "violated"; or "unknown" if there is too little
            evidence.
        quantity: The constrained quantity in your units, such as a recall of 0.812.
        limit: The limit, in the same units. For a plain tensor it is 0.
        multiplier: The Lagrange multiplier; NaN under a rule that keeps none.
        relation: "at most", "at least" or "equal to".
        groups: Each group's rate or mean, by label.
        slack: The excess that still counts as met, for an estimate or for an equality.
        advice: If the constraint does not hold, the reason and what to do next.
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
    """The state of a training run, or of a model that was measured. Print it for a table.

    Attributes:
        steps: The number of steps taken.
        skipped: The number of steps skipped because of a non-finite value or gradient.
        objective: In the report of a repair with `objective=`, the loss after the repair.
            Otherwise, the objective on the latest batch that evaluated it.
        objective_share: The share of the steps that went to the objective, with late steps counting
            most.
        tolerance: The tolerance η at the latest step, by which every limit is widened.
        constraints: A `ConstraintReport` for each name.
        objective_before_repair: The loss before a repair with `objective=`; otherwise NaN.
        switch: The name of the switch rule that ran, such as "soft". It is "auto" until that
            default has seen a constraint, and empty for a model that was only measured.
    """

    steps: int
    skipped: int
    objective: float
    objective_share: float
    tolerance: float
    constraints: dict[str, ConstraintReport]
    objective_before_repair: float = math.nan
    switch: str = ""
    _smoothed_objective: float = field(default=math.nan, repr=False, compare=False)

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
            numbers = {key: getattr(item, key) for key in _LOGGED}
            numbers |= {
                "threshold": self.tolerance,
                "threshold_with_slack": self.tolerance + item.slack,
            }
            if len(item.groups) <= MOST_GROUPS_SHOWN:
                numbers |= {f"groups/{label}": mean for label, mean in item.groups.items()}
            tags |= {f"constraints/{name}/{key}": value for key, value in numbers.items()}
            tags[f"share/constraints/{name}"] = item.share if self.steps else math.nan
        tags["all_constraints_hold"] = self.holds
        return {tag: float(value) for tag, value in tags.items() if math.isfinite(value)}

    def __str__(self) -> str:
        # The steps of "soft" are blends, so a share of the steps would mislead.
        rows, notes, takes_turns = [], [], self.switch != "soft"
        for name, item in self.constraints.items():
            multiplier = "" if math.isnan(item.multiplier) else f"multiplier {item.multiplier:.3g}"
            share = f"{item.share:.1%} of steps" if self.steps and takes_turns else ""
            rows.append((f"{name} {item}", multiplier, share, _describe_entry(item.entry)))
            if item.groups:
                notes.append(f"{name} by group: {describe_groups(item.groups)}")
            if item.advice:
                notes.append(f"{name}: {item.advice}.")
        if not math.isnan(before := self.objective_before_repair):
            notes.append(f"loss {before:.4g} before the repair, and {self.objective:.4g} after")
        skipped = f" ({self.skipped} more skipped)" if self.skipped else ""
        share = f", {self.objective_share:.1%} on the objective" if takes_turns else ""
        eta = f"; limits are widened by {self.tolerance:.4g}" if self.tolerance else ""
        rule = f' under the "{self.switch}" rule' if self.switch else ""
        head = f"{self.steps} steps{skipped}{rule}{share}{eta}"
        head = head if self.steps or self.skipped or not rows else ""
        return "\n".join(filter(None, [head, table(rows), *notes]))


def _describe_entry(entry: str) -> str:
    if " minus group " in entry:
        return f"largest gap: {entry}"
    return f"worst: {entry}" if entry else ""


def describe_groups(groups: dict[str, float]) -> str:
    """The groups' means on one line. Of many groups, only the extremes are named."""
    items = [item for item in groups.items() if not math.isnan(item[1])]
    if len(items) <= MOST_GROUPS_SHOWN:
        return "; ".join(f"{label}: {mean:.4g}" for label, mean in items)
    (low, lowest), *_, (high, highest) = sorted(items, key=lambda item: item[1])
    return f"{len(items)} groups, from {low}: {lowest:.4g} to {high}: {highest:.4g}"
