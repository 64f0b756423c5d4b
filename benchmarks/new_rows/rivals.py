"""Ways to calibrate a plain model on held-out rows, so that its limits hold at 95% confidence.

Each divides the risk of 5% among its limits as torchcsa does, and returns a function that adjusts
the model's outputs. All but the selective classifier's may use a row's group.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from scipy import stats
from sklearn.base import BaseEstimator, RegressorMixin
from torch import Tensor

RISK = 0.05


class Rows(NamedTuple):
    x: Tensor
    y: Tensor
    group: Tensor

    def take(self, index: Any) -> "Rows":
        return Rows(*(column[index] for column in self))


Adjustment = Callable[[Tensor, Rows], Tensor]


def _allowed(rows: int, rate: float, risk: float) -> int:
    """The most failures among `rows` that still show, by an exact test, a rate under `rate`."""
    return max(int(stats.binom.ppf(risk, rows, rate)) - 1, 0)


class _Column(RegressorMixin, BaseEstimator):
    """A fitted regressor whose features are the network's outputs."""

    def __init__(self, weights: tuple[float, float]) -> None:
        self.weights, self.fitted_ = weights, True

    def fit(self, x: Any, y: Any) -> "_Column":
        return self

    def predict(self, x: Any) -> Any:
        return x @ np.array(self.weights)


def ends_of(z: Tensor) -> Tensor:
    """The intervals' two ends, from their centres and their half-widths before a softplus."""
    return z[:, :1] + F.softplus(z[:, 1:]) * torch.tensor([-1, 1])


def conformal_intervals(z: Tensor, rows: Rows, is_split: bool = False) -> Adjustment:
    """MAPIE's conformalised quantile regression in each segment, or its split conformal method.

    The level is raised so that the coverage is 90% with 95% confidence, and not only on average.
    """
    from mapie.regression import ConformalizedQuantileRegressor, SplitConformalRegressor

    growth, keys = [], rows.group.unique().tolist()
    low, high, centre = (_Column(weights) for weights in ((1, 0), (0, 1), (0.5, 0.5)))
    for key in keys:
        ends, y = (own[rows.group == key].double().numpy() for own in (ends_of(z), rows.y))
        level = 1 - (_allowed(len(y), 0.1, RISK / len(keys)) + 1) / (len(y) + 1)
        if is_split:
            mapie = SplitConformalRegressor(centre, level, prefit=True).conformalize(ends, y)
            intervals = mapie.predict_interval(np.zeros((1, 2)))[1]
        else:
            mapie = ConformalizedQuantileRegressor([low, high, centre], level, prefit=True)
            mapie.conformalize(ends, y)
            intervals = (
                mapie.predict_interval(np.array([[-9.0, 9]]), symmetric_correction=True)[1] - 9
            )
        growth.append(float(intervals[0, 1, 0]))

    def adjusted(z: Tensor, rows: Rows) -> Tensor:
        half = F.softplus(z[:, 1]) * (not is_split) + torch.tensor(growth)[rows.group]
        return torch.stack([z[:, 0], half.clamp(min=1e-6).expm1().log()], 1)

    return adjusted


def accept_the_confident(z: Tensor, rows: Rows, rate: float) -> Adjustment:
    """A threshold on |logit|, by exact tests in a fixed sequence from a tenth of the rows on."""
    sizes, order = z[:, 0].abs().sort(descending=True)
    errors, counts = ((z[:, 0] > 0) != rows.y)[order].cumsum(0).numpy(), np.arange(len(z)) + 1
    fails = (stats.binom.cdf(errors, counts, rate) > RISK) & (counts > len(z) // 10)
    threshold = float(sizes[np.append(fails, True).argmax() - 1])
    return lambda z, _: torch.stack([z[:, 0], torch.full_like(z[:, 0], 1 - threshold)], 1)


def shift_into_the_band(z: Tensor, rows: Rows, band: float) -> Adjustment:
    """The least offset for each segment that puts its bias's confidence interval in the band."""
    offsets, keys = [], rows.group.unique().tolist()
    for key in keys:
        errors = (z[:, 0] - rows.y)[rows.group == key]
        margin = stats.norm.isf(RISK / (2 * len(keys))) * errors.std() / len(errors) ** 0.5
        room = (band - margin).clamp(min=0)
        offsets.append(errors.mean().clamp(-room, room) - errors.mean())
    return lambda z, rows: z + torch.stack(offsets)[rows.group].unsqueeze(1)


def thresholds(z: Tensor, rows: Rows, label: bool, rate: float) -> Adjustment:
    """A threshold for each group, under which at most `rate` of the rows of `label` are wrong."""
    found, keys = [], rows.group.unique().tolist()
    for key in keys:
        scores = z[(rows.group == key) & (rows.y == label), 0].sort(descending=not label).values
        found.append(scores[_allowed(len(scores), rate, RISK / len(keys))])
    return lambda z, rows: z - torch.stack(found)[rows.group].unsqueeze(1)


def two_thresholds(z: Tensor, rows: Rows, gap: float, floor: float) -> Adjustment:
    """The thresholds for two groups with the fewest errors, among those within both bounds."""
    grid, quantile = torch.linspace(-3, 3, 241), stats.norm.isf(RISK / 3)
    rates, variances, hits, errors = [], [], [], []
    for key, shape in ((0, (-1, 1)), (1, (1, -1))):
        says, y = z[rows.group == key] > grid, rows.y[rows.group == key].unsqueeze(1)
        rates.append(says.float().mean(0).view(shape))
        variances.append(rates[-1] * (1 - rates[-1]) / len(y))
        hits.append((says & y).sum(0).view(shape))
        errors.append((says != y).sum(0).view(shape))
    positives = int(rows.y.sum())
    holds = (rates[0] - rates[1]).abs() + quantile * sum(variances) ** 0.5 <= gap
    holds &= positives - sum(hits) <= _allowed(positives, 1 - floor, RISK / 3)
    best = divmod(int(sum(errors).where(holds, len(z)).argmin()), len(grid))
    return lambda z, rows: z - grid[list(best)][rows.group].unsqueeze(1)
