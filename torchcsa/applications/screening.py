"""Tests of a table's numbers, for levels, mixed units, missing-value codes and totals."""

from collections.abc import Iterator
from typing import SupportsInt

import numpy as np
from torch import Tensor

from torchcsa._common import Array, to_host

# Codes for a missing value, also after a division by 100. A code is an outlier and a true loss is
# not, so a value counts as a code only if the column's others stay below the given fraction of it.
MISSING_CODES = {
    **dict.fromkeys((-99.0, -99.9, -99.99, -999.0, -999.9, -999.99, -9999.0, -99999.0), 0.9),
    **dict.fromkeys((999.0, 999.99, 9999.0, 99999.0), 0.5),
    -0.9999: 0.9,
    -9.99: 0.1,
}
_LEVEL = (
    "is too large for an asset that never loses (its mean is {:g}), so it looks like prices, "
    "cumulative or gross returns, or a rate in other units. Take pct_change() of prices, subtract "
    "1 from gross returns, give cash rates in the returns' units and for their period, or drop it"
)
_NO_LOSS = (
    ". If the table does hold returns and none is a loss, pass minus a floor on them as limit"
)
_CUMULATIVE = (
    "moves from 0 or 1 like a random walk, so it looks like cumulative returns. Take diff() of "
    "sums, or pct_change() of the value of 1 invested. If it does hold returns, shuffle the rows"
)
_PERCENT = (
    "looks like percent among fractions: it loses over 100% and dwarfs the other columns. Divide "
    "it by 100. If all the columns do share a unit, multiply the table and the limit by 1000"
)


