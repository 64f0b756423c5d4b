"""Decides when a search has failed, and tells the user which limits would succeed."""

import math

import numpy as np

from torchcsa._common import Array
from torchcsa.constraints._forms import Pairs
from torchcsa.constraints._means import MeanConstraint
from torchcsa.constraints.constraint import Constraint
from torchcsa.errors import NoFeasibleIterateError
from torchcsa.repair.constancy import Constancy
from torchcsa.repair.margins import entry_rows, listed, wide_margins
from torchcsa.repair.measurement import Measurement
from torchcsa.repair.report import ConstraintReport
from torchcsa.repair.verdicts import measured_report

# After the first number of passes, a search goes on only while the last half of that many passes
# has cut the violation to the second fraction. It never makes more passes than the third number.
PATIENCE, PROGRESS, MOST_PASSES = 50, 0.7, 300
# A suggested limit is looser than the closest model needs, by this fraction of the distance between
# that model and the given one, or by a standard error. A search for it will take another path.
ALLOWANCE = 0.25


class Attempts:
    """The record of one search: how near each measured model came, and which one came nearest.

    Constraints have different units, so each one's violation is divided by its largest so far.

    Args:
        first_pass: The number of passes that were made before those that this record counts.
    """

    def __init__(self, data: Measurement, constancy: Constancy, first_pass: int) -> None:
        self._data, self._constancy, self._first_pass = data, constancy, first_pass
        self._start = self._closest = data.latest
        self._norms: list[list[float]] = []
        self._passes: list[int] = []
        self._place = 0

    def note(self) -> Array:
        """Record the latest reading, and return its values."""
        reading, values = self._data.latest, self._data.values
        parts = reading.by_name(values).values()
        self._norms.append([float(np.linalg.norm(part.clip(min=0))) for part in parts])
        self._passes.append(self._data.call.passes - self._first_pass)
        violations = self._violations()
        if violations[-1] < violations[self._place] and not self._constancy.is_nearly_constant(
            reading
        ):
            self._closest, self._place = reading, len(violations) - 1
        return values

    def have_stalled(self) -> bool:
        passes = self._data.call.passes - self._first_pass
        if not PATIENCE <= passes < MOST_PASSES:
            return passes >= MOST_PASSES
        violations, is_old = self._violations(), np.array(self._passes) <= passes - PATIENCE // 2
        return bool(violations.min() > PROGRESS * violations[is_old].min(initial=np.inf))

    def error(self, cause: str = "") -> NoFeasibleIterateError:
        """The error that describes the closest model. `cause` replaces its first sentence."""
        closest, noise = self._closest, self._data.noise
        report, lines = measured_report(closest, noise), []
        for name, shortfalls in closest.by_name(noise.added_to(closest.sides)).items():
            item, first = closest.pooled[name], self._start.sides[name].max(initial=-np.inf)
            gain, shortfall = first - shortfalls.max(initial=-1e300), shortfalls.max(initial=0.0)
            error = closest.by_name(closest.standard_errors)[name].max(initial=0.0)
            allowance = max(ALLOWANCE * min(max(gain, -gain / 2), 2 * shortfall), error)
            lines.append(_line(name, report.constraints[name], item, shortfalls, allowance))
            if shortfalls.max(initial=0) > 0:
                lines += _causes(item, shortfalls, closest.margins(name))
        cause = cause or "The repair found no weights that meet all the constraints and margins."
        return NoFeasibleIterateError(
            f"{cause} In the closest model that is not constant:\n" + "\n".join(lines) + "\nThe "
            "suggested limits leave some room beyond that model. Loosen all of them together, or "
            "train longer.",
            report,
        )

    def _violations(self) -> Array:
        table = np.array(self._norms)
        largest = np.where(np.isfinite(table), table, 0.0).max(0)
        # A sum would prefer to give up one constraint entirely, and a norm prefers a compromise.
        return np.linalg.norm(table / np.where(largest > 0, largest, 1.0), axis=1)


def _line(
    name: str, found: ConstraintReport, item: Constraint, shortfalls: Array, allowance: float
) -> str:
    """One constraint's line of the message: its value, its margin, and how far to loosen it.

    `shortfalls` are the constraint's sides with their margins, and `allowance` is added to them.
    """
    shortfall = float(shortfalls.max(initial=-np.inf))
    if shortfall == np.inf:
        return f"- constraint {name!r} has no finite value on this data"
    entry = f" for {found.entry}" if found.entry else ""
    line = (
        f"- constraint {name!r} was {found.quantity:.4g}{entry}, and must be "
        f"{found.relation} {found.limit:.4g}"
    )
    margin = shortfall - found.estimate
    if margin > 1e-5 * max(abs(found.limit), abs(shortfall)):
        line += f" by a margin of {margin:.2g}"
    if shortfall <= 0:
        return f"{line}: met"
    change = shortfall + allowance
    if found.relation == "equal to":
        return f"{line}: allow a tolerance of about {_rounded(change + found.slack, change, 1):g}"
    if isinstance(form := getattr(item, "form", None), Pairs) and form.ratio != 1:
        # The excess of a ratio of rates is in the units of the higher rate.
        change /= float(np.nanmax(item.cell_means())) or 1.0  # type: ignore[attr-defined]
    sign = 1 if found.relation == "at most" else -1
    loosened = _rounded(found.limit + sign * change, change, sign)
    if getattr(item, "is_rate", False) and not 0 < loosened < 1:
        return f"{line}: no limit near it was reached, so drop it or give it more rows"
    line += f": loosen it to about {loosened:g}"
    others = [entry for entry in np.flatnonzero(shortfalls > 0) if entry != found._place]
    if others and isinstance(item, MeanConstraint) and item.form.by_group:
        return f"{line}, and by as much for {listed(item, others)}"
    return f"{line}, and by as much for {len(others)} more of its entries" if others else line


def _rounded(number: float, change: float, sign: int) -> float:
    """`number` rounded up, or down if `sign` is −1, at the second digit of `change`."""
    unit = 10.0 ** (math.floor(math.log10(max(change, 1e-4 * abs(number)))) - 1)
    return sign * math.ceil(sign * number / unit) * unit


def _causes(item: Constraint, shortfalls: Array, margins: Array) -> list[str]:
    """Further lines on a violated constraint, if its rows are too few or are chosen by a mask."""
    if not isinstance(item, MeanConstraint) or not item.has_fixed_mass:
        return []
    lines, entry, terms = [], int(shortfalls.argmax()) // (1 + item.equality), item.terms
    error = item.standard_errors()[entry] / (2 if terms.centred else 1)
    room = min(abs(terms.offset[entry]), 1 - abs(terms.offset[entry]))
    is_noisy = item.is_rate and error >= max(room / 2, shortfalls.max() / 5) and room > 0
    if is_noisy or wide_margins(item, margins)[entry]:
        lines.append(
            f"  Its {entry_rows(item, entry)} rows are "
            f"too few for this limit, since their sampling error is {error:.2g}. Use more rows, or "
            "merge small groups."
        )
    scores = item.samples if item.host_scores is None else item.host_scores
    if ((item.mass == 0) & (scores == 0)).any():
        lines.append(
            "  A mask has no gradient, so the repair cannot change which rows count. If the model "
            "chooses those rows, state the limit with constraints.ratio."
        )
    return lines
