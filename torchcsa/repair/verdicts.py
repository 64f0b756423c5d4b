"""The verdicts on a model whose constraints were measured on a whole data set.

A constraint is judged by its worst entry. The verdict is "violated" if that entry exceeds its
limit, and "verified" if the entry holds. The verdict is "unknown" only if the value is not finite,
or if `evaluate` is random and the limit holds by less than its calls differ.
"""

from dataclasses import replace

import numpy as np

from torchcsa._common import Array
from torchcsa.constraints import _forms as forms
from torchcsa.constraints._means import MeanConstraint
from torchcsa.constraints.constraint import Constraint
from torchcsa.repair.measurement import Measurement
from torchcsa.repair.reading import entries_of, tolerances
from torchcsa.repair.report import REPAIR, ConstraintReport, Report

_WITHIN_THE_NOISE = (
    "evaluate gives other values on each call, and the limit holds by less than they differ. "
    "Turn drop_last off, average over more samples, or repair it with opt.finish"
)


def measured_report(data: Measurement, eta: float = 0.0) -> Report:
    """The report on the latest measurement of `data`. Every limit is widened by `eta`."""
    constraints = {}
    for name, item in data.latest.pooled.items():
        constraints[name] = found = verdict_on(item, eta)
        if found.holds and (margins := data.noise.margins.get(name)) is not None:
            # An equality has a margin on each of its two sides.
            margins = margins.reshape(-1, 1 + item.equality).max(1)
            if (excesses(item) + margins > eta).any():
                doubt = {"holds": False, "verdict": "unknown", "advice": _WITHIN_THE_NOISE}
                constraints[name] = replace(found, **doubt)  # type: ignore[arg-type]
    return Report(0, 0, data.latest.loss, 1.0, eta, constraints)


def excesses(item: Constraint) -> Array:
    """How far each entry is beyond its limit, or for an equality beyond its tolerance."""
    values = entries_of(item)
    if not item.equality:
        return values
    return np.where(values > -np.inf, np.abs(values) - tolerances(item), values)


def verdict_on(item: Constraint, eta: float = 0.0) -> ConstraintReport:
    """The verdict on a constraint that holds all the rows, with the numbers of its worst entry."""
    values, excess = entries_of(item), excesses(item)
    if not len(values):
        return ConstraintReport(-np.inf, True, 0.0, np.nan, "", "verified")
    worst = int(excess.argmax())
    value, groups = float(values[worst]), {}
    label = f"entry {worst}" if len(values) > 1 else ""
    statement = forms.bare_statement(value, item.equality, getattr(item, "limit", 0.0))
    if isinstance(item, MeanConstraint):
        means, label = item.cell_means(), item.label(worst)
        statement = forms.entry_statement(item.form, item.terms, worst, value, means)
        groups = forms.group_means(means, item.groups.keys, item.columns)
    place = worst if item._rows is None else int(item._rows[worst])

    verdict, advice = ("violated", REPAIR) if excess[worst] > eta else ("verified", "")
    if excess[worst] == np.inf:
        verdict, advice = "unknown", "it has no finite value on this data"
    return ConstraintReport(
        estimate=abs(value) if item.equality else value,
        holds=verdict == "verified",
        share=0.0,
        value=np.nan,
        entry=label if item._rows is None else f"row {place}",
        verdict=verdict,
        groups=groups,
        slack=float(tolerances(item)[worst]) if item.equality else 0.0,
        advice=advice,
        _place=place,
        **statement._asdict(),
    )
