"""Splits stacked constraints into the names that the user gave, for reports.

When a run has very many small constraints, `estimators/stacked.py` joins them into one vector, a
*stack*, which training treats as one constraint. Each original constraint is a *member*, and owns a
slice of the stack's entries.
"""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from torchcsa._common import Array, padded
from torchcsa.control.estimators import Estimators
from torchcsa.control.estimators.stacked import StackEstimator
from torchcsa.control.statistics import Statistics


class ByName(NamedTuple):
    """A read-only view of a run, in which every key is one of the user's names.

    Attributes:
        multipliers: Each name's multipliers; None under a rule that keeps none.
    """

    estimators: Estimators
    statistics: Statistics
    multipliers: dict[str, Array | None]


def unstacked(
    estimators: Estimators,
    statistics: Statistics,
    multipliers: Callable[[str], Array | None],
) -> ByName:
    """A view of the run with each stack replaced by its members. The run is not changed."""
    view = ByName({}, copy.copy(statistics), {})
    view.statistics.pending = dict(statistics.pending)
    view.statistics.filters, view.statistics.latest = (
        dict(statistics.filters),
        dict(statistics.latest),
    )
    for key, estimator in estimators.items():
        if isinstance(estimator, StackEstimator):
            _split(view, key, estimator, multipliers(key), skipped=estimators)
        else:
            view.estimators[key], view.multipliers[key] = estimator, multipliers(key)
    return view


def _split(
    view: ByName, key: str, stack: StackEstimator, multipliers: Any, skipped: Estimators
) -> None:
    """Add the members of `stack` to `view`, each with its slice of the stack's state.

    The names in `skipped` are left out, since they have estimators of their own by now.
    """
    state, latest = view.statistics.filters.pop(key, None), view.statistics.latest.pop(key, None)
    pending, multipliers = view.statistics.pending.pop(key, None), padded(multipliers, stack.size)
    values = None if latest is None else stack.values(*latest)
    multiplier_shares = np.abs(multipliers) / (np.abs(multipliers).sum() or 1.0)
    for name, member, entries in stack.places():
        if name in skipped or (name in view.estimators and not stack.active[entries.start]):
            continue
        view.estimators[name], view.multipliers[name] = member, multipliers[entries]
        if values is not None:
            view.statistics.latest[name] = values[entries], 1
        is_active = stack.active[entries.start]
        if pending is not None:
            sums, counts = pending[0].reshape(2, -1)[:, entries]
            is_active = is_active and counts[0] == pending[1]
            if is_active:
                view.statistics.pending[name] = [sums, *pending[1:]]
        if state is not None:
            member_state = view.statistics.filters[name] = state.take(entries)
            member_state.size, member_state.share = (
                member.size,
                state.share * float(multiplier_shares[entries].sum()),
            )
            if not is_active:
                member_state.restart()
