"""Splits the stacks of `estimators/stacked.py` into the names that the user gave, for reports."""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from torchcsa._common import Array, padded
from torchcsa.estimators.kinds import Estimators
from torchcsa.estimators.stacked import StackEstimator
from torchcsa.feasibility.evidence import Evidence


class ByName(NamedTuple):
    """A read-only view of a run, in which every key is one of the user's names.

    Attributes:
        multipliers: None under a rule that keeps none.
    """

    estimators: Estimators
    evidence: Evidence
    multipliers: dict[str, Array | None]


def unstacked(
    estimators: Estimators,
    evidence: Evidence,
    multipliers: Callable[[str], Array | None],
) -> ByName:
    view = ByName({}, copy.copy(evidence), {})
    view.evidence.pending = dict(evidence.pending)
    view.evidence.filters, view.evidence.latest = dict(evidence.filters), dict(evidence.latest)
    for key, estimator in estimators.items():
        if isinstance(estimator, StackEstimator):
            _split(view, key, estimator, multipliers(key), skipped=estimators)
        else:
            view.estimators[key], view.multipliers[key] = estimator, multipliers(key)
    return view


def _split(
    view: ByName, key: str, stack: StackEstimator, multipliers: Any, skipped: Estimators
) -> None:
    """Give each member its entries of the stack, unless it has its own estimator by now."""
    state, latest = view.evidence.filters.pop(key, None), view.evidence.latest.pop(key, None)
    pending, multipliers = view.evidence.pending.pop(key, None), padded(multipliers, stack.size)
    values = None if latest is None else stack.values(*latest)
    parts = np.abs(multipliers) / (np.abs(multipliers).sum() or 1.0)
    for name, member, entries in stack.places():
        if name in skipped or (name in view.estimators and not stack.active[entries.start]):
            continue
        view.estimators[name], view.multipliers[name] = member, multipliers[entries]
        if values is not None:
            view.evidence.latest[name] = values[entries], 1
        is_active = stack.active[entries.start]
        if pending is not None:
            sums, counts = pending[0].reshape(2, -1)[:, entries]
            is_active = is_active and counts[0] == pending[1]
            if is_active:
                view.evidence.pending[name] = [sums, *pending[1:]]
        if state is not None:
            own = view.evidence.filters[name] = state.take(entries)
            own.size, own.share = member.size, state.share * float(parts[entries].sum())
            if not is_active:
                own.restart()
