"""Steps that must not be taken: one that is not finite, and those of a run that is diverging."""

import math
import warnings

import numpy as np

from torchcsa._state import Stateful
from torchcsa.control.strategy import StepRecord

# The run's initial size is the largest of this many first steps, and at least 1.
FIRST_STEPS = 3
# In initial sizes: where a run becomes suspect, and where a further rise ends the run.
SUSPECT, FATAL = 1e3, 1e10
# This many steps in a row that are not finite end the run. GradScaler's own start takes under 20.
MOST_SKIPS = 50


class GrowthCheck(Stateful):
    """Raises when the *size* of the steps, the norm of all their measured numbers, diverges.

    One bad batch is no divergence. That takes rises in a row, from a size that was suspect already,
    or `MOST_SKIPS` steps in a row that are not finite.

    Attributes:
        steps: The number of finite steps so far.
        rises: The number of steps in a row, up to the latest, on which the size rose.
        skips: The number of steps in a row, up to the latest, that were not finite.
        start, latest: The initial size, and the latest.
    """

    SCHEMA = {"steps": int, "rises": int, "skips": int, "start": float, "latest": float}
    steps, rises, skips, start, latest = 0, 0, 0, 1.0, 0.0

    def check(self, record: StepRecord, step: int) -> None:
        size = math.sqrt(record.square_sum) if math.isfinite(record.square_sum) else math.inf
        was_suspect = self.rises and self.latest > SUSPECT * self.start
        if was_suspect and size > max(FATAL * self.start, self.latest):
            what, reached = _largest_value(record)
            # A gradient alone may be long merely because its multiplier is large.
            if reached > SUSPECT * self.start:
                raise RuntimeError(
                    f"Training is blowing up: by step {step}, {what} has reached {reached:.3g}, "
                    "and it keeps growing. The steps are too long for this problem, or the "
                    "objective is unbounded away from the constraints. Start again with a lower "
                    "learning rate, with clip_grad_norm_, or with a domain that bounds the weights."
                )
        self.skips = 0 if size < math.inf else self.skips + 1
        if self.skips >= MOST_SKIPS:
            raise _no_finite_steps(_what_is_not_finite(record))
        if size < math.inf:
            self.steps += 1
            if self.steps == 1 or (self.steps <= FIRST_STEPS and size < SUSPECT * self.start):
                self.start = max(self.start, size)
            self.rises, self.latest = (self.rises + 1) * (size > self.latest), size


def warn_of_a_skip(record: StepRecord) -> None:
    warnings.warn(
        f"Skipped a step because {_what_is_not_finite(record)} was not finite. Later skips are "
        f"counted in opt.report(), and {MOST_SKIPS} in a row are an error. If a batch lacked a "
        "group, the functions in torchcsa.constraints handle that without skipping.",
        RuntimeWarning,
        stacklevel=2,
    )


def check_loss_scale(records: list[StepRecord]) -> None:
    """Raise once `GradScaler` has skipped `MOST_SKIPS` steps in a row.

    The scaler skips a step by not calling `step`, and then halves the loss scale. `records` are
    the batches since the last `step`.
    """
    if len(records) >= MOST_SKIPS and not records[0].is_live:
        scales = [scale for record in records for scale in record.scales]
        if scales and scales[0] >= 2.0**MOST_SKIPS * scales[-1]:
            records.clear()
            raise _no_finite_steps("a gradient")


def _no_finite_steps(what: str) -> RuntimeError:
    return RuntimeError(
        f"The last {MOST_SKIPS} steps were all skipped, because {what} was not finite. Look for "
        "NaN or infinity in the data and in the weights, and for a mean over no rows. "
        "torch.autograd.detect_anomaly() finds the operation behind a gradient of NaN."
    )


def _what_is_not_finite(record: StepRecord) -> str:
    names = [what for what, size in _constraint_sizes(record).items() if size == math.inf]
    return " and ".join(names) or "the loss or a gradient"


def _constraint_sizes(record: StepRecord) -> dict[str, float]:
    """Each constraint's largest measured magnitude, with infinity in place of NaN."""
    sizes = {}
    for name, (own, _) in record.totals.items():
        values = np.concatenate([part[1] for part in own]) if isinstance(own, list) else own
        size = float(np.abs(values).max(initial=0.0))
        sizes[f"constraint {name!r}"] = size if math.isfinite(size) else math.inf
    return sizes


def _largest_value(record: StepRecord) -> tuple[str, float]:
    loss = abs(record.objective or 0.0)
    sizes = _constraint_sizes(record) | {"the objective": loss if math.isfinite(loss) else math.inf}
    return max(sizes.items(), key=lambda item: item[1])
