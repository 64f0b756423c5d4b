"""The safety margins that `make_feasible` adds to the constraints.

An *entry* is one scalar limit of a constraint. A repair continues until every entry's excess over
its limit, plus its margin, is at most 0.
"""

import math
from statistics import NormalDist

import numpy as np

from torchcsa._common import Array, counting_number, non_negative, probability
from torchcsa.constraints._forms import readable_label
from torchcsa.constraints._means import MeanConstraint
from torchcsa.constraints.constraint import Constraint
from torchcsa.constraints.risk import TailConstraint
from torchcsa.errors import NoFeasibleIterateError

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

    def of(self, name: str, constraint: Constraint, risks: int) -> Array | float:
        """The margin of each entry of `constraint`. An equality has none.

        `risks` is the sum of `ways_to_fail` over all constraints. The probability 1 − confidence is
        divided among them (Bonferroni's correction).
        """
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
            least_errors = constraint.standard_errors(least=True)
            _check_room(name, constraint, quantile * spread * least_errors)
        return self.fixed + guard + quantile * spread * constraint.standard_errors()


def _check_room(name: str, constraint: MeanConstraint, least_margins: Array) -> None:
    """Raise if no model could meet a rate's limit with `least_margins`, which saves the search."""
    terms = constraint.terms
    # A rate cannot fall below 0, and two groups cannot each be below the other. Floors are left
    # out, since the rows behind a precision change with the model.
    room = -terms.offset + np.maximum(-terms.first_factor - terms.second_factor, 0)
    shortfall = np.nan_to_num(least_margins - room) * (terms.first_factor > 0)
    if shortfall.max(initial=0) > 0:
        entry = int(shortfall.argmax())
        label = readable_label(constraint.label(entry))
        raise NoFeasibleIterateError(
            f"Constraint {name!r}{f' ({label})' if label else ''} rests on too few rows for this "
            f"confidence: it needs a margin of at least {least_margins[entry]:.3g}, and its limit "
            f"leaves room for {room[entry]:.3g}. Use more rows, merge small groups, or loosen it."
        )


def ways_to_fail(constraint: Constraint) -> int:
    """The number of one-sided bounds that `constraint` needs, for Bonferroni's correction.

    All entries follow from the groups' means, and each mean can only be too high or too low. So the
    number is at most twice that of the means, however many pairs of groups there are.
    """
    if isinstance(constraint, MeanConstraint):
        cells = len(constraint.groups.keys) * len(constraint.columns)
        return max(1, min(len(constraint.terms.first), 2 * cells))
    return 1