def column_faults(
    table: Tensor, mean: Array, low: Array, high: Array, limit: float
) -> Iterator[tuple[SupportsInt, str]]:
    """Yield (column, message) for each suspect column, given each one's mean and extremes."""
    for code, fraction in MISSING_CODES.items():
        for place in np.flatnonzero(np.abs((low if code < 0 else high) / code - 1) < 1e-6):
            shares = to_host(table[:, place]) / code
            if shares[shares < 1 - 1e-6].max(initial=0) < fraction:
                cause = f"holds {code:g}, first in row {shares.argmax()}, which looks like a code"
                yield place, f"{cause} for a missing value. Drop or fill those rows"
    for place in np.flatnonzero((low >= 0) & (high > low) & (low % 1 == 0) & (high % 1 == 0)):
        if _counts_rows(to_host(table[:, place])):
            yield place, "looks like dates or row numbers. Drop it, or make it the index"

    # Evenly spaced rows are enough for these statistics, and keep the tests cheap.
    sample = to_host(table[:: max(len(table) // 200, 1)])
    deviation, risky = sample.std(0), (low < 0) & (high > low)
    # Consecutive values of a level are close, and those of most returns are not.
    roughness = np.square(np.diff(sample, axis=0)).mean(0) if len(sample) > 1 else deviation
    smooth, noisy = roughness < 0.36 * deviation**2, risky & (roughness > 0.6 * deviation**2)

    # The least that a column without losses earns, leaving out zeros that may fill gaps.
    nonzero = np.minimum(np.where(sample > 0, sample, np.inf).min(0), mean)
    sure = np.where((low == 0) & (len(table) >= 20), nonzero, np.abs(low))
    if risky.any():
        # Cash cannot far exceed both the risk and the mean of the risky assets, or their extremes.
        extreme = np.median(np.maximum(high, -low)[risky])
        beats_risk = max(np.median(deviation[risky]), 5 * np.abs(mean[risky]).max())
        ceiling = min(beats_risk, max(extreme, high[risky].max()), 10 * extreme)
        levels = ~risky & ((sure > ceiling) | (mean > np.where(smooth, extreme, 5 * ceiling)))
    else:
        levels = (high > low) & (sure > _most_cash(smooth, len(table), limit))
        # Gross returns, and the value of 1 invested, lie on both sides of 1 and mostly near it.
        levels |= (limit >= 0) & (low < 1) & (high > 1) & (np.abs(mean - 1) < 0.02) & (low > 0)
        levels &= len(table) >= 20 or (sample % 1).any()  # A toy example needs no loss.
    for place in np.flatnonzero(levels):
        value = f"is {low[place]:g} in every row. That " if low[place] == high[place] else ""
        yield place, value + _LEVEL.format(mean[place]) + ("" if risky.any() else _NO_LOSS)

    # Smooth columns no larger than cash rates, or than the noisy columns, may be returns.
    usual = np.median(deviation[noisy]) if noisy.any() else 0.0
    least = max(0.01, usual * (0.5 if smooth.sum() > noisy.sum() else 3))
    walks = np.flatnonzero(smooth & (np.hypot(mean, deviation) > least))[:16].tolist()
    if walks and _are_cumulative(to_host(table[:: max(len(table) // 5000, 1), walks])):
        yield walks[0], _CUMULATIVE

    # A fraction seldom falls below −1. Columns that are nearly cash are no measure of the unit.
    beyond, within = low < -1, noisy & (low >= -1) & (np.abs(mean) < deviation)
    if 0 < beyond.sum() <= within.sum():
        usual = np.median(deviation[within])
        # In percent, hardly anything but cash has a standard deviation below 0.05.
        for place in np.flatnonzero(beyond & (deviation > (12 if usual < 0.05 else 40) * usual)):
            yield place, _PERCENT


def totals_row(table: Tensor, mean: Array, largest: float) -> int | None:
    """The row that is the sum of the others, or None. In a short table a match may be chance."""
    half, rounding = mean * len(table) / 2, 5e-4 * largest
    if len(table) < 10 or (np.abs(half) > 20 * rounding).sum() < 2:
        return None
    outlier = int(table[:, int(np.abs(half).argmax())].abs().argmax())
    rows = [len(table) - 1] + [0, outlier] * (len(table) >= 30)
    return next((r for r in rows if np.abs(to_host(table[r]) - half).max() <= rounding), None)


def _most_cash(smooth: Array, rows: int, limit: float) -> Array:
    """The most that each column can surely earn as cash, in a table that has no losses.

    Such a table's numbers do not show their unit, but the size of the caller's limit does.
    """
    # In percent, cash earns under 20 a year, and under 1,000 over a history of a century.
    in_percent = np.where(smooth, min(20, 1000 / rows), 20)
    if limit < 0:
        return np.maximum(in_percent, -10 * limit)
    return np.clip(10 * limit, in_percent / 100, in_percent) if limit else in_percent


def _counts_rows(column: Array) -> bool:
    """Whether the column holds row numbers, or dates that are written as whole numbers."""
    steps, distinct = np.diff(column), len(np.unique(column)) == len(column)
    in_order = steps.min() >= 0 or steps.max() <= 0
    counts = distinct and (in_order or np.ptp(column) == len(steps))
    is_whole = len(column) >= 5 and not (column % 1).any()
    return is_whole and bool(counts or (column.min() >= 1900 and (in_order or distinct)))


def _are_cumulative(columns: Array) -> bool:
    """Whether the columns are random walks that start at 0 or 1, in the first or the last row."""
    rows, steps = len(columns), np.diff(columns, axis=0)
    step = np.sqrt(np.square(steps).mean(0))
    # This variance ratio is about rows / 2 for a random walk, and stays small for smoothed returns.
    ratio = np.median(np.minimum(np.square(columns).mean(0), 3 * columns.var(0)) / step**2)
    has_base_row = any(set(row) in ({0}, {1}) for row in columns[[0, -1]])
    # The distance of the first non-zero value from 0 or 1, in steps. Zeros may precede a listing.
    ends = np.array([c[(c != 0).argmax(0), range(len(step))] for c in (columns, columns[::-1])])
    start = np.median(np.abs(ends - (np.abs(ends - 1) < 0.1)) / step, axis=1).min()
    starts_at_base = has_base_row or start**2 < np.clip(16, ratio / 50, ratio / 8)
    # Rolling returns undo each step one window later, which gives a negative autocovariance.
    moves = np.tanh((steps - steps.mean(0)) / (2 * np.median(np.abs(steps), axis=0) + step / 5))
    power = np.abs(np.fft.rfft(moves - moves.mean(0), 2 * rows, axis=0)) ** 2
    covariances = np.fft.irfft(power.mean(1))
    rolling = covariances[2:rows].min(initial=0) < -(0.15 + 1.2 / rows**0.5) * covariances[0]
    is_walk = ratio > np.clip(0.05 * rows, 6 if has_base_row else 16, 40) and not rolling
    return bool(is_walk and starts_at_base)
