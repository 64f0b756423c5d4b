"""How far inside its limit `make_feasible` must bring each entry."""

import math
from statistics import NormalDist

import numpy as np

from torchcsa._common import Array, counting_number, non_negative, probability
from torchcsa.constraints._means import MeanConstraint
from torchcsa.constraints.constraint import Constraint
from torchcsa.constraints.risk import TailConstraint
from torchcsa.errors import NoFeasibleIterateError

# Relative to the limit: a value that only ties with it could fail a check made in float32.
TIE_GUARD = 1e-6


class Margin:
    """How far inside its limit each entry must end."""

    def __init__(self, fixed: float, confidence: float | None, unseen_rows: int | None) -> None:
        self.fixed = non_negative("margin", fixed)
        self.confidence = None if confidence is None else probability("confidence", confidence)
        if unseen_rows is not None and confidence is None:
            raise ValueError("unseen_rows has no effect without confidence. Pass both.")
        self.unseen = (
            math.inf if unseen_rows is None else counting_number("unseen_rows", unseen_rows)
        )

    def of(self, name: str, constraint: Constraint, risks: int) -> Array | float:
        """`risks` is the number of ways to fail, which share 1 − confidence."""
        if constraint.equality:
            return 0.0
        if isinstance(constraint, MeanConstraint):
            guard = TIE_GUARD * np.abs(constraint.terms.offset)
        elif isinstance(constraint, TailConstraint):
            guard = TIE_GUARD * np.abs([constraint.limit])
        elif self.confidence is None:
            return self.fixed
        else:
            raise ValueError(
                f"confidence needs the rows behind constraint {name!r}, which is a plain value. "
                "Build it with torchcsa.constraints, such as at_most(values, limit), or use margin."
            )
        if self.confidence is None:
            return self.fixed + guard
        quantile = max(NormalDist().inv_cdf(1 - (1 - self.confidence) / risks), 0.0)
        spread = math.sqrt(1 + len(constraint.mass) / self.unseen)
        if isinstance(constraint, MeanConstraint) and constraint.is_rate:
            _check_room(name, constraint, quantile * spread * constraint.standard_errors(True))
        return self.fixed + guard + quantile * spread * constraint.standard_errors()


def _check_room(name: str, constraint: MeanConstraint, least_margins: Array) -> None:
    """Refuse at once where no model could leave the margin, rather than search in vain."""
    terms = constraint.terms
    # A rate cannot fall below 0, and two groups cannot each be below the other. Floors are left
    # out, since the rows behind a precision change with the model.
    room = -terms.offset + np.maximum(-terms.first_factor - terms.second_factor, 0)
    shortfall = np.nan_to_num(least_margins - room) * (terms.first_factor > 0)
    if shortfall.max(initial=0) > 0:
        entry = int(shortfall.argmax())
        label = constraint.label(entry)
        raise NoFeasibleIterateError(
            f"Constraint {name!r}{f' ({label})' if label else ''} rests on too few rows for this "
            f"confidence: it needs a margin of at least {least_margins[entry]:.3g}, and its limit "
            f"leaves room for {room[entry]:.3g}. Use more rows, merge small groups, or loosen it."
        )


def ways_to_fail(constraint: Constraint) -> int:
    # Entries that compare groups move together: each cell can stray up or down, and no more.
    if isinstance(constraint, MeanConstraint):
        cells = len(constraint.groups.keys) * len(constraint.columns)
        return max(1, min(len(constraint.terms.first), 2 * cells))
    return 1
