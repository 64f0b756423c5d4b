"""`Report` and `ConstraintReport`: the state of the constraints, as users read and print it."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field

from torchcsa._common import table
from torchcsa.constraints._forms import limit_in_words

# With more groups than this, only the lowest and the highest are printed, and none is logged.
MOST_GROUPS_SHOWN = 12
REPAIR = "train longer, loosen the limit, or repair it with opt.finish"
_LOGGED = ("value", "estimate", "quantity", "limit", "multiplier")


@dataclass(frozen=True)
class ConstraintReport:
    """The state of one named constraint at the solution.

    The numbers describe the constraint's worst entry. In `opt.report()` they are *running values*:
    means over the recent training batches. In any other report they are measured.

    Attributes:
        estimate: The excess over the limit, or for an equality the distance from it.
        holds: Whether the verdict is "verified".
        share: The share of the steps that went to this constraint, with late steps counting most.
        value: The excess on the latest batch; NaN if that batch had no rows for it.
        entry: The label of the worst entry, such as "group 1 minus group 0".
        verdict: "verified" if a measurement found that the limit holds, "violated" if the value is
            over the limit, and otherwise "unknown". Training never gives "verified".
        quantity: The constrained quantity in your units, such as a recall of 0.812.
        limit: The limit, in the same units. For a plain tensor it is 0.
        multiplier: The Lagrange multiplier; NaN under a rule that keeps none.
        relation: "at most", "at least" or "equal to".
        groups: Each group's rate or mean, by label.
        slack: In a measurement, the tolerance of an equality. For a running value, the excess that
            does not yet count as a violation.
        advice: If the constraint does not hold, the reason and what to do next.
        band: The lower and the upper limit of a two-sided limit, of which `limit` is the nearer.
        margin: How far inside its limit the quantity has to be, for the `confidence` or the
            `margin` that was asked for. `quantity` ± `margin` is the confidence bound.
        standard_error: The measured quantity's sampling error, if the rows are independent. It is
            NaN for a running value, and for a constraint that does not know its rows.
        rows, group_rows: The number of measured rows that count: in all, and by each group's label.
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
    band: tuple[float, float] | None = None
    margin: float = 0.0
    standard_error: float = math.nan
    rows: int = 0
    group_rows: dict[str, int] = field(default_factory=dict, hash=False)
    # The number of the worst entry, or its row number for an indexed constraint.
    _place: int = field(default=0, repr=False, compare=False)

    def __str__(self) -> str:
        within = f" within {self.slack:.2g}" if self.relation == "equal to" and self.slack else ""
        limit = limit_in_words(self.relation, self.limit, self.band)
        return f"{self.quantity:.4g}, {limit}{within}, {self.verdict}"


