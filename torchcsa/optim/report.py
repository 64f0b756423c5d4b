"""What a run tells its user."""

from dataclasses import dataclass

from torchcsa._common import table


@dataclass(frozen=True)
class ConstraintReport:
    """One named constraint. A constraint with several entries is shown by its worst.

    Attributes:
        estimate: Its mean over the run, with late steps counting most; after `make_feasible`,
            the value measured there.
        holds: Whether the estimate is within sampling noise of the tolerance, or below it.
        share: Its share of the steps, with late steps counting most.
        value: Its value on the latest batch; NaN if that batch held no evidence.
        entry: Which entry is the worst.
    """

    estimate: float
    holds: bool
    share: float
    value: float
    entry: str


@dataclass(frozen=True)
class Report:
    """The state of a run. Print it for a table.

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
        rows = [("constraint", "estimate", "holds", "share of steps", "")]
        for name, item in self.constraints.items():
            verdict = "yes" if item.holds else "NO"
            worst = f"worst: {item.entry}" if item.entry else ""
            rows.append((name, f"{item.estimate:+.4g}", verdict, f"{item.share:.1%}", worst))
        skipped = f" ({self.skipped} more skipped)" if self.skipped else ""
        return (
            f"{self.steps} steps{skipped}, {self.objective_share:.1%} on the objective; "
            f"a constraint holds at or below {self.tolerance:.4g}\n{table(rows)}"
        )
