"""The safety margins that `make_feasible` adds to the constraints.

A repair continues until every entry's excess over its limit, plus its margin, is at most 0.
"""

import math
from collections.abc import Mapping
from statistics import NormalDist
from typing import Any

import numpy as np

from torchcsa._common import Array, counting_number, non_negative, probability
from torchcsa.constraints._forms import Pairs
from torchcsa.constraints._means import MeanConstraint
from torchcsa.constraints.constraint import Constraint
from torchcsa.constraints.risk import TailConstraint
from torchcsa.repair.coverage import MOST_LISTED

# The least margin, as a fraction of the limit. An exact tie could fail a later check in float32.
TIE_GUARD = 1e-6


class Margin:
    """The user's choice of margin: fixed + z·√(1 + rows / unseen_rows)·standard error.

    Args:
        fixed: A margin in the constraint's own units.
        confidence: The probability that all limits hold on new rows, which sets the normal quantile
            z. With None, the second term is left out.
        unseen_rows: The number of those new rows; None for the whole population.
    """

    def __init__(self, fixed: float, confidence: float | None, unseen_rows: int | None) -> None:
        self.fixed = non_negative("margin", fixed)
        self.confidence = None if confidence is None else probability("confidence", confidence)
        if unseen_rows is not None and confidence is None:
            raise ValueError("unseen_rows has no effect without confidence. Pass both.")
        self.unseen = (
            math.inf if unseen_rows is None else counting_number("unseen_rows", unseen_rows)
        )

    @property
    def is_wanted(self) -> bool:
        return bool(self.fixed) or self.confidence is not None

    def of(self, name: str, constraint: Constraint, risks: int, factors: Any = 1.0) -> Any:
        """The margin of each entry of `constraint`. An equality has none.

        Args:
            risks: The sum of `ways_to_fail` over all constraints. The probability 1 − confidence is
                divided among them (Bonferroni's correction).
            factors: For each cell, the variance of its estimate over that of a mean of all rows.
        """
        if constraint.equality:
            return 0.0
        if isinstance(constraint, MeanConstraint):
            guard = TIE_GUARD * np.abs(constraint.terms.offset)
        elif isinstance(constraint, TailConstraint):
            guard = TIE_GUARD * np.abs([constraint.limit])
        elif self.confidence is None:
            return self.fixed
        if self.confidence is not None and not (
            constraint._knows_its_rows and constraint.size is None
        ):
            raise ValueError(
                f"confidence needs the rows behind constraint {name!r}, which is a plain value. "
                "Build it with torchcsa.constraints from one value per row, as in at_most(values, "
                "limit), or use margin."
            )
        assert isinstance(constraint, MeanConstraint | TailConstraint)
        if self.confidence is None:
            return self.fixed + guard
        factors = factors + len(constraint.mass) / self.unseen
        return (
            self.fixed + guard + self._quantile(risks) * constraint.standard_errors(factors=factors)
        )

    def lack_of_room(self, named: Mapping[str, Constraint], for_any_model: bool) -> str:
        """A message if some limit leaves no room for its margin; otherwise the empty string.

        Args:
            for_any_model: Whether to count only the margin that even a perfect model would need. A
                mean's margin then does not count, since it shrinks with the spread of the values.
        """
        risks = sum(map(ways_to_fail, named.values()))
        for name, item in named.items():
            if not isinstance(item, MeanConstraint) or item.equality or not self.is_wanted:
                continue
            room = room_of(item)
            if (self.fixed > room).any():
                return (
                    f"{_named(name, item, int(room.argmin()))} cannot keep this margin: it needs a "
                    f"margin of {self.fixed:.3g}, and its limit leaves room for {room.min():.3g}. "
                    "Lower the margin, or loosen the limit."
                )
            if self.confidence is None or (for_any_model and not item.is_rate):
                continue
            sampling, least = (
                _paired(item, self._quantile(risks) * np.nan_to_num(item.standard_errors(own)))
                for own in (False, item.is_rate)
            )
            if item.is_rate and item.has_fixed_mass and item.form.kind in ("cap", "floor"):
                # The normal approximation is too lenient on a perfect model with very few rows.
                risk, rows = (1 - self.confidence) / risks, item.cell_rows()[item.terms.first]
                with np.errstate(divide="ignore", invalid="ignore"):
                    needed = math.log(risk) / np.log1p(-room.clip(max=1))
                    least = np.fmax(least, room * np.sqrt(needed / rows))
            ratios = least * math.sqrt(1 + item.rows / self.unseen) / (room - self.fixed + 1e-300)
            if ratios.max() > 1:
                entry = int(ratios.argmax())
                own = sampling[entry] if isinstance(item.form, Pairs) else least[entry]
                message = self._too_few_rows(name, item, entry, own, room[entry] - self.fixed)
                short = np.flatnonzero(ratios > 1).tolist()
                others = [e for e in short if item.label(e) != item.label(entry)]
                return message + f" Also too small: {listed(item, others)}." * bool(others)
        return ""

    def _too_few_rows(
        self, name: str, item: MeanConstraint, entry: int, margin: float, room: float
    ) -> str:
        """The message for an entry that needs `margin` to cover the population."""
        rows, unseen = entry_rows(item, entry), item.rows / self.unseen
        # With g times the rows, the margin is margin·√(1/g + rows / unseen_rows).
        inverse = (room / margin) ** 2 - unseen
        needed = (
            f"about {math.ceil(rows / inverse):,} rows or more"
            if inverse > 0
            else "a larger unseen_rows"
        )
        who = "even a perfect model" if item.is_rate and not isinstance(item.form, Pairs) else "it"
        return (
            f"{_named(name, item, entry)} rests on too few rows for this confidence: it needs a "
            f"margin of {margin * math.sqrt(1 + unseen):.3g}, and its limit leaves room for "
            f"{room:.3g}. It has {rows:,} rows that count, and {who} needs {needed}. Use more "
            "rows, merge small groups, or loosen the limit."
        )

    def _quantile(self, risks: int) -> float:
        assert self.confidence is not None
        return max(NormalDist().inv_cdf(1 - (1 - self.confidence) / risks), 0.0)


