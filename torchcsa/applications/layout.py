"""Tests of a table's labels and text, for a file that was parsed or arranged wrongly."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

_FIELD = r"(open|high|low|(?:adj\w*[ ._]*)?close|volume)"
_QUOTE = re.compile(rf"(?:^|[ ._:-]){_FIELD}$|^{_FIELD}[._:]", re.MULTILINE)
_YEAR, _MONTH = r"(?:1[89]|20)\d\d", r"(?:0[1-9]|1[0-2])"
_DATE = re.compile(
    rf"(?:(?P<year>{_YEAR})|(?P<quarter>{_YEAR}[ -]?Q[1-4])"
    rf"|(?P<month>{_YEAR}[-/.M]?{_MONTH}|[A-Z][a-z]{{2}}[ -]{_YEAR})"
    rf"|(?P<day>(?:{_YEAR}[-/.]?{_MONTH}[-/.]?[0-3]\d|\d\d?[/.-]\d\d?[/.-]{_YEAR})(?:[ T].*)?))"
    r"(?:\.0)?"
)


def layout_faults(frame: Any) -> Iterator[str]:
    """Yield a message, with the remedy, for each problem in the layout of a DataFrame."""
    labels, index = list(frame.columns), frame.index
    if len(labels) <= 2 and len(index):
        header = "".join(map(str, [*index.names, *labels]))
        line = "".join(str(cell) for cell in [index[0], *frame.iloc[0]])
        # Commas and spaces also occur in the labels of a table that was read rightly.
        for sep in ";\t|" + ("" if any(kind.kind in "fiu" for kind in frame.dtypes) else ", "):
            if sep in header and line.count(sep) > (sep in ", "):
                name = r'r"\s+", for spaces' if sep == " " else repr(sep)
                yield f"The lines were not split into columns. Read the file with sep={name}."
    parts = (part for label in labels for part in (label if type(label) is tuple else [label]))
    names = [str(part).strip().lower() for part in parts]
    fields = set(map("".join, _QUOTE.findall("\n".join(names))))
    # OPEN and LOW are also tickers, and one column of closes per asset is a good table.
    if "volume" in names or (len(fields) > 1 and re.search("close|volume", "".join(fields))):
        yield (
            f"The columns hold a quote's fields ({', '.join(sorted(fields))}), and not one return "
            'per asset. Pick one field first, as in quotes["Close"].pct_change().dropna().'
        )
    if _are_dates(labels) and not _are_dates(list(index[:3])):
        yield (
            f"The columns are dates, from {labels[0]} to {labels[-1]}, so the table looks "
            "transposed. Pass table.T, with a row per scenario and a column per asset."
        )
    if len(index) and re.fullmatch(r"(grand )?(totals?|sum):?", str(index[-1]).strip().lower()):
        yield f"Row {row_name(index, len(index) - 1)} holds totals, and is no scenario. Drop it."
    if len(index) >= 3 and (row := _first_period_change(index)):
        yield (
            f"From row {row_name(index, row)} on, the returns are for another period than above, "
            f"like yearly rows under monthly ones. Pass table.iloc[:{row}]."
        )


def text_fault(column: Any, rows: Any) -> str | None:
    """Describe a column's first cell that is no number, or return None. `rows` holds row labels."""
    for place, cell in enumerate(column):
        try:
            float(0 if cell is None or type(cell).__name__ == "NAType" else cell)
        except (TypeError, ValueError):
            text, remedy = str(cell).strip(), "Correct the cell, or drop the column if all is text"
            if text.endswith("%"):
                remedy = 'Convert percent strings with .str.rstrip("%").astype(float) / 100'
            elif re.fullmatch(r"[-+]?\d*,\d+([eE].*)?", text):
                remedy = 'For decimal commas, read the file with decimal=","'
            return f"holds the text {text!r} in row {row_name(rows, place)}. {remedy}"
    return None


def row_name(rows: Any, place: int) -> str:
    label = place if rows is None else rows[place]
    return str(place) if str(label) == str(place) else f"{place} ({str(label).strip()})"


def _period(label: Any) -> str | None:
    match = _DATE.fullmatch(str(label).strip())
    return match.lastgroup if match else None


def _are_dates(labels: list[Any]) -> bool:
    if len(labels) < 3 or not all(map(_period, labels)):
        return False
    # Tickers can look like years, but seldom like consecutive ones.
    are_years = set(map(_period, labels)) == {"year"}
    return not are_years or set(np.abs(np.diff(np.array(labels, dtype=float)))) == {1}


def _first_period_change(index: Any) -> int | None:
    """The first row whose label stands for another length of time than those above, or None."""
    if index.dtype.kind == "M":
        gaps = np.diff(index.values.astype("int64"))
        if len(restarts := np.flatnonzero(gaps <= 0)) != 1 or not 2 <= restarts[0] < len(gaps) - 1:
            return None
        ratio = np.median(gaps[: restarts[0]]) / np.median(gaps[restarts[0] + 1 :])
        return None if 0.4 <= ratio <= 2.5 else int(restarts[0]) + 1
    # Numbers that only look like dates come in no order, or mostly do not look like dates.
    in_order = index[:3].is_monotonic_increasing or index[:3].is_monotonic_decreasing
    if not (_period(index[0]) and in_order and len({len(str(i).strip()) for i in index}) > 1):
        return None
    periods = list(map(_period, index))
    if len(set(periods) - {None}) < 2 or periods.count(None) > len(periods) / 10 + 4:
        return None
    return next(place for place, period in enumerate(periods) if period != periods[0])
