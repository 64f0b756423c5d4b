"""Telling `certify` which groups the model in front of it was trained on.

`certify` is given rows and no optimizer, and rows cannot show what they lack. So the run whose
solution was swapped in last leaves a weak reference here.
"""

import weakref
from collections.abc import Callable
from typing import Any

from torchcsa.constraints.entries.group_means import MeanConstraint
from torchcsa.estimators.means import MeanEstimator
from torchcsa.estimators.pooling import Estimators

_latest: list[weakref.WeakMethod] = []


def announce(estimators_while_swapped: Callable[[], Estimators]) -> None:
    _latest[:] = [weakref.WeakMethod(estimators_while_swapped)]


def trained_groups(name: str, constraint: MeanConstraint) -> list[Any]:
    """Those of the constraint with this name, or else of the only one of its kind."""
    source = _latest[0]() if _latest else None
    signature = MeanEstimator.describe(constraint)
    alike = {n: e for n, e in (source() if source else {}).items() if e.signature == signature}
    if name not in alike and len(alike) != 1:
        return []
    keys = (alike.get(name) or next(iter(alike.values()))).keys
    return keys if name in alike or set(constraint.groups.keys) <= set(keys) else []
