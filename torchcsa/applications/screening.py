"""Detecting columns that do not hold returns, on which an optimizer would put all the weight."""

from collections.abc import Iterator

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


def column_faults(table: Tensor, lows: Array, highs: Array) -> Iterator[tuple[int, str]]:
    """Yield (column, message) for each suspect column, given the columns' minima and maxima."""
    codes = np.array(list(MISSING_CODES))
    ends = np.where(codes < 0, lows[:, None], highs[:, None])
    for place, number in np.argwhere(np.abs(ends / codes - 1) < 1e-6).tolist():
        code = codes[number]
        shares = to_host(table[:, place]) / code
        if shares[shares < 1 - 1e-6].max(initial=0) < MISSING_CODES[code]:
            yield (
                place,
                (
                    f"holds {code:g}, first in row {shares.argmax()}, which looks like a code "
                    "for a missing value. Drop or fill those rows"
                ),
            )
    risky = (lows < 0) & (highs > lows)
    typical_extreme = float(np.median(np.maximum(highs, -lows)[risky])) if risky.any() else np.inf
    for place in np.flatnonzero((lows >= 0) | (highs == lows)).tolist():
        column = to_host(table[:, place])
        if highs[place] == lows[place]:
            if _too_large_for_cash(abs(column[0]), table, risky, typical_extreme):
                yield (
                    place,
                    f"is {column[0]:g} in every row, which is no return beside the other columns. "
                    "Drop it. If it is cash, give its rate in their units and for their period",
                )
        elif _is_row_index(column):
            yield place, "looks like dates or row numbers. Drop it, or make it the index"
        elif lows[place] > 10 * typical_extreme or (
            column.mean() > typical_extreme and _is_autocorrelated(column)
        ):
            yield place, "looks like prices among returns. Drop it, or take its pct_change()"
        elif _too_large_for_cash(lows[place], table, risky, typical_extreme):
            yield place, "never falls and far exceeds the others. Give it in their units and period"


def percent_columns(table: Tensor, lows: Array) -> list[int]:
    """The columns that seem to be in percent while the others are fractions.

    They lose over 100%, and are more volatile than the others by more than leverage explains.
    """
    impossible, others = lows < -1, (lows < 0) & (lows >= -1)
    if not 0 < impossible.sum() <= others.sum():
        return []
    deviations = _sample(table).std(0)
    usual = float(np.median(deviations[others]))
    # In percent, hardly anything but cash has a standard deviation below 0.05.
    return np.flatnonzero(impossible & (deviations > (12 if usual < 0.05 else 40) * usual)).tolist()


def ends_with_totals(table: Tensor, mean: Tensor, largest: float) -> bool:
    """Whether the last row is the sum of the others.

    With under ten rows, or under two non-zero sums, a match could be chance and does not count.
    """
    last, rounding = to_host(table[-1]), 1e-3 * largest
    others = to_host(mean) * len(table) - last
    is_informative = len(table) >= 10 and (np.abs(last) > 10 * rounding).sum() >= 2
    return bool(is_informative and (np.abs(last - others) <= rounding).all())


def _sample(table: Tensor) -> Array:
    return to_host(table[:: max(len(table) // 500, 1)])


def _too_large_for_cash(
    risk_free: float, table: Tensor, risky: Array, typical_extreme: float
) -> bool:
    """Whether a risk-free return is implausibly large beside the risky columns."""
    if not (risk_free and risky.any()):
        return False
    others = _sample(table)[:, risky]
    far_exceeds = (
        risk_free > np.median(others.std(0)) and risk_free > 5 * np.abs(others.mean(0)).max()
    )
    return bool(far_exceeds or risk_free > max(typical_extreme, others.max()))


def _is_row_index(column: Array) -> bool:
    """Whether the column looks like row numbers or dates."""
    if len(column) < 5 or (column != column.round()).any():
        return False
    changes = np.diff(column)
    in_order, distinct = (
        (changes >= 0).all() or (changes <= 0).all(),
        len(set(column)) == len(column),
    )
    if column.min() >= 1900:
        return bool(in_order or distinct)
    return bool(distinct and (in_order or np.ptp(column) == len(column) - 1))


def _is_autocorrelated(column: Array) -> bool:
    """Whether consecutive values are close, as prices are and returns are not."""
    return bool(np.diff(column).std() < 0.6 * column.std())
