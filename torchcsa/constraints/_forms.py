"""Forms: the rules that turn a table of means into the entries of a constraint.

The table has a row for each group and a column for each quantity, such as each class's recall. A
*cell* is one mean in that table, and cells are numbered row by row. An entry is linear in at most
two cells. A *form* says which entries there are: `Limits` bounds each cell, and `Pairs` compares
groups. Entries are ordered so that a new group only appends entries.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from torchcsa._common import Array

# More groups than this are compared with a common centre, so that the number of entries grows
# linearly and not quadratically.
MOST_PAIRED_GROUPS = 32


class Terms(NamedTuple):
    """The coefficients of a constraint's entries, with one array element for each entry.

        entry = first_factor·means[first] + second_factor·means[second] + offset

    A comparison of more than `MOST_PAIRED_GROUPS` groups is *centred* instead. Each cell then has
    two entries, 2·ratio·mean − centre − gap and centre − 2·mean − gap. For any centre, the first
    entry of one group and the second entry of another average to the excess of that pair. With
    centre = ratio·max + min, the largest entry equals the excess of the worst pair.

    Attributes:
        first, second: The numbers of the cells.
        centred: The number of columns if the comparison is centred, and otherwise 0.
    """

    first: Array
    first_factor: Array
    second: Array
    second_factor: Array
    offset: Array
    centred: int = 0

    def entries(self, means: Array, centre: Array | None = None) -> Array:
        """The entries for these cell means. `centre` defaults to the centre of `means`."""
        entries = self.first_factor * means[self.first] + self.offset
        if self.centred:
            return entries + self.shift(self.centre(means) if centre is None else centre)
        return entries + self.second_factor * means[self.second]

    def centre(self, highs: Array, lows: Array | None = None) -> Array:
        """ratio·max(highs) + min(lows) in each column, ignoring NaN; `lows` defaults to highs."""
        high = np.fmax.reduce(highs.reshape(-1, self.centred))
        low = np.fmin.reduce((highs if lows is None else lows).reshape(-1, self.centred))
        return self.first_factor[0] / 2 * high + low

    def shift(self, centre: Array) -> Array:
        """What the centre adds to each entry: −centre and +centre, alternately."""
        signed = np.stack([-centre, centre], 1).ravel()
        return np.tile(signed, len(self.first) // len(signed))

    def balanced(self, weights: Array) -> Array:
        """The entries' `weights`, rescaled to equal totals on both sides of each centre.

        The centre is a free variable, so the optimal multipliers have this property.
        """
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
    """The form low ≤ mean ≤ high, in every cell.

    Attributes:
        low, high: One limit for each column; None if that side has no limit.
        equality: Whether the mean must equal `high`.
        by_group: If the groups have different limits, each one's key, `low` and `high`. The
            attributes `low` and `high` are then those of the first group.
    """

    low: tuple[float, ...] | None
    high: tuple[float, ...] | None
    equality: bool = False
    by_group: tuple[tuple[Any, Any, Any], ...] = ()

    def table(self, keys: Sequence[Hashable], side: int) -> Array:
        """The lower (side 0) or upper (1) limits as (groups, columns); NaN for an unknown group."""
        common: Any = (self.low, self.high)[side]
        if not self.by_group:
            return np.tile(common, (len(keys), 1))
        known, missing = (
            {key: own[side] for key, *own in self.by_group},
            np.full(len(common), np.nan),
        )
        return np.reshape([known.get(key, missing) for key in keys], (len(keys), len(common)))

    def require_limits_for(self, keys: Sequence[Hashable]) -> None:
        known = [key for key, *_ in self.by_group]
        if known and (missing := set(keys).difference(known)):
            raise ValueError(
                f"There is no limit for the group(s) {sorted(missing, key=repr)[:5]}. The dict of "
                f"limits has the keys {known[:12]}. Give every group a limit, or leave its rows "
                "out with where=."
            )

    @property
    def kind(self) -> str:
        """The name of this kind of limit. Checkpoints contain it, so it must not change."""
        if self.equality:
            return "target"
        return "band" if self.low and self.high else "floor" if self.low else "cap"


@dataclass(frozen=True)
class Pairs:
    """The form ratio·mean[a] − mean[b] ≤ gap, for all ordered pairs of groups in each column."""

    ratio: float
    gap: float
    # Checkpoints contain this text.
    kind = "comparison of groups"
    equality, by_group = False, ()


Form = Limits | Pairs


@lru_cache(maxsize=64)
def terms_of(form: Form, keys: tuple[Hashable, ...], columns: int) -> Terms:
    """The coefficients of the entries of `form`, for a table of these groups and columns."""
    if isinstance(form, Limits):
        signs = [1.0] * bool(form.high) + [-1.0] * bool(form.low)
        sides = [-sign * form.table(keys, sign > 0).ravel() for sign in signs]
        return _single_cell_terms(signs, np.stack(sides, 1))
    if (groups := len(keys)) > MOST_PAIRED_GROUPS:
        offsets = np.full((groups * columns, 2), -form.gap)
        return _single_cell_terms([2 * form.ratio, -2.0], offsets)._replace(centred=columns)
    later, earlier = (np.repeat(index, columns) for index in np.tril_indices(groups, -1))
    column = np.arange(len(later)) % columns
    pairs = np.stack([later, earlier], 1) * columns + column[:, None]
    pairs = pairs[np.lexsort((earlier, column, later))]
    ones = np.ones(pairs.size)
    return Terms(pairs.ravel(), form.ratio * ones, pairs[:, ::-1].ravel(), -ones, -form.gap * ones)


def _single_cell_terms(factors: list[float], offsets: Array) -> Terms:
    """Terms in which each cell has one entry per factor. `offsets` is (cells, factors)."""
    cells, first_factor = (
        np.arange(len(offsets)).repeat(len(factors)),
        np.tile(factors, len(offsets)),
    )
    return Terms(cells, first_factor, cells, 0 * first_factor, offsets.ravel())


class Statement(NamedTuple):
    """An entry in the user's units, such as a recall of 0.812 that must be "at least" 0.8.

    Attributes:
        band: The lower and the upper limit, if the quantity has both.
    """

    quantity: float
    relation: str
    limit: float
    band: tuple[float, float] | None = None


def bare_statement(value: float, equality: bool, limit: float = 0.0) -> Statement:
    """The `Statement` for an entry whose `value` is simply its quantity minus `limit`."""
    return Statement(value + limit, "equal to" if equality else "at most", limit)


def entry_statement(form: Form, terms: Terms, entry: int, value: float, means: Array) -> Statement:
    """The `Statement` for one entry of `form`, from its `value` and the cells' `means`."""
    offset = float(terms.offset[entry])
    if isinstance(form, Pairs) and form.ratio != 1:
        cell = terms.first[entry]
        candidates = (
            means[cell % terms.centred :: terms.centred] if terms.centred else means[[cell]]
        )
        higher = float(np.fmax.reduce(candidates))
        return Statement(form.ratio - value / higher if higher else 1.0, "at least", form.ratio)
    # The two bounds of a mean are neighbouring entries, with the upper one first.
    high, low = terms.offset[entry // 2 * 2 :][:2].tolist() if form.kind == "band" else (0, 0)
    band = (low, 0.0 - high) if form.kind == "band" else None
    if isinstance(form, Limits) and terms.first_factor[entry] < 0:
        return Statement(offset - value, "at least", offset, band)
    return bare_statement(value, form.equality, 0.0 - offset)._replace(band=band)


def limit_in_words(relation: str, limit: float, band: tuple[float, float] | None) -> str:
    """A limit as it is printed, such as "at most 0.05" or "between 0.1 and 0.3"."""
    return f"{relation} {limit:.4g}" if band is None else "between {:.4g} and {:.4g}".format(*band)


def group_means(means: Array, keys: Sequence[Hashable], columns: Sequence[str]) -> dict[str, Any]:
    """A dict from each cell's label to its mean or count. It is empty if there are no groups."""
    if list(keys) == [None]:
        return {}
    labels = (f"{key}, {column}" if column else str(key) for key in keys for column in columns)
    return dict(zip(labels, means.tolist(), strict=False))


def entry_label(terms: Terms, entry: int, keys: Sequence[Hashable], columns: Sequence[str]) -> str:
    """The text that identifies an entry in its constraint, such as "group 1 minus group 0"."""
    group, column = divmod(int(terms.first[entry]), len(columns))
    other = int(terms.second[entry]) // len(columns)
    words = [columns[column]]
    if other != group:
        words.append(f"group {keys[group]} minus group {keys[other]}")
    elif keys[group] is not None:
        words.append(f"group {keys[group]}")
    if terms.centred:
        words.append("under the rest" if entry % 2 else "over the rest")
    return ", ".join(word for word in words if word)
