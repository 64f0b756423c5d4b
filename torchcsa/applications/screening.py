"""Noticing numbers that are not returns. An optimizer would put everything on such a column."""

from collections.abc import Iterator

import numpy as np
from torch import Tensor

from torchcsa._common import Array, to_host

# Codes for a missing value, also after a division by 100. Each comes with the share of it that the
# column's other values must stay within, since a code stands apart and a true loss does not.
MISSING_CODES = {
    **dict.fromkeys((-99.0, -99.9, -99.99, -999.0, -999.9, -999.99, -9999.0, -99999.0), 0.9),
    **dict.fromkeys((999.0, 999.99, 9999.0, 99999.0), 0.5),
    -0.9999: 0.9,
    -9.99: 0.1,
}


def column_faults(table: Tensor, lows: Array, highs: Array) -> Iterator[tuple[int, str]]:
    """Each suspect column, with what is wrong. `lows` and `highs` are the columns' ranges."""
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
    swing = float(np.median(np.maximum(highs, -lows)[risky])) if risky.any() else np.inf
    for place in np.flatnonzero((lows >= 0) | (highs == lows)).tolist():
        column = to_host(table[:, place])
        if highs[place] == lows[place]:
            if _outearns(abs(column[0]), table, risky, swing):
                yield (
                    place,
                    f"is {column[0]:g} in every row, which is no return beside the other columns. "
                    "Drop it. If it is cash, give its rate in their units and for their period",
                )
        elif _counts_rows(column):
            yield place, "looks like dates or row numbers. Drop it, or make it the index"
        elif lows[place] > 10 * swing or (column.mean() > swing and _wanders(column)):
            yield place, "looks like prices among returns. Drop it, or take its pct_change()"
        elif _outearns(lows[place], table, risky, swing):
            yield place, "never falls and dwarfs the others. Give it in their units and period"


def percent_columns(table: Tensor, lows: Array) -> list[int]:
    """Those that lose over 100%, among far calmer ones. Leverage alone makes no such gap."""
    impossible, others = lows < -1, (lows < 0) & (lows >= -1)
    if not 0 < impossible.sum() <= others.sum():
        return []
    deviations = _sample(table).std(0)
    usual = float(np.median(deviations[others]))
    # In percent, hardly anything but cash is calmer than 0.05.
    return np.flatnonzero(impossible & (deviations > (12 if usual < 0.05 else 40) * usual)).tolist()


def ends_with_totals(table: Tensor, mean: Tensor, largest: float) -> bool:
    """In a smaller table, or with fewer sums that are not zero, it could be chance."""
    last, rounding = to_host(table[-1]), 1e-3 * largest
    others = to_host(mean) * len(table) - last
    telling = len(table) >= 10 and (np.abs(last) > 10 * rounding).sum() >= 2
    return bool(telling and (np.abs(last - others) <= rounding).all())


def _sample(table: Tensor) -> Array:
    return to_host(table[:: max(len(table) // 500, 1)])


def _outearns(sure: float, table: Tensor, risky: Array, swing: float) -> bool:
    """Whether a gain that is certain is too large for cash beside the risky columns."""
    if not (sure and risky.any()):
        return False
    others = _sample(table)[:, risky]
    dwarfs = sure > np.median(others.std(0)) and sure > 5 * np.abs(others.mean(0)).max()
    return bool(dwarfs or sure > max(swing, others.max()))


def _counts_rows(column: Array) -> bool:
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


def _wanders(column: Array) -> bool:
    """A price is close to the one before, and a return is not."""
    return bool(np.diff(column).std() < 0.6 * column.std())
