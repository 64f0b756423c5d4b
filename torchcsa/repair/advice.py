"""Warnings about a repair that succeeded, but whose model may not be what the user wants."""

import copy
import inspect
import warnings

import numpy as np

from torchcsa._common import Array
from torchcsa.constraints._forms import Pairs
from torchcsa.constraints._means import MeanConstraint
from torchcsa.repair.measurement import GRADIENT_SHARE, Measurement
from torchcsa.repair.point import Point, Vector, sketch

# A rate's violation is large above this. That of another mean is large if it exceeds the size of
# the limit, and also this fraction of the standard deviation over the rows.
LARGE_RATE_VIOLATION, LARGE_EFFECT_SIZE = 0.15, 0.25


class Advice:
    """Examines the infeasible model of `data`'s latest measurement, and warns after its repair."""

    def __init__(self, data: Measurement, point: Point) -> None:
        self.data, self.minority_shares = data, _minority_shares(data)
        self.large_violations = {
            name: float(data.values[name].max())
            for name, constraint in _means(data).items()
            if _is_far_from_met(constraint, data.values[name])
        }
        self.overfitted = _overfitted(data, point) if point.params else []

    def give(self, lowers_the_loss: bool) -> None:
        """Call this when the latest measurement is that of the repaired model."""
        for name, share in _minority_shares(self.data).items():
            if share < self.minority_shares[name] / 10:
                _warn(
                    f"The repair met constraint {name!r} by giving nearly every row the same "
                    "answer. Loosen the limit, give a margin more rows, or add a recall floor."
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
                "have raised the loss a great deal. Let evaluate give (loss, constraints), or with "
                "confidence pass objective=, and the repair will keep that loss low."
            )


def _minority_shares(data: Measurement) -> dict[str, float]:
    """For each comparison of groups' rates, the share of the rows that get the rarer decision."""
    shares = {}
    for name, item in data.pooled.items():
        if isinstance(item, MeanConstraint) and item.is_rate and isinstance(item.form, Pairs):
            positive_rates = item.samples.mean(0)
            shares[name] = float(positive_rates.minimum(1 - positive_rates).max())
    return shares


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

    A violation within its sampling error costs no pass over the data. The others cost one pass,
    and three more for each constraint.
    """
    if data.margin.confidence is not None:
        # The repair already takes its gradients from some rows and is judged on the others.
        return []
    violations = _clear_violations(data)[:MOST_EXAMINED]
    if not violations:
        return []
    names, subsets = [], copy.copy(data)
    subsets.holds_out_rows = True
    subsets.measure()
    for standard_errors, name, entry in violations:
        weights = np.zeros(sum(map(len, data.sides.values())))
        data.by_name(weights)[name][entry] = 1.0
        halves = [_gradient(subsets, point, weights, half) for half in (0, 1)]
        if not any((a * b).any() for a, b in zip(*halves, strict=True)):
            # Each row has parameters of its own, as gates do, so there are no other rows.
            continue
        first, second = map(sketch, halves)
        del halves
        whole = sketch(_gradient(data, point, weights, None))
        # The two halves sum to a mean over `GRADIENT_SHARE` of the rows, and their difference
        # has the same variance as that sum.
        noise = GRADIENT_SHARE * np.square(first - second).sum()
        lost = min(noise / np.square(whole).sum(), 1.0) if whole.any() else 0.0
        if lost > LARGEST_LOST_FRACTION and lost * standard_errors > STANDARD_ERRORS:
            names.append(name)
    return names


def _means(data: Measurement) -> dict[str, MeanConstraint]:
    """The inequalities that are means over several rows."""
    return {
        name: item
        for name, item in data.pooled.items()
        if isinstance(item, MeanConstraint) and item._knows_its_rows and not item.equality
    }


def _clear_violations(data: Measurement) -> list[tuple[float, str, int]]:
    """The violation in standard errors, the name and the worst entry; the largest comes first."""
    found = []
    for name, constraint in _means(data).items():
        entry = int(data.values[name].argmax())
        violation, error = data.values[name][entry], constraint.standard_errors()[entry]
        if 0 < STANDARD_ERRORS * error < violation < np.inf:
            found.append((float(violation / error), name, entry))
    return sorted(found, reverse=True)


def _gradient(data: Measurement, point: Point, weights: Array, half: int | None) -> Vector:
    data.backward(weights, half)
    return point.take_gradient(data.group)
