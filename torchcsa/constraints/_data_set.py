"""Pools the constraints of several batches into constraints on the whole data set."""

import warnings
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcsa._common import positive
from torchcsa.constraints._means import MeanConstraint
from torchcsa.constraints.constraint import Constraint, by_name
from torchcsa.constraints.risk import TailConstraint

# The constraints of one batch, by name.
Named = dict[str, Constraint]


class NoBatchesError(ValueError):
    """The user's function gave no batches, usually because its iterator was used up."""

    def __str__(self) -> str:
        return "There are no batches. Make a fresh iterator over the data on each call."


def batches_of(source: Any) -> Iterator[tuple[Named, float]]:
    """Yield each batch's named constraints and its weight.

    `source` is the constraints of one batch, or an iterable of them. An item may be a pair
    (constraints, number of rows). Any other item has the weight 1.
    """
    if isinstance(source, tuple) and len(source) == 2 and _is_loss_and_constraints(*source):
        warnings.warn(
            "evaluate returned a tensor and then constraints, so that tensor is taken as a "
            "constraint too. If it is the loss, return only the constraints, and pass the loss as "
            "objective=.",
            stacklevel=2,
        )
    single = isinstance(source, Tensor | Constraint | Mapping) or not isinstance(source, Iterable)
    for item in [source] if single else source:
        if isinstance(item, tuple) and len(item) == 2:
            yield by_name(item[0]), positive("rows", item[1])
        else:
            yield by_name(item), 1.0


def _is_loss_and_constraints(first: Any, second: Any) -> bool:
    return (
        isinstance(first, Tensor) and not first.dim() and isinstance(second, Constraint | Mapping)
    )


def on_host(named: Named) -> Named:
    """Copies of the constraints on the CPU, in float64, that hold no autograd graph."""
    return {
        name: item.on_host()
        if isinstance(item, MeanConstraint | TailConstraint)
        else _with_value(item, item.value.detach().cpu().double(), item._rows)
        for name, item in named.items()
    }


def joined(batches: list[tuple[Named, float]]) -> Named:
    """Each constraint pooled over the batches that have it. The batches come from `on_host`.

    A ready-made constraint is pooled over its rows, an indexed constraint is averaged for each row
    number, and any other constraint is averaged with the batches' weights.
    """
    if not batches:
        raise NoBatchesError
    pooled: Named = {}
    for name in dict.fromkeys(name for named, _ in batches for name in named):
        parts: list[Any] = [named[name] for named, _ in batches if name in named]
        first = parts[0]
        if any(_limit_of(part) != _limit_of(first) for part in parts):
            raise ValueError(
                f"The items named {name!r} state different limits, so they are not batches of one "
                'constraint. Give each a name in a dict, such as {"first": a, "second": b}.'
            )
        if isinstance(first, MeanConstraint | TailConstraint):
            pooled[name] = first.joined(parts)
        elif first.size is not None:
            rows, inverse = np.unique(np.concatenate([p._rows for p in parts]), return_inverse=True)
            values = torch.cat([part.value.reshape(-1) for part in parts]).numpy()
            means = np.bincount(inverse, values) / np.bincount(inverse)
            pooled[name] = _with_value(first, torch.from_numpy(means), rows)
        elif any(part.value.shape != first.value.shape for part in parts):
            raise ValueError(f"Constraint {name!r} changes shape between batches. Take its mean.")
        else:
            weights = [weight for named, weight in batches if name in named]
            mean: Any = sum(p.value * w for p, w in zip(parts, weights, strict=True))
            pooled[name] = _with_value(first, mean / sum(weights), None)
    return pooled


def _limit_of(item: Constraint) -> tuple:
    """The settings that all the batches of one constraint must share."""
    known = (getattr(item, name, None) for name in ("form", "limit", "tail"))
    return item._default_name, item.equality, item.size, *known


def _with_value(template: Constraint, value: Tensor, rows: Any) -> Constraint:
    """A plain constraint with the settings of `template`, and this value and these row numbers."""
    index = None if rows is None else rows.reshape(value.shape)
    return Constraint(value, equality=template.equality, index=index, size=template.size)
