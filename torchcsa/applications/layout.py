"""Detecting a table that was parsed or arranged wrongly, from its labels and its text."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

_SEPARATORS = {";": "semicolons", "\t": "tabs", "|": "bars", ",": "commas"}
_FIELD = r"open|high|low|(?:adj\w*[ ._]*)?close|volume"
_YEAR, _MONTH = r"(?:1[89]|20)\d\d", r"(?:0[1-9]|1[0-2])"
# The pattern of a date label for each sampling period. A daily date may include a time.
_DATES = {
    "yearly": re.compile(rf"{_YEAR}(?:\.0)?"),
    "quarterly": re.compile(rf"{_YEAR}[ -]?Q[1-4]"),
    "monthly": re.compile(rf"{_YEAR}[-/.M]?{_MONTH}(?:\.0)?|[A-Z][a-z]{{2}}[ -]{_YEAR}"),
    "daily": re.compile(
        rf"(?:{_YEAR}[-/.]?{_MONTH}[-/.]?[0-3]\d|\d\d?[/.-]\d\d?[/.-]{_YEAR})(?:[ T].*|\.0)?"
    ),
}


def layout_faults(frame: Any) -> Iterator[str]:
    """Yield a message, with the remedy, for each problem in the layout of a DataFrame."""
    labels = list(frame.columns)
    if len(labels) <= 2 and (fault := _separator_fault(frame)):
        yield fault
    if len(fields := _quote_fields(labels)) > 1 or "volume" in fields.values():
        yield (
            f"The columns hold a quote's fields ({', '.join(fields)}), and not one return per "
            'asset. Pick one field first, as in quotes["Close"].pct_change().dropna().'
        )
    if _are_dates(labels) and not _are_dates(list(frame.index[:3])):
        yield (
            f"The columns are dates, from {labels[0]} to {labels[-1]}, so the table looks "
            "transposed. Pass table.T, with a row per scenario and a column per asset."
        )
    if (row := _first_period_change(frame.index)) is not None:
        yield (
            f"From row {row} ({str(frame.index[row]).strip()!r}) on, the returns are for another "
            f"period than above, like yearly rows under monthly ones. Pass table.iloc[:{row}]."
        )


def text_fault(column: Any, rows: Any) -> str | None:
    """Describe the text in a column that should be numeric, with the remedy; None if it is numeric.

    `rows` holds the row labels, or is None.
    """
    cells = list(column)
    bad = [place for place, cell in enumerate(cells) if not _is_number(cell)]
    if not bad:
        return None
    text = str(cells[bad[0]]).strip()
    if text.endswith("%"):
        return 'holds percent strings. Convert them with .str.rstrip("%").astype(float) / 100'
    if re.fullmatch(r"[-+]?\d*,\d+([eE].*)?", text):
        return f'holds decimal commas, as in {text!r}. Read the file with decimal=","'
    if 2 * len(bad) > len(cells):
        return f"holds {text!r} and other text, not numbers. Drop it, or make it the index"
    return (
        f"holds the text {text!r} in row {row_name(rows, bad[0])}, and {len(bad)} such cell(s) in "
        "all. Correct or drop those rows"
    )


def row_name(rows: Any, place: int) -> str:
    label = place if rows is None else rows[place]
    return str(place) if str(label) == str(place) else f"{place} ({str(label).strip()})"


def _is_number(cell: Any) -> bool:
    try:
        float(cell)
    except (TypeError, ValueError):
        return cell is None or type(cell).__name__ == "NAType"
    return True


def _separator_fault(frame: Any) -> str | None:
    """A message if the file was read with the wrong separator, and otherwise None.

    Lines that were not split into columns end up in the index or in one column of text.
    """
    if not len(frame) or (frame.shape[1] and all(kind.kind in "fiu" for kind in frame.dtypes)):
        # With decimal commas, a line is split at those, and only the header stays whole.
        header, line = " ".join(map(str, [*frame.index.names, *frame.columns])), None
    else:
        header, line = "", " ".join(map(str, [frame.index[0], *frame.iloc[0]]))
    for separator, name in _SEPARATORS.items():
        is_unsplit = separator in line if line else header.count(separator) > 1
        if is_unsplit and (separator != "," or (line and "." in line)):
            return (
                f"The lines of the table were not split into columns, and they hold {name}. "
                f"Read the file with sep={separator!r}."
            )
    if line and frame.shape[1] < 2 and sum(map(_is_number, line.split())) > 2:
        return r'The lines of the table hold numbers between spaces. Read it with sep=r"\s+".'
    return None


def _quote_fields(labels: list[Any]) -> dict[str, str]:
    """The fields of a price quote, such as close or volume, that the labels name.

    Each field maps to one such label. OPEN and LOW are also tickers, so they do not count alone.
    """
    found = {}
    for label in labels:
        for part in label if isinstance(label, tuple) else [label]:
            text = part.strip().lower() if isinstance(part, str) else ""
            match = re.search(rf"(?:^|[ ._:-])({_FIELD})$", text) or re.match(
                rf"({_FIELD})[._:]", text
            )
            if match:
                found[match[1]] = text
    return found if any("close" in field or field == "volume" for field in found) else {}


def _period(label: Any) -> str | None:
    text = str(label).strip()
    return next((period for period, form in _DATES.items() if form.fullmatch(text)), None)


def _are_dates(labels: list[Any]) -> bool:
    if len(labels) < 3 or not (_period(labels[0]) and _period(labels[-1])):
        return False
    periods = set(map(_period, labels))
    if periods == {"yearly"}:
        # Tickers can be numbers too, but seldom consecutive ones.
        return bool((np.abs(np.diff(np.array(labels, dtype=float))) == 1).all())
    return None not in periods


def _first_period_change(index: Any) -> int | None:
    """The row at which the sampling period changes, as from monthly to yearly, or None."""
    if len(index) < 3:
        return None
    if index.dtype.kind == "M":
        return _first_restart(np.diff(index.values.astype("int64")))
    first = _period(index[0])
    if first is None or (first == "yearly" and len(str(index[-1])) <= len(str(index[0]))):
        return None
    # Numbers that only look like dates come in no order.
    if not (index[:3].is_monotonic_increasing or index[:3].is_monotonic_decreasing):
        return None
    if len({len(str(label).strip()) for label in index.tolist()}) == 1:
        return None
    periods = [_period(label) for label in index]
    if len(set(periods) - {None}) < 2 or periods.count(None) > len(periods) / 10 + 4:
        return None
    return next(place for place, period in enumerate(periods) if period != first)


def _first_restart(gaps: Any) -> int | None:
    """The row at which sorted dates start over with a very different spacing, or None."""
    breaks = np.flatnonzero(gaps <= 0)
    if len(breaks) != 1 or not 2 <= breaks[0] < len(gaps) - 1:
        return None
    before, after = np.median(gaps[: breaks[0]]), np.median(gaps[breaks[0] + 1 :])
    return int(breaks[0]) + 1 if max(before / after, after / before) > 2.5 else None
