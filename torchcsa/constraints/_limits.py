"""Validates the user's limits: a number, one for each column, or a dict of those by group."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from torchcsa._common import finite
from torchcsa.constraints._forms import Limits
from torchcsa.constraints._groups import group_key

Limit = float | Sequence[float] | Tensor | Mapping[Any, float | Sequence[float]]


def read_limit(name: str, limit: Any, columns: int, rate: bool = False) -> tuple[float, ...]:
    """One limit for each column, from a number or a sequence. With `rate`, none may exceed 1."""
    if isinstance(limit, Tensor | np.ndarray):
        limit = limit.tolist()
    if isinstance(limit, float) or not isinstance(limit, Sequence):
        limits = [finite(name, limit)]
    elif len(limit) == columns:
        limits = [finite(name, item) for item in limit]
    else:
        raise ValueError(f"{name} holds {len(limit)} limits. Pass one number, or {columns}.")
    if rate and max(limits) > 1:
        raise ValueError(f"{name} is a rate, at most 1 (0.05 means 5%), but it is {limit}.")
    return tuple(limits) * (columns // len(limits))


def read_limits(sides: dict[str, Any], columns: int, rate: bool = False) -> Limits:
    """The `Limits` in `sides`, which maps argument names to the lower and then the upper limit."""
    (low_name, low), (high_name, high) = sides.items()
    if hasattr(low, "items") or hasattr(high, "items"):
        return _read_limits_by_group(sides, columns, rate)
    if low is None and high is None:
        raise ValueError(f"There is no limit. Give {low_name} or {high_name} a number.")
    low = None if low is None else read_limit(low_name, low, columns, rate)
    high = None if high is None else read_limit(high_name, high, columns, rate)
    if low and high and any(a > b for a, b in zip(low, high, strict=True)):
        raise ValueError(f"{low_name} is above {high_name}, so nothing could meet both. Swap them.")
    return Limits(low, high)


def with_tolerance(targets: Limits, tolerance: float) -> Limits:
    """The form for means that are within `tolerance` of the upper limits of `targets`."""

    def band(high: Any) -> tuple[Any, Any]:
        low, high = (tuple(own + sign * tolerance for own in high) for sign in (-1, 1))
        return low if tolerance else None, high

    by_group = tuple((key, *band(high)) for key, _, high in targets.by_group)
    return Limits(*band(targets.high), not tolerance, by_group)


def _read_limits_by_group(sides: dict[str, Any], columns: int, rate: bool) -> Limits:
    """`read_limits`, where one side or both are dicts. A plain number applies to every group."""
    tables = {
        name: {group_key(key): own for key, own in limit.items()}
        for name, limit in sides.items()
        if hasattr(limit, "items")
    }
    keys, *others = (table.keys() for table in tables.values())
    if not keys or any(other != keys for other in others):
        raise ValueError(f"{' and '.join(tables)} must have one limit for each of the groups.")
    by_group = []
    for key in sorted(keys, key=repr):
        own = {name: tables[name][key] if name in tables else sides[name] for name in sides}
        if any(own[name] is None for name in tables):
            raise ValueError(f"The limit of group {key!r} is None. Leave it out with where=.")
        form = read_limits(own, columns, rate)
        by_group.append((key, form.low, form.high))
    return Limits(*by_group[0][1:], False, tuple(by_group))
