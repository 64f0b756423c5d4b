"""How the entries of a constraint are made from a table of means.

The table has a row per group and a column per quantity; each of its places is a *cell*. Every
entry is linear in at most two cells. Entries are ordered so that a new group only appends.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from torchcsa._common import Array

# More groups than this are compared with a common centre, which takes linear time.
MOST_PAIRED_GROUPS = 32


class Terms(NamedTuple):
    """entries = first_factor·means[first] + second_factor·means[second] + offset ∓ centre.

    Where `centred` is a number of columns, each cell has two entries, 2·ratio·mean − centre − gap
    and centre − 2·mean − gap. At any centre, one group's first and another's second average to
    the excess of that pair. At ratio·max + min, the largest entry is that of the worst pair.
    """

    first: Array
    first_factor: Array
    second: Array
    second_factor: Array
    offset: Array
    centred: int = 0

    def entries(self, means: Array, centre: Array | None = None) -> Array:
        entries = self.first_factor * means[self.first] + self.offset
        if self.centred:
            return entries + self.shift(self.centre(means) if centre is None else centre)
        return entries + self.second_factor * means[self.second]

    def centre(self, highs: Array, lows: Array | None = None) -> Array:
        """For each column, from the cells that are not NaN."""
        high = np.fmax.reduce(highs.reshape(-1, self.centred))
        low = np.fmin.reduce((highs if lows is None else lows).reshape(-1, self.centred))
        return self.first_factor[0] / 2 * high + low

    def shift(self, centre: Array) -> Array:
        signed = np.stack([-centre, centre], 1).ravel()
        return np.tile(signed, len(self.first) // len(signed))

    def balanced(self, weights: Array) -> Array:
        """The centre is free, so the optimum has as much weight above it as below."""
        table = weights.reshape(-1, self.centred, 2)
        totals = table.sum(0)
        both = (totals > 0).all(1, keepdims=True)
        factors = totals.mean(1, keepdims=True) / np.where(both, totals, 1.0)
        return (table * np.where(both, factors, 1.0)).ravel()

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


@lru_cache(maxsize=64)
def terms_of(form: Form, groups: int, columns: int) -> Terms:
    if isinstance(form, Limits):
        sides = [(1.0, form.high), (-1.0, form.low)]
        offsets = np.stack([-sign * np.array(limits) for sign, limits in sides if limits], 1)
        return _one_cell_each([sign for sign, limits in sides if limits], offsets, groups)
    if groups > MOST_PAIRED_GROUPS:
        terms = _one_cell_each([2 * form.ratio, -2.0], np.full((columns, 2), -form.gap), groups)
        return terms._replace(centred=columns)
    later, earlier = (np.repeat(index, columns) for index in np.tril_indices(groups, -1))
    column = np.arange(len(later)) % columns
    pairs = np.stack([later, earlier], 1) * columns + column[:, None]
    pairs = pairs[np.lexsort((earlier, column, later))]
    ones = np.ones(pairs.size)
    return Terms(pairs.ravel(), form.ratio * ones, pairs[:, ::-1].ravel(), -ones, -form.gap * ones)


def _one_cell_each(factors: list[float], offsets: Array, groups: int) -> Terms:
    cells = np.repeat(np.arange(groups * len(offsets)), len(factors))
    first_factor = np.tile(factors, groups * len(offsets))
    return Terms(cells, first_factor, cells, 0 * first_factor, np.tile(offsets.ravel(), groups))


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
        cell = terms.first[entry]
        rivals = means[cell % terms.centred :: terms.centred] if terms.centred else means[[cell]]
        higher = float(np.fmax.reduce(rivals))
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
    if terms.centred:
        words.append("under the rest" if entry % 2 else "over the rest")
    return ", ".join(word for word in words if word)