def room_of(item: MeanConstraint) -> Array:
    """The largest margin that each entry could keep, if both sides of a limit keep the same one."""
    form, terms = item.form, item.terms
    if form.kind == "band":
        return _paired(item, -terms.offset)
    if isinstance(form, Pairs) and (form.ratio == 1 or (item.is_rate and item.has_fixed_mass)):
        # Under a ratio, the most room is left when every group has the rate 1.
        return np.where(terms.first_factor > 0, form.gap + 1 - form.ratio, np.inf)
    if item.is_rate and item.has_fixed_mass:
        return -terms.offset if form.kind == "cap" else 1 - terms.offset
    return np.full(len(terms.first), np.inf)


def entry_rows(item: MeanConstraint, entry: int) -> int:
    """The number of rows in the smaller of an entry's cells."""
    return int(item.cell_rows()[[item.terms.first[entry], item.terms.second[entry]]].min())


def wide_margins(item: Constraint, margins: Array) -> Array:
    """Whether each entry is a rate whose margin takes over half the room that its limit leaves."""
    if not (isinstance(item, MeanConstraint) and item.is_rate) or item.equality:
        return np.zeros(len(margins), bool)
    return margins > room_of(item) / 2


def listed(item: MeanConstraint, entries: Any) -> str:
    """The labels of the first few of `entries`, each with its number of rows."""
    rows = {item.label(entry): entry_rows(item, entry) for entry in entries[: 2 * MOST_LISTED + 1]}
    shown = [f"{label} ({count:,} rows)".strip() for label, count in rows.items()]
    return ", ".join(shown[:MOST_LISTED]) + " and more" * (len(shown) > MOST_LISTED)


def _paired(item: MeanConstraint, numbers: Array) -> Array:
    """For a band, the mean over the two neighbouring entries that bound each cell."""
    return numbers.reshape(-1, 2).mean(1).repeat(2) if item.form.kind == "band" else numbers


def _named(name: str, item: MeanConstraint, entry: int) -> str:
    return f"Constraint {name!r}{f' ({label})' if (label := item.label(entry)) else ''}"


def ways_to_fail(constraint: Constraint) -> int:
    """The number of one-sided bounds that `constraint` needs, for Bonferroni's correction.

    All entries follow from the groups' means, and each mean can only be too high or too low. So the
    number is at most twice that of the means, however many pairs of groups there are.
    """
    if isinstance(constraint, MeanConstraint):
        cells = len(constraint.groups.keys) * len(constraint.columns)
        return max(1, min(len(constraint.terms.first), 2 * cells))
    return 1
