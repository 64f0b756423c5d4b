"""Warnings about a repair that succeeded, but whose model may not be what the user wants."""

import copy
import inspect
import warnings
from functools import partial

import numpy as np

from torchcsa._common import Array
from torchcsa.constraints._means import MeanConstraint
from torchcsa.repair.gradients import gradients_of
from torchcsa.repair.held_out import GRADIENT_SHARE
from torchcsa.repair.margins import listed, wide_margins
from torchcsa.repair.measurement import Measurement
from torchcsa.repair.point import Point, added, inner_product, norm
from torchcsa.repair.rates import boundary_surrogates
from torchcsa.repair.reading import Reading

# A rate's violation is large above this. That of another mean is large if it exceeds the size of
# the limit, and also this fraction of the standard deviation over the rows.
LARGE_RATE_VIOLATION, LARGE_EFFECT_SIZE = 0.15, 0.25


class Advice:
    """Examines the infeasible model of `data`'s latest measurement, and warns after its repair."""

    def __init__(self, data: Measurement, point: Point) -> None:
        values = data.latest.values
        self.large_violations = {
            name: float(values[name].max())
            for name, constraint in _means(data.latest).items()
            if _is_far_from_met(constraint, values[name])
        }
        self.overfitted = _overfitted(data, point) if point.params else []
        self.small_groups = _small_groups(data.latest)

    def give(self, lowers_the_loss: bool, is_costly: bool) -> None:
        """Call this when the repair has succeeded. `is_costly` says that the loss rose much."""
        if is_costly and self.small_groups:
            _warn(
                "The repair raised the loss a great deal, and had to keep a wide margin on few "
                f"rows: {'; '.join(self.small_groups)}. Hold out more rows, or merge small groups."
            )
        for name in self.overfitted:
            _warn(
                f"The repair met constraint {name!r} mostly by fitting the rows that evaluate "
                "gave, so the result will not carry over to other rows. Check it on unused rows. "
                "Repair on more rows, or pass confidence=0.95 with rows that were not trained on."
            )
        if self.large_violations and not lowers_the_loss:
            amounts = (f"{name!r} by {size:.2g}" for name, size in self.large_violations.items())
            _warn(
                f"The repair was large: it moved constraint {' and '.join(amounts)}, which may "
                "have raised the loss a great deal. Pass the training loss as objective=, and the "
                "repair will keep it low. Without confidence, evaluate may give "
                "(loss, constraints) instead."
            )


def _small_groups(reading: Reading) -> list[str]:
    """For each constraint with unmet entries whose margins are wide, a clause that lists those."""
    clauses = []
    for name, item in _means(reading).items() if reading.margin.confidence else ():
        is_small = wide_margins(item, reading.margins(name)) & (reading.sides[name] > 0)
        if is_small.any():
            clauses.append(f"constraint {name!r}, {listed(item, np.flatnonzero(is_small))}")
    return clauses


def _is_far_from_met(constraint: MeanConstraint, values: Array) -> bool:
    if constraint.is_rate:
        return bool(values.max() > LARGE_RATE_VIOLATION)
    deviations = constraint.standard_errors() * np.sqrt(constraint.rows)
    large = np.maximum(np.abs(constraint.terms.offset), LARGE_EFFECT_SIZE * deviations)
    return bool(((values > large) & (large > 0)).any())


def _warn(message: str) -> None:
    """Attribute the warning to the user's call, whichever entry point led here."""
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in ("torch", "torchcsa"):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, stacklevel=level)


# A repair overfits if it loses more than this fraction of its improvement on new rows, and that
# loss is more than this many standard errors of the constraint.
LARGEST_LOST_FRACTION, STANDARD_ERRORS = 0.5, 2.0
# To bound the cost, only this many constraints are examined, those most clearly violated.
MOST_EXAMINED = 4


def _overfitted(data: Measurement, point: Point) -> list[str]:
    """The names of the constraints that a repair from the latest measurement would overfit.

    A repair moves against a constraint's gradient g, which is a mean over rows and so has a
    sampling error e. To first order, the fraction ‖e‖² / ‖g‖² of the improvement on these rows does
    not appear on new rows. The gradients of two disjoint subsets of the rows estimate ‖e‖².

    A violation within its sampling error is not examined. Each other constraint costs one pass.
    """
    if data.margin.confidence is not None:
        # The repair already takes its gradients from some rows and is judged on the others.
        return []
    names, reading = [], data.latest
    subsets = Reading(reading.batches, reading.margin, holds_out_rows=True)
    for standard_errors, name, entry in _clear_violations(reading)[:MOST_EXAMINED]:
        weights = np.zeros(len(data.values))
        reading.by_name(weights)[name][entry] = 1.0
        surrogates = boundary_surrogates(reading, data.values, 1.0)
        term = partial(subsets.weighted_sum, weights=weights, surrogates=surrogates)
        halves = [partial(term, half=half) for half in (0, 1)]
        first, second = gradients_of(halves, copy.copy(data).measure, point, data.group)
        # Without an overlap, each row has parameters of its own, as gates do.
        if overlap := inner_product(first, second):
            # The two halves sum to a mean over `GRADIENT_SHARE` of the rows, and their difference
            # has the same variance as that sum.
            noise = GRADIENT_SHARE * norm(added(first, second, -1.0)) ** 2
            lost = noise / (noise + max(4 * overlap, 0.0))
            if lost > LARGEST_LOST_FRACTION and lost * standard_errors > STANDARD_ERRORS:
                names.append(name)
        del first, second
    return names


def _means(reading: Reading) -> dict[str, MeanConstraint]:
    """The inequalities that are means over several rows."""
    return {
        name: item
        for name, item in reading.pooled.items()
        if isinstance(item, MeanConstraint) and item._knows_its_rows and not item.equality
    }


def _clear_violations(reading: Reading) -> list[tuple[float, str, int]]:
    """The violation in standard errors, the name and the worst entry; the largest comes first."""
    found = []
    for name, constraint in _means(reading).items():
        entry = int(reading.values[name].argmax())
        violation, error = reading.values[name][entry], constraint.standard_errors()[entry]
        if 0 < STANDARD_ERRORS * error < violation < np.inf:
            found.append((float(violation / error), name, entry))
    return sorted(found, reverse=True)
