"""Reads what the user's `evaluate` gives, and pools its batches into one data set."""

import copy
import numbers
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcsa._common import Array, positive
from torchcsa.constraints._means import MeanConstraint
from torchcsa.constraints.constraint import Constraint, as_loss, by_name
from torchcsa.constraints.risk import TailConstraint

# The constraints of one batch, by name.
Named = dict[str, Constraint]


class Batch(NamedTuple):
    """One item of `evaluate`. `rows` and `loss` are None unless the item gave them."""

    named: Named
    rows: float | None = None
    loss: Any = None


class NoBatchesError(ValueError):
    """The user's function gave no batches, usually because its iterator was used up."""

    def __str__(self) -> str:
        return "There are no batches. Make a fresh iterator over the data on each call."


def batches_of(source: Any) -> Iterator[Batch]:
    """The batches in the result of `evaluate`, which is one item or an iterable of items.

    An item is `constraints` or `(loss, constraints)`, as `select` takes them, and may have the
    number of rows as a further, last member.
    """
    is_one = isinstance(source, Tensor | Constraint | Mapping) or not isinstance(source, Iterable)
    for item in [source] if is_one or _is_item(source) else source:
        loss = rows = None
        if _is_item(item):
            if _is_count(item[-1]):
                item, rows = item[:-1], positive("rows", item[-1])
            loss, item = (as_loss(item[0]), item[1]) if len(item) == 2 else (None, item[0])
        item = item() if callable(item) else item
        if isinstance(item, Mapping):
            item = {name: own() if callable(own) else own for name, own in item.items()}
        named = by_name(item, allow_none=loss is not None)
        yield Batch({name: _with_rows(own, rows) for name, own in named.items()}, rows, loss)


def _is_item(item: Any) -> bool:
    """Whether `item` is a tuple that describes one batch, and not a tuple of batches."""
    if not isinstance(item, tuple) or len(item) not in (2, 3):
        return False
    starts_with_loss = isinstance(item[0], Tensor) or callable(item[0])
    return _is_count(item[-1]) or (len(item) == 2 and starts_with_loss)


def _is_count(item: Any) -> bool:
    is_whole = isinstance(item, Tensor) and not (item.is_floating_point() or item.is_complex())
    return is_whole or isinstance(item, numbers.Real)


def _with_rows(item: Constraint, rows: float | None) -> Constraint:
    """`item`, in which a value that is a whole batch's mean has the weight of the batch's rows."""
    if rows is None or not isinstance(item, MeanConstraint) or item.is_rate or item.rows != 1:
        return item
    weighted = copy.copy(item)
    weighted.mass = item.mass * rows
    return weighted


def mean_loss(batches: list[Batch]) -> float:
    """The mean of the batches' losses, weighted by their rows; NaN if no batch has a loss."""
    pairs = [(batch.loss, batch.rows or 1.0) for batch in batches if batch.loss is not None]
    return sum(loss * rows for loss, rows in pairs) / sum(r for _, r in pairs) if pairs else np.nan


def on_host(batch: Batch) -> Batch:
    """A copy of `batch` on the CPU, in float64, that holds no autograd graph."""
    named = {
        name: item.on_host()
        if isinstance(item, MeanConstraint | TailConstraint)
        else _with_value(item, item.value.detach().cpu().double(), item._rows)
        for name, item in batch.named.items()
    }
    return Batch(named, batch.rows, None if batch.loss is None else float(batch.loss.detach()))


def joined(batches: list[Batch]) -> Named:
    """Each constraint pooled over the batches that have it. The batches come from `on_host`.

    A ready-made constraint is pooled over its rows, an indexed constraint is averaged for each row
    number, and any other constraint is averaged with the batches' `rows` as weights.
    """
    if not batches:
        raise NoBatchesError
    pooled: Named = {}
    for name in dict.fromkeys(name for batch in batches for name in batch.named):
        parts: list[Any] = [batch.named[name] for batch in batches if name in batch.named]
        rows = [batch.rows for batch in batches if name in batch.named]
        first = parts[0]
        if any(_limit_of(part) != _limit_of(first) for part in parts):
            raise ValueError(
                f"The items named {name!r} state different limits, so they are not batches of one "
                'constraint. Give each a name in a dict, such as {"first": a, "second": b}.'
            )
        if None in rows and not first._knows_its_rows:
            _require_equal(name, parts)
        if isinstance(first, MeanConstraint | TailConstraint):
            pooled[name] = first.joined(parts)
        elif first.size is not None:
            index, inverse = np.unique(
                np.concatenate([p._rows for p in parts]), return_inverse=True
            )
            values = torch.cat([part.value.reshape(-1) for part in parts]).numpy()
            means = np.bincount(inverse, values) / np.bincount(inverse)
            pooled[name] = _with_value(first, torch.from_numpy(means), index)
        elif any(part.value.shape != first.value.shape for part in parts):
            raise ValueError(f"Constraint {name!r} changes shape between batches. Take its mean.")
        else:
            weights = [own or 1.0 for own in rows]
            mean: Any = sum(p.value * w for p, w in zip(parts, weights, strict=True))
            pooled[name] = _with_value(first, mean / sum(weights), None)
    return pooled


def repeated_names(by_rank: list[list[Batch]]) -> list[set[str]]:
    """For each rank, the constraints whose rows an earlier rank has given too.

    Counting those again would understate the sampling error. The batches come from `on_host`.
    """
    seen: dict[str, list[Array]] = {}
    repeated: list[set[str]] = [set() for _ in by_rank]
    for names, batches in zip(repeated, by_rank if len(by_rank) > 1 else (), strict=False):
        given = (item for batch in batches for item in batch.named.items())
        for name in {name for name, own in given if own._knows_its_rows and own.size is None}:
            rows = np.sort(
                np.concatenate([row_values(b.named[name]) for b in batches if name in b.named])
            )
            earlier = seen.setdefault(name, [])
            # Rows whose values are all equal cannot be told apart.
            if (spread := np.ptp(rows) if len(rows) else 0.0) and any(
                own.shape == rows.shape and np.allclose(own, rows, 0, 1e-6 * spread)
                for own in earlier
            ):
                names.add(name)
            earlier.append(rows)
    return repeated


def row_values(item: Any) -> Array:
    """The number that the model gives each row: a rate's score, or the row's value."""
    scores = getattr(item, "host_scores", None)
    return np.nan_to_num((item._differentiable if scores is None else scores).numpy()).ravel()


def _require_equal(name: str, parts: list[Constraint]) -> None:
    """Without their rows, batches can be averaged only if their weights do not matter."""
    first, *others = (part.value.numpy() for part in parts)
    if not all(np.array_equal(first, other, equal_nan=True) for other in others):
        raise ValueError(
            f"Constraint {name!r} comes in several batches, and does not tell how many rows each "
            "batch averages. Yield (constraints, rows) or (loss, constraints, rows), on every "
            "rank. If the items are different limits and not batches, return a dict."
        )


def _limit_of(item: Constraint) -> tuple:
    """The settings that all the batches of one constraint must share."""
    known = (getattr(item, name, None) for name in ("form", "limit", "tail"))
    return item._default_name, item.equality, item.size, *known


def _with_value(template: Constraint, value: Tensor, rows: Any) -> Constraint:
    """A plain constraint with the settings of `template`, and this value and these row numbers."""
    index = None if rows is None else rows.reshape(value.shape)
    surrogate = value if template._has_surrogate else None
    return Constraint(value, surrogate, equality=template.equality, index=index, size=template.size)
