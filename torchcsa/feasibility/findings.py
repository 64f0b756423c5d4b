"""The verdicts on a model whose constraints were measured on a whole data set.

An *entry* is one scalar limit of a constraint, and a constraint is judged by its worst entry. The
verdict is "violated" if that entry exceeds its limit, "unknown" if the measurement gives a reason
for doubt, and otherwise "verified". `verdicts.py` has the verdicts that rest on training alone.
"""

from typing import Any

import numpy as np

from torchcsa.constraints import _forms as forms
from torchcsa.constraints._means import MeanConstraint
from torchcsa.constraints.constraint import Constraint
from torchcsa.estimators.estimator import Estimator
from torchcsa.feasibility import verdicts
from torchcsa.feasibility.measurement import Measurement
from torchcsa.feasibility.noise import WITHIN_THE_NOISE
from torchcsa.feasibility.trust import UNKNOWN_WEIGHTS, is_plain
from torchcsa.feasibility.verdicts import Finding


def measured_findings(
    data: Measurement, estimators: dict[str, Estimator], eta: float
) -> dict[str, Finding]:
    """The verdict on each constraint in the latest measurement of `data`.

    Args:
        estimators: Those of training, if any. They tell which groups the data should hold.
        eta: The tolerance η, by which every limit is widened.
    """
    return {name: _finding(data, name, estimators.get(name), eta) for name in data.pooled}


def _finding(data: Measurement, name: str, estimator: Estimator | None, eta: float) -> Finding:
    item, size = data.pooled[name], data.scales[name][0]
    finding = verdicts.worst_entry(item, data.values[name])
    is_rate = getattr(item, "is_rate", False)
    slack = verdicts.RATE_SLACK if is_rate else data.slack(name, finding.limit)
    # A measured inequality must hold exactly, so only an equality is allowed its slack.
    allowed, excess = slack * item.equality, finding.estimate - eta
    finding = finding._replace(slack=allowed)

    if excess == np.inf:
        return finding._replace(advice="it has no finite value on this data")
    if excess > allowed:
        clear = excess > verdicts.clear_excess(slack, size, is_rate, item.size is not None)
        return finding._replace(verdict="violated", advice=verdicts.REPAIR, clear=bool(clear))
    if missing := _missing_from_the_data(item, estimator):
        return finding._replace(advice=f"the data lacks {missing}; check on more rows")
    if _depends_on_unknown_weights(data, name, eta):
        return finding._replace(advice=UNKNOWN_WEIGHTS)
    if _is_within_the_noise(data, name, excess - allowed):
        return finding._replace(advice=WITHIN_THE_NOISE)
    return finding._replace(verdict="verified")


def _missing_from_the_data(item: Constraint, estimator: Any) -> str:
    """The rows or groups that the constraint covers and the data lacks, in words; else empty."""
    if item.size is not None and item.value.numel() < item.size:
        return f"{item.size - item.value.numel()} of its {item.size} rows"
    if not isinstance(item, MeanConstraint):
        return ""
    if not len(item.terms.first):
        return "a second group"
    measured = forms.group_means(item.cell_means(), item.groups.keys, item.columns)
    trained = {} if estimator is None or not measured else estimator.groups()
    missing = [
        label
        for label, mean in trained.items()
        if not np.isnan(mean) and np.isnan(measured.get(label, np.nan))
    ]
    return f"the group(s) {missing[:5]}" if missing else ""


def _depends_on_unknown_weights(data: Measurement, name: str, eta: float) -> bool:
    """Whether the batches' sizes are unknown, and weighting by them could reveal a violation."""
    item = data.pooled[name]
    if not (data.has_unknown_weights and is_plain(item)):
        return False
    parts = [named[name].value for named, _ in data.batches if name in named]
    slack = data.slack(name, 0.0) if item.equality else 0.0
    return any(bool(((p.abs() if item.equality else p) > eta + slack).any()) for p in parts)


def _is_within_the_noise(data: Measurement, name: str, excess: float) -> bool:
    """Whether `evaluate` is random, and the limit holds by less than its calls differ."""
    margins = data.noise.margins.get(name)
    if margins is None:
        return False
    if data.pooled[name].equality:
        return excess + margins.max(initial=0.0) > 0
    return bool((data.values[name] + margins > 0).any())