@dataclass(frozen=True)
class Report:
    """The state of a training run, or of a model that was measured. Print it for a table.

    Attributes:
        steps: The number of steps taken.
        skipped: The number of steps skipped because of a non-finite value or gradient.
        objective: The measured loss, after any repair, if `evaluate` or `objective=` gave one.
            Otherwise, the objective on the latest training batch that evaluated it.
        objective_share: The share of the steps that went to the objective, with late steps counting
            most.
        tolerance: The tolerance η at the latest step, by which every limit is widened.
        constraints: A `ConstraintReport` for each name.
        objective_before_repair: The measured loss before a repair; NaN without one.
        switch: The name of the switch rule that ran, such as "soft". It is "auto" until that
            default has seen a constraint, and empty for a model that was only measured.
        rows: The number of rows that were measured; 0 if unknown, and for running values.
        confidence: The probability with which the verdicts hold on new rows; None if they cover
            only the measured rows.
    """

    steps: int
    skipped: int
    objective: float
    objective_share: float
    tolerance: float
    constraints: dict[str, ConstraintReport]
    objective_before_repair: float = math.nan
    switch: str = ""
    rows: int = 0
    confidence: float | None = None
    _is_measured: bool = field(default=False, repr=False, compare=False)
    _unseen_rows: float = field(default=math.inf, repr=False, compare=False)
    _smoothed_objective: float = field(default=math.nan, repr=False, compare=False)

    @property
    def holds(self) -> bool:
        """Whether there are constraints, and every one's verdict is "verified"."""
        return bool(self.constraints) and all(item.holds for item in self.constraints.values())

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
            numbers["threshold"] = self.tolerance
            if self.confidence is not None:
                sign = -1 if item.relation == "at least" else 1
                numbers["bound"] = item.quantity + sign * item.margin
            if len(item.groups) <= MOST_GROUPS_SHOWN:
                numbers |= {f"groups/{label}": mean for label, mean in item.groups.items()}
            tags |= {f"constraints/{name}/{key}": value for key, value in numbers.items()}
            tags[f"share/constraints/{name}"] = item.share if self.steps else math.nan
        return {tag: float(value) for tag, value in tags.items() if math.isfinite(value)}

    def __str__(self) -> str:
        # The steps of "soft" are blends, so a share of the steps would mislead.
        rows, notes, takes_turns = [], [], self.switch != "soft"
        advised: dict[str, list[str]] = {}
        for name, item in self.constraints.items():
            multiplier = "" if math.isnan(item.multiplier) else f"multiplier {item.multiplier:.3g}"
            share = f"{item.share:.1%} of steps" if self.steps and takes_turns else ""
            facts = _precision(item), f"{item.rows:,} rows" * bool(item.rows), multiplier, share
            rows.append((f"{name} {item}", *facts, _describe_entry(item.entry)))
            if item.groups:
                notes.append(f"{name} by group: {describe_groups(item.groups, item.group_rows)}")
            if item.advice:
                advised.setdefault(item.advice, []).append(name)
        notes += [f"{', '.join(names)}: {advice}." for advice, names in advised.items()]
        if not math.isnan(before := self.objective_before_repair):
            notes.append(f"loss {before:.4g} before the repair, and {self.objective:.4g} after")
        skipped = f" ({self.skipped} more skipped)" if self.skipped else ""
        share = f", {self.objective_share:.1%} on the objective" if takes_turns else ""
        eta = f"; limits are widened by {self.tolerance:.4g}" if self.tolerance else ""
        rule = f' under the "{self.switch}" rule' if self.switch else ""
        head = f"{self.steps} steps{skipped}{rule}{share}{eta}"
        head = head if self.steps or self.skipped or not rows else ""
        return "\n".join(filter(None, [head, table(rows), *notes, self._scope()]))

    def _scope(self) -> str:
        """The sentence that says which rows the verdicts are about."""
        rows = f"these {self.rows:,} rows" if self.rows else "the rows of evaluate"
        if self.confidence is not None and not any(c.holds for c in self.constraints.values()):
            return f"No limit is verified at {100 * self.confidence:g}% confidence on {rows}."
        if self.confidence is not None:
            unseen = self._unseen_rows
            where = "in the population" if unseen == math.inf else f"on {unseen:,} new rows"
            return (
                f"With {100 * self.confidence:g}% confidence, the verified limits all hold "
                f"{where}, if {rows} are a random sample that the model was not trained on."
            )
        if not self._is_measured:
            return ""
        expect = (
            " On new rows, expect a difference of about the standard error, or much more if the "
            "model was trained or repaired on these."
        )
        has_errors = any(item.standard_error > 0 for item in self.constraints.values())
        return f"The verdicts cover {rows} only.{expect * has_errors}"


def _precision(item: ConstraintReport) -> str:
    if item.margin:
        return f"margin {item.margin:.2g}"
    return f"standard error {item.standard_error:.2g}" if item.standard_error > 0 else ""


def describe_violations(report: Report, names: Iterable[str]) -> str:
    """Clauses for messages, such as "constraint 'recall' is 0.7, at least 0.8, violated"."""
    items = {name: report.constraints[name] for name in names}
    entries = {name: f" ({item.entry})" if item.entry else "" for name, item in items.items()}
    return "; ".join(f"constraint {name!r}{entries[name]} is {items[name]}" for name in items)


def _describe_entry(entry: str) -> str:
    if " minus group " in entry:
        return f"largest gap: {entry}"
    return f"worst: {entry}" if entry else ""


def describe_groups(groups: dict[str, float], rows: dict[str, int]) -> str:
    """The groups' means and any counts on one line. Of many groups, only the extremes are named."""

    def described(label: str) -> str:
        return f"{label}: {groups[label]:.4g}" + (f" ({rows[label]:,} rows)" if rows else "")

    labels = [label for label, mean in groups.items() if not math.isnan(mean)]
    if len(labels) <= MOST_GROUPS_SHOWN:
        return "; ".join(map(described, labels))
    lowest, *_, highest = sorted(labels, key=groups.__getitem__)
    fewest = f"; the smallest has {min(rows.values()):,} rows" if rows else ""
    return f"{len(labels)} groups, from {described(lowest)} to {described(highest)}{fewest}"
