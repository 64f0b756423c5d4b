"""A constraint over a data set that comes in batches."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from torch import Tensor

from torchcsa._common import positive
from torchcsa.constraints.constraint import Constraint, by_name
from torchcsa.constraints.means import MeanConstraint
from torchcsa.constraints.risk import TailConstraint

Named = dict[str, Constraint]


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
        else Constraint(item.value.detach().cpu().double())
        for name, item in named.items()
    }


def joined(batches: list[tuple[Named, float]]) -> Named:
    """The constraints of all the rows together, from copies on the host."""
    if not batches:
        raise ValueError("There are no batches. Make a fresh iterator over the data on each call.")
    first = batches[0][0]
    for named, _ in batches:
        if named.keys() != first.keys():
            raise ValueError(
                f"One batch has the constraints {list(first)} and another {list(named)}. "
                "Give every batch the same names."
            )
    whole: Named = {}
    for name, head in first.items():
        parts: list[Any] = [named[name] for named, _ in batches]
        if isinstance(head, MeanConstraint | TailConstraint):
            whole[name] = head.joined(parts)
        elif any(part.value.shape != head.value.shape for part in parts):
            raise ValueError(f"Constraint {name!r} changes shape between batches. Take its mean.")
        else:
            weights = [weight for _, weight in batches]
            mean: Any = sum(p.value * w for p, w in zip(parts, weights, strict=True))
            whole[name] = Constraint(mean / sum(weights))
    return whole
