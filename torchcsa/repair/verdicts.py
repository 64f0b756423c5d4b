"""The verdicts on a model whose constraints were measured on a whole data set.

A constraint is judged by its worst entry. The verdict is "violated" if that entry exceeds its
limit, and "verified" if the entry holds. The verdict is "unknown" only if the value is not finite,
if the limit holds by less than a margin that was asked for, or if `evaluate` is random and the
limit holds by less than its calls differ.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from torchcsa._common import Array
from torchcsa.constraints import _forms as forms
from torchcsa.constraints._means import MeanConstraint
from torchcsa.constraints.constraint import Constraint
from torchcsa.constraints.risk import TailConstraint
from torchcsa.repair.noise import Noise
from torchcsa.repair.reading import Reading, entries_of, tolerances
from torchcsa.repair.report import REPAIR, ConstraintReport, Report

_WITHIN_THE_NOISE = (
    "evaluate gives other values on each call, and the limit holds by less than they differ. "
    "Turn drop_last off, average over more samples, or repair it with opt.finish"
)


_WITHIN_THE_MARGIN = "the limit holds on these rows, but by less than its margin"


def measured_report(reading: Reading, noise: Noise, eta: float = 0.0) -> Report:
    """The report on a measurement. Every limit is widened by `eta`."""
    constraints, margin = {}, reading.margin
    for name, item in reading.pooled.items():
        sides = reading.sides[name] if margin.is_wanted and not item.equality else None
        constraints[name] = found = verdict_on(item, eta, sides)
        if found.holds and (margins := noise.margins.get(name)) is not None:
            # An equality has a margin on each of its two sides.
            margins = margins.reshape(-1, 1 + item.equality).max(1)
            if ((excesses(item) if sides is None else sides) + margins > eta).any():
                doubt = {"holds": False, "verdict": "unknown", "advice": _WITHIN_THE_NOISE}
                constraints[name] = replace(found, **doubt)  # type: ignore[arg-type]
    counts = [getattr(c, "rows", c.size or 0) for c in reading.pooled.values() if c._knows_its_rows]
    rows = round(sum(own.rows or 0 for _, own in reading.batches if own.named)) or max(
        counts, default=0
    )
    report = Report(
        0, 0, reading.loss, 1.0, eta, constraints, rows=rows, confidence=margin.confidence
    )
    return replace(report, _is_measured=True, _unseen_rows=margin.unseen)


def excesses(item: Constraint) -> Array:
    """How far each entry is beyond its limit, or for an equality beyond its tolerance."""
    values = entries_of(item)
    if not item.equality:
        return values
    return np.where(values > -np.inf, np.abs(values) - tolerances(item), values)


def verdict_on(item: Constraint, eta: float = 0.0, sides: Array | None = None) -> ConstraintReport:
    """The verdict on a constraint that holds all the rows, with the numbers of its worst entry.

    `sides` are the entries plus their margins, if a margin was asked for.
    """
    values, excess = entries_of(item), excesses(item)
    if not len(values):
        return ConstraintReport(-np.inf, True, 0.0, np.nan, "", "verified")
    sides = excess if sides is None else sides
    # The entry to show is the one that is furthest over with its margin, among any violated ones.
    worst = int(np.where((excess > eta) | (excess <= eta).all(), sides, -np.inf).argmax())
    value, margin = (
        float(values[worst]),
        float(np.nan_to_num(sides[worst]) - np.nan_to_num(excess[worst])),
    )
    place = worst if item._rows is None else int(item._rows[worst])
    label = f"row {place}" if item._rows is not None else f"entry {worst}" * (len(values) > 1)
    facts: dict[str, Any] = {"entry": label, "margin": margin}
    statement = forms.bare_statement(value, item.equality, getattr(item, "limit", 0.0))
    if isinstance(item, MeanConstraint):
        means, labels = item.cell_means(), (item.groups.keys, item.columns)
        statement = forms.entry_statement(item.form, item.terms, worst, value, means)
        facts |= {"entry": item.label(worst), "groups": forms.group_means(means, *labels)}
        if item._knows_its_rows:
            facts["group_rows"] = forms.group_means(item.cell_rows(), *labels)
    if isinstance(item, MeanConstraint | TailConstraint) and item._knows_its_rows:
        # The entries of a ratio of rates are in the units of the higher rate.
        unit = abs((statement.quantity - statement.limit) / value) if 0 < abs(value) < np.inf else 1
        unit = unit if getattr(getattr(item, "form", None), "ratio", 1) != 1 else 1.0
        facts |= {
            "margin": unit * margin,
            "rows": int((item.mass > 0).reshape(item.rows, -1).any(1).sum()),
        }
        facts["standard_error"] = unit * float(item.standard_errors()[worst])

    verdict, advice = ("violated", REPAIR) if excess[worst] > eta else ("verified", "")
    if excess[worst] == np.inf:
        verdict, advice = "unknown", "it has no finite value on this data"
    elif excess[worst] <= eta < sides[worst]:
        verdict, advice = "unknown", _WITHIN_THE_MARGIN
    return ConstraintReport(
        estimate=abs(value) if item.equality else value,
        holds=verdict == "verified",
        share=0.0,
        value=np.nan,
        verdict=verdict,
        slack=float(tolerances(item)[worst]) if item.equality else 0.0,
        advice=advice,
        _place=place,
        **facts,
        **statement._asdict(),
    )
