"""Steps that must not be taken: one that is not finite, and those of a run that is blowing up."""

import math
import warnings

import numpy as np

from torchcsa._state import Stateful
from torchcsa.estimators.pooling import Totals

# The measurements of this many first steps give a run its size, which counts as at least 1.
FIRST_STEPS = 3
# Against that size: where a run is suspect, and where a further rise ends it.
SUSPECT, RUINED = 1e3, 1e10


class Growth(Stateful):
    """One bad batch is no blow-up. That takes rises in a row, from a size that was suspect."""

    SCHEMA = {"steps": int, "rises": int, "start": float, "latest": float}

    def __init__(self) -> None:
        self.steps = self.rises = 0
        self.start, self.latest = 1.0, 0.0

    def observe(self, totals: Totals, step: int) -> None:
        size = math.sqrt(totals.square) if totals.finite else math.inf
        if (
            self.rises
            and self.latest > SUSPECT * self.start
            and size > max(RUINED * self.start, self.latest)
            # A gradient alone may be long because its multiplier is large.
            and _largest(totals)[1] > SUSPECT * self.start
        ):
            what, reached = _largest(totals)
            raise RuntimeError(
                f"Training is blowing up: by step {step}, {what} has reached {reached:.3g}, and "
                "it keeps growing. The steps are too long for this problem, or the objective is "
                "unbounded away from the constraints. Start again with a lower learning rate, "
                "with clip_grad_norm_, or with a domain that bounds the weights."
            )
        if totals.finite:
            self.steps += 1
            if self.steps == 1 or (self.steps <= FIRST_STEPS and size < SUSPECT * self.start):
                self.start = max(self.start, size)
            self.rises, self.latest = (self.rises + 1) * (size > self.latest), size


def warn_of_a_skip(totals: Totals) -> None:
    names = [f"constraint {n!r}" for n, size in _sizes(totals).items() if not math.isfinite(size)]
    warnings.warn(
        f"Skipped a step because {' and '.join(names) or 'the loss or a gradient'} was not "
        "finite. Later skips are only counted, in opt.report(). If a batch lacked a group, "
        "the functions in torchcsa.constraints handle that without skipping.",
        RuntimeWarning,
        stacklevel=2,
    )


def _sizes(totals: Totals) -> dict[str, float]:
    sizes = {}
    for name, (own, _) in totals.by_name.items():
        values = np.concatenate([part[1] for part in own]) if isinstance(own, list) else own
        sizes[name] = float(np.abs(values).max(initial=0.0))
    return sizes


def _largest(totals: Totals) -> tuple[str, float]:
    sizes = {f"constraint {name!r}": size for name, size in _sizes(totals).items()}
    sizes["the objective"] = abs(totals.objective or 0.0)
    sizes = {what: size if math.isfinite(size) else math.inf for what, size in sizes.items()}
    return max(sizes.items(), key=lambda item: item[1])
