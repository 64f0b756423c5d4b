"""What a repair learns from the scores behind a rate.

A rate is a step function of the weights, so its own value gives no gradient and interpolates badly.
Each row's score is smooth, and the row changes the rate when that score crosses 0.
"""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchcsa._common import Array, to_host
from torchcsa.constraints._means import MeanConstraint
from torchcsa.constraints._surrogates import Surrogate, wide_step
from torchcsa.repair.evaluation import Named
from torchcsa.repair.reading import Reading

# A surrogate's sigmoid has this argument at the last of the rows that it is meant to move.
STEEPNESS = 1.5


def boundary_surrogates(reading: Reading, values: Array, narrowing: float) -> dict[str, Surrogate]:
    """For each rate, a sigmoid that is just wide enough to cover the rows that have to change.

    The sigmoid's gradient is a kernel estimate of the true rate's, so it also predicts the length
    of the step, whatever the scale of the scores.

    Args:
        values: The expected value of each side.
        narrowing: Multiplies the number of rows that the sigmoid covers.
    """
    surrogates: dict[str, Surrogate] = {}
    for name, (item, scores) in rates_among(reading.for_gradients).items():
        own = reading.by_name(values)[name]
        towards, away = _distances(item, scores, own >= min(own.max(), 0.0))
        if len(towards):
            # The square root keeps enough rows under the kernel for its estimate to be stable.
            rows = max(own.max(), 0.0) * (len(towards) + len(away))
            rows = narrowing * (rows + np.sqrt(min(len(towards), len(away) + 1)))
            sides = (towards, away if len(away) else towards)
            widths = [float(np.quantile(side, min(rows / len(side), 0.9))) for side in sides]
            if 0 < min(widths) <= max(widths) < np.inf:
                surrogates[name] = partial(_kernel, widths[0], widths[1])
    return surrogates


def _kernel(above: float, below: float, scores: Tensor) -> Tensor:
    return wide_step(STEEPNESS * torch.where(scores > 0, scores / above, scores / below))


def _distances(item: MeanConstraint, scores: Array, entries: Array) -> tuple[Array, Array]:
    """|score| of the rows whose change would lower `entries`, and of those that would raise."""
    samples = item.samples.numpy()
    if not item.has_fixed_mass:
        # Precision rises when a wrong decision changes.
        is_wrong = (scores > 0) != (samples > 0)
        return np.abs(scores[is_wrong]), np.abs(scores[~is_wrong])
    cells = len(item.groups.keys) * len(item.columns)
    factors = item.terms.cell_factors(entries * 1.0, cells)[_cells(item)]
    effects = factors * (2 * samples - 1) * item.mass.numpy()
    return np.abs(scores[effects > 0]), np.abs(scores[effects < 0])


class RateAlongLine:
    """Predicts a rate on a line through two measured points, where each row's score is linear.

    The position on the line is 0 at the first point and 1 at the second.
    """

    def __init__(self, item: MeanConstraint, first: Array, second: Array) -> None:
        mass = item.mass.numpy()
        crosses = (mass > 0) & (first != second) & ((first > 0) == (first > second))
        self._crossings = first[crosses] / (first[crosses] - second[crosses])
        self._cells = _cells(item)[crosses]
        shares = mass[crosses] / to_host(item.by_group(item.mass)).ravel()[self._cells]
        self._changes = (1 - 2 * item.samples.numpy()[crosses]) * shares
        self._terms, self._means = item.terms, item.cell_means()
        self._ends = self._entries(0.0), self._entries(1.0)

    def correction(self, position: float) -> Array:
        """What to add to the linear interpolation of the entries between the two points."""
        first, second = self._ends
        return np.nan_to_num(self._entries(position) - first - (second - first) * position)

    def _entries(self, position: float) -> Array:
        changes = self._changes * (self._crossings < position)
        return self._terms.entries(
            self._means + np.bincount(self._cells, changes, len(self._means))
        )


def rates_along_line(first: Reading, second: Reading) -> dict[str, RateAlongLine]:
    """The prediction for each rate whose rows come in the same order in both readings."""
    found, later = {}, rates_among(second.held_out)
    for name, (item, scores) in rates_among(first.held_out).items():
        other, other_scores = later[name]
        if item.has_fixed_mass and torch.equal(item.mass, other.mass):
            a, b = (np.nan_to_num(s - s.mean()).ravel() for s in (scores, other_scores))
            # Scores in another order are uncorrelated.
            if a @ b >= 0.5 * np.linalg.norm(a) * np.linalg.norm(b):
                found[name] = RateAlongLine(item, scores, other_scores)
    return found


def rates_among(named: Named) -> dict[str, tuple[MeanConstraint, Array]]:
    """The rates among constraints on the host, each with its (rows, columns) scores."""
    return {
        name: (item, item.host_scores.numpy())
        for name, item in named.items()
        if isinstance(item, MeanConstraint) and item.host_scores is not None
    }


def _cells(item: MeanConstraint) -> Array:
    """The number of the cell that each sample belongs to, as (rows, columns)."""
    indices, columns = item.groups.indices, len(item.columns)
    groups = np.zeros(len(item.mass), int) if indices is None else indices.numpy()
    return groups[:, None] * columns + np.arange(columns)
