"""The safety margins that `make_feasible` adds to the constraints.

A repair continues until every entry's excess over its limit, plus its margin, is at most 0.
"""

import math
from statistics import NormalDist

import numpy as np

from torchcsa._common import Array, counting_number, non_negative, probability
from torchcsa.constraints._forms import Pairs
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
        if self.fixed and isinstance(constraint, MeanConstraint):
            cause, remedy = "cannot keep this margin", "Lower the margin, or loosen the limit"
            _check_room(name, constraint, np.full(len(guard), self.fixed), cause, remedy)
        if self.confidence is None:
            return self.fixed + guard
        quantile = max(NormalDist().inv_cdf(1 - (1 - self.confidence) / risks), 0.0)
        spread = math.sqrt(1 + len(constraint.mass) / self.unseen)
        if isinstance(constraint, MeanConstraint) and constraint.is_rate:
            least = self.fixed + quantile * spread * constraint.standard_errors(least=True)
            cause = "rests on too few rows for this confidence"
            remedy = "Use more rows, merge small groups, or loosen the limit"
            _check_room(name, constraint, least, cause, remedy)
        return self.fixed + guard + quantile * spread * constraint.standard_errors()


def _check_room(
    name: str, constraint: MeanConstraint, least_margins: Array, cause: str, remedy: str
) -> None:
    """Raise if no model could meet the limit with `least_margins`, which saves the search."""
    form, terms, least = constraint.form, constraint.terms, np.nan_to_num(least_margins)
    if form.kind == "band":
        # A mean's two bounds are neighbouring entries, whose margins must fit between the bounds.
        room = np.repeat(-terms.offset.reshape(-1, 2).mean(1), 2)
        least = np.repeat(least.reshape(-1, 2).mean(1), 2)
    elif not (constraint.is_rate and constraint.has_fixed_mass):
        return
    elif isinstance(form, Pairs):
        # The most room is left when every group has the rate 1.
        room = np.where(terms.first_factor > 0, form.gap + 1 - form.ratio, np.inf)
    else:
        room = -terms.offset if form.kind == "cap" else 1 - terms.offset
    if (least > room).any():
        entry = int((least - room).argmax())
        label = constraint.label(entry)
        raise NoFeasibleIterateError(
            f"Constraint {name!r}{f' ({label})' if label else ''} {cause}: it needs a margin of at "
            f"least {least[entry]:.3g}, and its limit leaves room for {room[entry]:.3g}. {remedy}."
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
