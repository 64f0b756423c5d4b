"""Estimates how much of a repair will only fit the rows that it is given.

A repair moves against a constraint's gradient g, which is a mean over rows and so has a sampling
error e. To first order, the fraction ‖e‖² / ‖g‖² of the improvement on these rows does not appear
on new rows. The gradients of two disjoint subsets of the rows give an estimate of ‖e‖².
"""

import copy

import numpy as np
from torch import Tensor

from torchcsa._common import Array
from torchcsa._distributed import gather
from torchcsa.constraints._means import MeanConstraint
from torchcsa.feasibility.measurement import GRADIENT_SHARE, Measurement
from torchcsa.feasibility.point import Point, sketch

# A repair overfits if it loses more than this fraction of its improvement on new rows, and that
# loss is more than this many standard errors of the constraint.
LARGEST_LOST_FRACTION, STANDARD_ERRORS = 0.5, 2.0
# To bound the cost, only this many constraints are examined, those most clearly violated.
MOST_EXAMINED = 4


def overfitted_constraints(data: Measurement, point: Point, params: list[Tensor]) -> list[str]:
    """The names of the constraints that a repair from the latest measurement would overfit.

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
        whole = _gradient(data, point, params, weights, None)
        first, second = (_gradient(subsets, point, params, weights, half) for half in (0, 1))
        # The two halves sum to a mean over `GRADIENT_SHARE` of the rows, and their difference
        # has the same variance as that sum.
        noise = GRADIENT_SHARE * np.square(first - second).sum()
        lost = min(noise / np.square(whole).sum(), 1.0) if whole.any() else 0.0
        if lost > LARGEST_LOST_FRACTION and lost * standard_errors > STANDARD_ERRORS:
            names.append(name)
    return names


def sampled_means(data: Measurement) -> dict[str, MeanConstraint]:
    """The inequalities that are means over rows of data, and not over parameters such as gates."""
    input_rows = sum(gather(data.usage.rows, data.group))
    return {
        name: item
        for name, item in data.pooled.items()
        if isinstance(item, MeanConstraint) and not item.equality and len(data.values[name])
        if item.is_rate or item.rows == input_rows
    }


def _clear_violations(data: Measurement) -> list[tuple[float, str, int]]:
    """The violation in standard errors, the name and the worst entry; the largest comes first."""
    found = []
    for name, constraint in sampled_means(data).items():
        entry = int(data.values[name].argmax())
        violation, error = data.values[name][entry], constraint.standard_errors()[entry]
        if 0 < STANDARD_ERRORS * error < violation < np.inf:
            found.append((float(violation / error), name, entry))
    return sorted(found, reverse=True)


def _gradient(
    data: Measurement, point: Point, params: list[Tensor], weights: Array, half: int | None
) -> Array:
    for param in params:
        param.grad = None
    data.backward(weights, half)
    return sketch(point.take_gradient(data.group))
