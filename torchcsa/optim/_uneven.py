"""Steps whose micro-batches or ranks differ in the constraints that they hold, or in their size."""

from typing import Any

from torchcsa._distributed import gather
from torchcsa._state import Stateful
from torchcsa.control.estimators import Estimators
from torchcsa.control.strategy import Plan, StepRecord

# The weight of one step in the moving average of the rows in a batch.
ROWS_RATE = 0.1


class Presence(Stateful):
    """Keeps the batches of a step on one plan when they do not all hold the same constraints.

    A step's *plan* is its coefficients for the objective and the constraints. The plan depends on
    which constraints the step measures, and one batch cannot know what the others hold. As long as
    all the batches of a step have had the same constraints, each batch plans for its own. Once they
    have differed, every batch plans for the constraints that earlier steps predict.

    Attributes:
        is_uneven: Whether the batches of a step have ever differed in their names.
        step: The number of the latest step.
        seen: For each name: the last step that had it, the interval before that step, and the
            fraction of that step's batches that had it.
    """

    SCHEMA = {"is_uneven": bool, "step": int, "seen": dict}

    def __init__(self) -> None:
        self.is_uneven, self.step = False, 0
        self.seen: dict[str, Any] = {}

    def expected_names(self) -> list[str]:
        """The constraints that are due next, but for those absent for three usual intervals."""
        coming = self.step + 1
        return [
            name for name, (last, gap, _) in self.seen.items() if 1 <= (coming - last) / gap < 3
        ]

    def coverage(self, name: str) -> float:
        """The expected fraction of a step's batches that hold `name`."""
        return self.seen[name][2]

    def observe(self, record: StepRecord, step: int) -> None:
        """Update the predictions from step number `step`."""
        is_even = all(count == record.batches for _, count in record.totals.values())
        plans_agreed = is_even or self.is_uneven
        if not (plans_agreed and record.plan.weights.keys() <= record.totals.keys()):
            # The gradient is not what the plan says, so it is counted as a plain objective step's.
            record.needs_update |= record.plan.is_probe
            record.plan = Plan()
        self.is_uneven, self.step = self.is_uneven or not is_even, step
        for name, (_, count) in record.totals.items():
            gap = step - self.seen[name][0] if name in self.seen else 1
            self.seen[name] = [step, gap, count / record.batches]


class BatchSizes(Stateful):
    """Gives every row of a step the same weight in the gradient, however the step is split.

    A constraint's term is a mean over its own batch. If the loop scales all the batches alike, as
    `loss / n` and DDP do, a row of a small batch would count for more than a row of a large one. So
    each term is then multiplied by its batch size over the mean batch size. A loop that scales its
    batches unequally is taken to weight them by their size already. The first step whose batches
    differ in size shows which of the two the loop does.

    Attributes:
        loop_scales_alike: What that step showed; None until then.
        usual_rows: For each name, the moving average of the number of rows in one batch.
    """

    SCHEMA = {"loop_scales_alike": bool | None, "usual_rows": dict}

    def __init__(self) -> None:
        self.loop_scales_alike: bool | None = None
        self.usual_rows: dict[str, float] = {}

    def factor(self, name: str, constraint: Any) -> float:
        """The factor on one batch's term for this constraint."""
        usual = self.usual_rows.get(name)
        return constraint.rows / usual if usual else 1.0

    def observe(self, record: StepRecord, estimators: Estimators) -> None:
        for name, (totals, batches) in record.totals.items():
            if (rows := estimators[name].rows_in(totals)) is not None:
                usual = self.usual_rows.get(name) or rows / batches
                self.usual_rows[name] = usual + ROWS_RATE * (rows / batches - usual)
        total, squares = record.row_sums
        sizes_differ = squares * record.batches > total * total
        if sizes_differ and self.loop_scales_alike is None:
            # This reads the device, on one or two steps of a whole run.
            scales = gather([float(scale) for scale in record.scales], record.group)
            if len(scales) == record.batches:
                self.loop_scales_alike = max(scales) - min(scales) <= 1e-4 * abs(max(scales))
