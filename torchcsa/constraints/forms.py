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
    """low ≤ mean ≤ high in every cell; each side is absent, or has one limit per column."""

    low: tuple[float, ...] | None
    high: tuple[float, ...] | None

    @property
    def kind(self) -> str:
        return "band" if self.low and self.high else "floor" if self.low else "cap"


@dataclass(frozen=True)
class Pairs:
    """ratio·mean[a] − mean[b] ≤ gap for every ordered pair of groups, in each column."""

    ratio: float
    gap: float
    kind = "comparison of groups"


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
