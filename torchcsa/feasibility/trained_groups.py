"""Tells `certify` which groups the model was trained on.

`certify` is given rows and no optimizer, so it could not notice that a group is missing from those
rows. The optimizer that last copied its solution into a model therefore registers itself here,
through a weak reference.
"""

import weakref
from collections.abc import Callable
from typing import Any

from torchcsa.constraints._means import MeanConstraint
from torchcsa.estimators.kinds import Estimators
from torchcsa.estimators.means import MeanEstimator

_latest: list[weakref.WeakMethod] = []


def announce(estimators_while_swapped: Callable[[], Estimators]) -> None:
    """Register a method that returns a run's estimators while its solution is in the model."""
    _latest[:] = [weakref.WeakMethod(estimators_while_swapped)]


def trained_groups(name: str, constraint: MeanConstraint) -> list[Any]:
    """The groups that training saw under this name, or else in its only constraint of this kind."""
    source = _latest[0]() if _latest else None
    signature = MeanEstimator.describe(constraint)
    same_kind = {n: e for n, e in (source() if source else {}).items() if e.signature == signature}
    if name not in same_kind and len(same_kind) != 1:
        return []
    keys = (same_kind.get(name) or next(iter(same_kind.values()))).keys
    return keys if name in same_kind or set(constraint.groups.keys) <= set(keys) else []
