"""A constraint over a data set that comes in batches."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcsa._common import positive
from torchcsa.constraints._means import MeanConstraint
from torchcsa.constraints.constraint import Constraint, by_name
from torchcsa.constraints.risk import TailConstraint

Named = dict[str, Constraint]


class NoBatchesError(ValueError):
    def __str__(self) -> str:
        return "There are no batches. Make a fresh iterator over the data on each call."


def batches_of(source: Any) -> Iterator[tuple[Named, float]]:
    """One batch's constraints, or an iterable of them, each with its weight."""
    single = isinstance(source, Tensor | Constraint | Mapping) or not isinstance(source, Iterable)
    for item in [source] if single else source:
        if isinstance(item, tuple) and len(item) == 2:
            yield by_name(item[0]), positive("rows", item[1])
        else:
            yield by_name(item), 1.0


def on_host(named: Named) -> Named:
    """Copies on the CPU, in float64, that hold no graph."""
    return {
        name: item.on_host()
        if isinstance(item, MeanConstraint | TailConstraint)
        else _like(item, item.value.detach().cpu().double(), item._rows)
        for name, item in named.items()
    }


def joined(batches: list[tuple[Named, float]]) -> Named:
    """Each constraint over the rows of all the batches that have it, from copies on the host."""
    if not batches:
        raise NoBatchesError
    whole: Named = {}
    for name in dict.fromkeys(name for named, _ in batches for name in named):
        parts: list[Any] = [named[name] for named, _ in batches if name in named]
        head = parts[0]
        if any(_limit_of(part) != _limit_of(head) for part in parts):
            raise ValueError(
                f"The items named {name!r} state different limits, so they are not batches of one "
                'constraint. Give each a name in a dict, such as {"first": a, "second": b}.'
            )
        if isinstance(head, MeanConstraint | TailConstraint):
            whole[name] = head.joined(parts)
        elif head.size is not None:
            rows, places = np.unique(np.concatenate([p._rows for p in parts]), return_inverse=True)
            values = torch.cat([part.value.reshape(-1) for part in parts]).numpy()
            means = np.bincount(places, values) / np.bincount(places)
            whole[name] = _like(head, torch.from_numpy(means), rows)
        elif any(part.value.shape != head.value.shape for part in parts):
            raise ValueError(f"Constraint {name!r} changes shape between batches. Take its mean.")
        else:
            weights = [weight for named, weight in batches if name in named]
            mean: Any = sum(p.value * w for p, w in zip(parts, weights, strict=True))
            whole[name] = _like(head, mean / sum(weights), None)
    return whole


def _limit_of(item: Constraint) -> tuple:
    """What the batches of one constraint have in common."""
    known = (getattr(item, name, None) for name in ("form", "limit", "tail"))
    return item._default_name, item.equality, item.size, *known


def _like(model: Constraint, value: Tensor, rows: Any) -> Constraint:
    index = None if rows is None else rows.reshape(value.shape)
    return Constraint(value, equality=model.equality, index=index, size=model.size)
