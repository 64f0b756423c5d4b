"""How the entries of a constraint are made from a table of means.

The table has a row per group and a column per quantity; each of its places is a *cell*. Every
entry is linear in at most two cells. Entries are ordered so that a new group only appends.
"""

import itertools
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from torchcsa._common import Array


class Terms(NamedTuple):
    """entries = first_factor·means[first] + second_factor·means[second] + offset."""

    first: Array
    first_factor: Array
    second: Array
    second_factor: Array
    offset: Array

    def entries(self, means: Array) -> Array:
        return (
            self.first_factor * means[self.first]
            + self.second_factor * means[self.second]
            + self.offset
        )

    def cell_factors(self, weights: Array, cells: int) -> Array:
        """The derivative of weights·entries with respect to each cell's mean."""
        return np.bincount(self.first, weights * self.first_factor, cells) + np.bincount(
            self.second, weights * self.second_factor, cells
        )


@dataclass(frozen=True)
class Limits:
    """low ≤ mean ≤ high in every cell; each side is absent, or has one limit per column.

    With `equality`, the mean is wanted at `high`.
    """

    low: tuple[float, ...] | None
    high: tuple[float, ...] | None
    equality: bool = False

    @property
    def kind(self) -> str:
        if self.equality:
            return "target"
        return "band" if self.low and self.high else "floor" if self.low else "cap"


@dataclass(frozen=True)
class Pairs:
    """ratio·mean[a] − mean[b] ≤ gap for every ordered pair of groups, in each column."""

    ratio: float
    gap: float
    kind = "comparison of groups"
    equality = False


Form = Limits | Pairs


@lru_cache(maxsize=256)
def terms_of(form: Form, groups: int, columns: int) -> Terms:
    rows: list[tuple[int, float, int, float, float]] = []
    for group, column in itertools.product(range(groups), range(columns)):
        cell = group * columns + column
        if isinstance(form, Pairs):
            for other in range(column, cell, columns):
                rows.append((cell, form.ratio, other, -1.0, -form.gap))
                rows.append((other, form.ratio, cell, -1.0, -form.gap))
        else:
            if form.high:
                rows.append((cell, 1.0, cell, 0.0, -form.high[column]))
            if form.low:
                rows.append((cell, -1.0, cell, 0.0, form.low[column]))
    first, first_factor, second, second_factor, offset = np.array(rows).reshape(-1, 5).T.copy()
    return Terms(first.astype(int), first_factor, second.astype(int), second_factor, offset)


class Statement(NamedTuple):
    """An entry in the user's units: recall 0.812, "at least", 0.8."""

    quantity: float
    relation: str
    limit: float


def bare_statement(value: float, equality: bool, limit: float = 0.0) -> Statement:
    return Statement(value + limit, "equal to" if equality else "at most", limit)


def entry_statement(form: Form, terms: Terms, entry: int, value: float, means: Array) -> Statement:
    """`value` is the entry's, and `means` are the cells'."""
    offset = float(terms.offset[entry])
    if isinstance(form, Pairs) and form.ratio != 1:
        higher = float(means[terms.first[entry]])
        return Statement(form.ratio - value / higher if higher else 1.0, "at least", form.ratio)
    if isinstance(form, Limits) and terms.first_factor[entry] < 0:
        return Statement(offset - value, "at least", offset)
    return bare_statement(value, form.equality, 0.0 - offset)


def group_means(means: Array, keys: Sequence[Hashable], columns: Sequence[str]) -> dict[str, float]:
    """Each cell's mean by its label, where there are groups."""
    if list(keys) == [None]:
        return {}
    labels = (f"{key}, {column}" if column else str(key) for key in keys for column in columns)
    return dict(zip(labels, means.tolist(), strict=False))


def entry_label(terms: Terms, entry: int, keys: Sequence[Hashable], columns: Sequence[str]) -> str:
    """Words that tell one entry from the others of its constraint."""
    group, column = divmod(int(terms.first[entry]), len(columns))
    other = int(terms.second[entry]) // len(columns)
    words = [columns[column]]
    if other != group:
        words.append(f"group {keys[group]} over {keys[other]}")
    elif keys[group] is not None:
        words.append(f"group {keys[group]}")
    return ", ".join(word for word in words if word)
