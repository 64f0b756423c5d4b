"""Confidence bounds on a model's constraints, from data that the model has never seen.

A *cell* is one mean that a constraint depends on; see `constraints/_forms.py`.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
import torch

from torchcsa._common import Array, finite, padded, probability, table, to_host
from torchcsa.constraints import _forms as forms
from torchcsa.constraints._logit_checks import refuse_probabilities
from torchcsa.constraints._means import ENTRIES_MARK, MeanConstraint
from torchcsa.constraints.constraint import DEFAULT_NAME, Constraint
from torchcsa.repair.report import describe_groups

Bounds = tuple[float, float] | None
# A constraint that this many times the samples would not certify counts as not met.
MOST_GROWTH = 1e9


class Samples(NamedTuple):
    """The data behind one constraint's certificate.

    Attributes:
        cells: The samples of each cell, ordered by group and then by column.
        keys, columns: The labels of the groups and of the columns.
        rows: The number of rows that count.
        bounds: The range of any possible sample; None if that is unknown.
        binary: Whether every sample is 0 or 1.
        design_effects: For each cell, the number of its samples that are worth one independent one.
    """

    cells: list[Array]
    form: forms.Form
    keys: Sequence[Any]
    columns: Sequence[str]
    rows: int
    bounds: Bounds
    binary: bool = False
    design_effects: Sequence[float] = ()

    @property
    def terms(self) -> forms.Terms:
        return forms.terms_of(self.form, tuple(self.keys), len(self.columns))

    def sides(self) -> set[tuple[int, float]]:
        """Each cell whose mean must be bounded, with +1 for above and −1 for below."""
        cells = np.concatenate([self.terms.first, self.terms.second])
        signs = np.sign(np.concatenate([self.terms.first_factor, self.terms.second_factor]))
        return {side for side in zip(cells.tolist(), signs.tolist(), strict=True) if side[1]}


def read_samples(name: str, item: Any, bounds: Bounds, groups: Sequence[Any] | None) -> Samples:
    """The validated samples of `item`: a ready-made constraint, or one value per sample.

    `groups` lists the groups that the certificate must cover besides those of the rows. An
    equality becomes a lower and an upper limit.
    """
    if isinstance(item, MeanConstraint):
        data = _read_means(name, item.on_host(), bounds, groups)
    elif isinstance(item, Constraint) and type(item) is not Constraint:
        raise ValueError(
            f"{name!r} is a CVaR, which has no value per row. Fix τ on other data, and certify "
            "τ + (loss − τ).relu() / tail − limit, which bounds it from above."
        )
    else:
        data = _read_values(name, item, bounds)
    if data.form.equality and isinstance(data.form, forms.Limits):
        by_group = tuple((key, high, high) for key, _, high in data.form.by_group)
        data = data._replace(form=forms.Limits(data.form.high, data.form.high, False, by_group))
    _check_range(name, np.concatenate([np.zeros(0), *data.cells]), data.bounds)
    return data


def _read_values(name: str, item: Any, bounds: Bounds) -> Samples:
    """The samples of a tensor, an array or a plain `Constraint`, whose mean must be at most 0."""
    equality = getattr(item, "equality", False)
    if getattr(item, "size", None) is not None and isinstance(item, Constraint):
        raise ValueError(
            f"{name!r} has a limit for each row, and a certificate bounds a mean. Certify the "
            "share of rows that break it, with chance(values, at_most)."
        )
    item = item.value if isinstance(item, Constraint) else item
    if hasattr(item, ENTRIES_MARK):
        raise ValueError(
            f"{name!r} is the .value of a constraint, whose entries are means and not samples. "
            "Pass the constraint itself."
        )
    values = to_host(item) if isinstance(item, torch.Tensor) else np.asarray(item, dtype=np.float64)
    if values.ndim not in (1, 2) or not values.size:
        raise ValueError(
            f"{name!r} has shape {values.shape}. Pass one value per sample, not their mean, "
            "with shape (rows,) or (rows, entries)."
        )
    cells = list(values.reshape(len(values), -1).T)
    columns = [f"entry {number}" for number in range(len(cells))] if len(cells) > 1 else [""]
    form = forms.Limits(None, (0.0,) * len(cells), equality)
    return Samples(cells, form, [None], columns, len(values), bounds)


def _read_means(name: str, item: MeanConstraint, bounds: Bounds, groups: Any) -> Samples:
    """The samples of a ready-made constraint. A required group without rows gets empty cells."""
    samples, mass = to_host(item.samples), to_host(item.mass)
    _check_range(name, mass, None)
    is_weighted = len(np.unique(mass[mass > 0])) > 1
    if is_weighted and item.needs_means and bounds is not None:
        raise ValueError(
            f"{name!r} is a ratio whose denominators are not all 0 or 1, so bounds give no exact "
            "result. Leave bounds out, or certify at_most(numerators - limit * denominators, 0.0)."
        )
    if is_weighted and item.needs_means:
        # To first order, the ratio is the mean of these numbers over the rows that count.
        groups_of_rows = 0 if item.groups.indices is None else item.groups.indices.numpy()
        means, counts = (
            own.reshape(-1, mass.shape[1])[groups_of_rows]
            for own in (item.cell_means(), item.cell_rows())
        )
        samples = means + counts * to_host(item.influences())
    elif is_weighted:
        raise ValueError(
            f"{name!r} has sample weights, for which there is no exact bound. Resample the rows "
            "by rejection in proportion to their weights, and leave the weights out."
        )
    keys, indices = item.groups[:2]
    if item.is_grouped:
        named = [key for key, *_ in item.form.by_group]
        keys = tuple(dict.fromkeys([*keys, *named, *(() if groups is None else groups)]))
    if isinstance(item.form, forms.Limits):
        item.form.require_limits_for(keys)
    if not len(forms.terms_of(item.form, keys, len(item.columns)).first):
        raise ValueError(f"{name!r} compares groups, but the rows hold fewer than two.")
    index = np.zeros(len(samples), int) if indices is None else indices.numpy()
    ends = np.bincount(index, minlength=len(keys)).cumsum()[:-1]
    cells = [
        samples[rows, column][mass[rows, column] > 0]
        for rows in np.split(index.argsort(kind="stable"), ends)
        for column in range(len(item.columns))
    ]
    refuse_probabilities(name, item)
    bounds = (0.0, 1.0) if item.is_rate else bounds
    rows, effects = int(mass.any(1).sum()), item.design_effects().tolist()
    return Samples(cells, item.form, keys, item.columns, rows, bounds, item.is_rate, effects)


def _check_range(name: str, values: Array, bounds: Bounds) -> None:
    """Raise unless all `values` are finite and, up to rounding, within `bounds`."""
    if not np.isfinite(values).all():
        raise ValueError(f"{name!r} holds NaN or infinity. Find the cause; do not drop those rows.")
    if bounds is None:
        return
    low, high = (finite("bounds", bound) for bound in bounds)
    if low >= high:
        raise ValueError(f"bounds must be (low, high) with low < high, but they are {bounds}.")
    slack = 1e-6 * max(abs(low), abs(high))
    if len(values) and (values.min() < low - slack or values.max() > high + slack):
        raise ValueError(
            f"{name!r} ranges from {values.min():.6g} to {values.max():.6g}, outside the bounds "
            f"{bounds}. Give bounds that hold for every possible sample."
        )


@dataclass(frozen=True)
class CertifiedConstraint:
    """The bound on one named constraint. If it has several entries, this is the highest bound.

    Attributes:
        estimate: Its value on the samples.
        upper: The confidence bound on its expectation.
        samples: The number of rows that count. For a limit on each group, those of `entry`'s group.
        entry: Which entry has the highest bound.
        quantity: That entry on the samples, in your units, such as a recall of 0.812.
        relation: "at most" or "at least".
        limit: Its limit, in the same units.
        groups: The groups that the bound covers, each with its rate or mean.
        group_rows: The number of rows that count in each of those groups.
        band: The lower and the upper limit of a two-sided limit, of which `limit` is the nearer.
        approximate: Whether the bound rests on the central limit theorem, or on an estimate of the
            correlation within sequences.
    """

    estimate: float
    upper: float
    samples: int
    entry: str
    # The highest bound and its entry, on that many times the samples.
    _worst_after: Callable[[float], tuple[float, str]] = field(repr=False, compare=False)
    quantity: float = math.nan
    relation: str = "at most"
    limit: float = 0.0
    groups: dict[str, float] = field(default_factory=dict, hash=False)
    approximate: bool = False
    band: tuple[float, float] | None = None
    group_rows: dict[str, int] = field(default_factory=dict, hash=False)

    @property
    def holds(self) -> bool:
        """Whether the bound is at most 0."""
        return self.upper <= 0

    @cached_property
    def samples_needed(self) -> int | None:
        """About how far `samples` must grow, with all other groups; None if no number would do."""
        if self.holds:
            return self.samples
        low, high = 1.0, MOST_GROWTH
        if not self._worst_after(high)[0] <= 0:
            return None
        while high > 1.01 * low:
            middle = math.sqrt(low * high)
            low, high = (low, middle) if self._worst_after(middle)[0] <= 0 else (middle, high)
        return math.ceil(high * self.samples)


@dataclass(frozen=True)
class Certificate:
    """Bounds that all hold together with probability `confidence`. Printing gives a table.

    Attributes:
        constraints: A `CertifiedConstraint` for each name.
    """

    confidence: float
    constraints: dict[str, CertifiedConstraint]

    @property
    def upper(self) -> float:
        """The highest bound."""
        return max(item.upper for item in self.constraints.values())

    @property
    def holds(self) -> bool:
        """Whether every constraint is certified."""
        return self.upper <= 0

    def __bool__(self) -> bool:
        return self.holds

    def __str__(self) -> str:
        bound = f"{100 * self.confidence:g}% bound"
        rows, notes = [("constraint", "samples", "found", "excess", bound, "verdict")], []
        for name, item in self.constraints.items():
            label = f"{name} ({item.entry})" if item.entry else name
            found = (
                f"{item.quantity:.4g}, {forms.limit_in_words(item.relation, item.limit, item.band)}"
            )
            numbers = str(item.samples), found, f"{item.estimate:+.4g}", f"{item.upper:+.4g}"
            rows.append((label, *numbers, _verdict(item) + " (approximate)" * item.approximate))
            if item.groups:
                notes.append(
                    f"{name} covers these groups: {describe_groups(item.groups, item.group_rows)}"
                )
        return "\n".join([table(rows), *notes])


def certify(
    samples: Any,
    confidence: float = 0.95,
    bounds: Bounds | Mapping[str, Bounds] = None,
    *,
    groups: Sequence[Any] | Mapping[str, Sequence[Any]] | None = None,
) -> Certificate:
    """An upper confidence bound on the expectation of each constraint.

    The rows must be independent, and unused: not trained on, not passed to `finish`, and
    not used to choose between models.

    Rates get Clopper-Pearson bounds, and other values with `bounds` a betting (test-martingale)
    bound. Values without `bounds` get Student's t bound, widened for skew, which is approximate,
    since the sample may miss rare large values. So does a `ratio`, unless its denominators are 0 or
    1. Correlated tokens or pixels count as fewer samples, which is approximate too. Sample weights
    and CVaR are refused, with the remedy.

    Args:
        samples: Constraint values with shape (rows,) or (rows, entries); or the result of a
            function from `torchcsa.constraints` on all the rows; or a dict of names to either.
        confidence: The probability with which all the bounds are true together.
        bounds: (low, high), known in advance to hold for every sample; or a dict of them by
            name. For a tensor they bound its own numbers. For a function such as
            `at_most(values, limit)` they bound `values`. With bounds, and for rates, the result
            is valid at any sample size. Otherwise the result rests on the central limit theorem.
        groups: The groups that a comparison must cover, even if the rows lack them; or a dict of
            them by name. By default the certificate covers the groups of the rows, and lists them.

    Examples:
        >>> import torch
        >>> events = torch.zeros(500)
        >>> certify(events - 0.01, bounds=(-0.01, 0.99)).holds
        True
    """
    confidence = probability("confidence", confidence)
    if not isinstance(samples, Mapping):
        samples = {getattr(samples, "_default_name", DEFAULT_NAME): samples}
    if not samples:
        raise ValueError("The dict of samples is empty. Pass at least one constraint.")
    by_name = bounds if isinstance(bounds, Mapping) else dict.fromkeys(samples, bounds)
    if unknown := [name for name in by_name if name not in samples]:
        raise ValueError(f"bounds names {unknown}, but the constraints are {list(samples)}.")
    wanted = groups if isinstance(groups, Mapping) else dict.fromkeys(samples, groups)
    data = {n: read_samples(n, item, by_name.get(n), wanted.get(n)) for n, item in samples.items()}
    risk = (1 - confidence) / max(1, sum(len(item.sides()) for item in data.values()))
    return Certificate(confidence, {name: _bound(item, risk) for name, item in data.items()})


def _bound(data: Samples, risk: float) -> CertifiedConstraint:
    """Bound each group's mean, at this risk for each side, and combine those into the entries."""
    # SciPy's distributions are slow to import, and training does not need them.
    from torchcsa.repair.bounds import upper_bound

    terms, effects = data.terms, padded(np.array(data.design_effects), len(data.cells), 1.0)

    @cache
    def uppers(growth: float) -> Array:
        highs, lows = np.zeros((2, len(data.cells)))
        for cell, sign in data.sides():
            ends = data.bounds and (sign * data.bounds[sign < 0], sign * data.bounds[sign > 0])
            top = upper_bound(
                sign * data.cells[cell], risk, ends, data.binary, growth / effects[cell]
            )
            (highs if sign > 0 else lows)[cell] = sign * top
        bounds = terms.offset.copy()
        for cells, factors in (terms[:2], terms[2:4]):
            bounds += factors * np.select([factors > 0, factors < 0], [highs[cells], lows[cells]])
        if terms.centred and np.isfinite(bounds).all():
            bounds += terms.shift(terms.centre(highs, lows))
        return bounds

    def worst_after(growth: float) -> tuple[float, str]:
        entry = int(uppers(growth).argmax())
        return float(uppers(growth)[entry]), forms.entry_label(
            terms, entry, data.keys, data.columns
        )

    means = np.array([cell.mean() if len(cell) else np.nan for cell in data.cells])
    estimates, worst = terms.entries(means), int(uppers(1.0).argmax())
    estimate, counts = float(estimates[worst]), np.array([len(cell) for cell in data.cells])
    has_own_limit = isinstance(data.form, forms.Limits) and list(data.keys) != [None]
    return CertifiedConstraint(
        estimate,
        float(uppers(1.0)[worst]),
        int(counts[terms.first[worst]]) if has_own_limit else data.rows,
        worst_after(1.0)[1],
        worst_after,
        groups=forms.group_means(means, data.keys, data.columns),
        group_rows=forms.group_means(counts, data.keys, data.columns),
        approximate=bool(data.bounds is None or effects.max() > 1),
        **forms.entry_statement(data.form, terms, worst, estimate, means)._asdict(),
    )


def _verdict(item: CertifiedConstraint) -> str:
    if item.holds:
        return "holds"
    if math.isnan(item.estimate) or any(map(math.isnan, item.groups.values())):
        lacking = [label for label, mean in item.groups.items() if math.isnan(mean)]
        return f"inconclusive: no rows for {f'the group(s) {lacking[:5]}' if lacking else 'it'}"
    # The entry with the highest bound today need not be the last one to be certified.
    growth = (item.samples_needed or math.inf) / max(item.samples, 1)
    last = item._worst_after(min(growth, MOST_GROWTH))[1]
    if growth < math.inf and last != item.entry:
        return f"inconclusive: {last} needs about {growth:,.1f} times its samples"
    if growth < math.inf:
        return f"inconclusive: needs about {item.samples_needed:,} samples"
    if item.estimate < 0 and math.isinf(item.upper):
        return "inconclusive: the samples are all equal or too few, so pass bounds"
    return "not met on these samples" + f" by {last}" * (last != item.entry)
