"""Confidence bounds on a model's constraints, from data that the model has never seen."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import Any

import numpy as np

from torchcsa._common import Array, probability, table
from torchcsa.constraints import _forms as forms
from torchcsa.constraints.constraint import DEFAULT_NAME
from torchcsa.feasibility.report import describe_groups
from torchcsa.feasibility.samples import Bounds, Samples, read_samples


@dataclass(frozen=True)
class CertifiedConstraint:
    """The bound on one named constraint. If it has several entries, this is the highest bound.

    Attributes:
        estimate: Its value on the samples.
        upper: The confidence bound on its expectation.
        samples: The number of rows given.
        entry: Which entry has the highest bound.
        quantity: That entry on the samples, in your units, such as a recall of 0.812.
        relation: "at most" or "at least".
        limit: Its limit, in the same units.
        groups: The groups that the bound covers, each with its rate or mean.
        approximate: Whether the bound rests on the central limit theorem.
    """

    estimate: float
    upper: float
    samples: int
    entry: str
    _upper_after: Callable[[float], float] = field(repr=False, compare=False)
    quantity: float = math.nan
    relation: str = "at most"
    limit: float = 0.0
    groups: dict[str, float] = field(default_factory=dict, hash=False)
    approximate: bool = False

    @property
    def holds(self) -> bool:
        """Whether the bound is at most 0."""
        return self.upper <= 0

    @cached_property
    def samples_needed(self) -> int | None:
        """About how many such rows would certify the constraint; None if no number would."""
        if self.holds:
            return self.samples
        low, high = 1.0, 1e9
        if not self._upper_after(high) <= 0:
            return None
        while high > 1.01 * low:
            middle = math.sqrt(low * high)
            low, high = (low, middle) if self._upper_after(middle) <= 0 else (middle, high)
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
            found = f"{item.quantity:.4g}, {item.relation} {item.limit:.4g}"
            numbers = str(item.samples), found, f"{item.estimate:+.4g}", f"{item.upper:+.4g}"
            rows.append((label, *numbers, _verdict(item) + " (approximate)" * item.approximate))
            if item.groups:
                notes.append(f"{name} covers these groups: {describe_groups(item.groups)}")
        return "\n".join([table(rows), *notes])


def certify(
    samples: Any,
    confidence: float = 0.95,
    bounds: Bounds | Mapping[str, Bounds] = None,
    *,
    groups: Sequence[Any] | Mapping[str, Sequence[Any]] | None = None,
) -> Certificate:
    """An upper confidence bound on the expectation of each constraint.

    The rows must be independent, and unused: not trained on, not passed to `make_feasible`, and
    not used to choose between models.

    Args:
        samples: Constraint values with shape (rows,) or (rows, entries); or the result of a
            function from `torchcsa.constraints` on all the rows; or a dict of names to either.
        confidence: The probability with which all the bounds are true together.
        bounds: (low, high), known in advance to hold for every sample; or a dict of them by
            name. For a tensor they bound its own numbers. For a function such as
            `at_most(values, limit)` they bound `values`. With bounds, and for rates, the result
            is valid at any sample size. Otherwise the result rests on the central limit theorem.
        groups: The groups that a comparison must cover, even if the rows lack them; or a dict of
            them by name. While an optimizer's solution is in the model, the default is the groups
            seen in training.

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
    from torchcsa.feasibility.bounds import upper_bound

    terms = data.terms

    @cache
    def uppers(growth: float) -> Array:
        highs, lows = np.zeros((2, len(data.cells)))
        for cell, sign in data.sides():
            ends = data.bounds and (sign * data.bounds[sign < 0], sign * data.bounds[sign > 0])
            top = upper_bound(sign * data.cells[cell], risk, ends, data.binary, growth)
            (highs if sign > 0 else lows)[cell] = sign * top
        bounds = terms.offset.copy()
        for cells, factors in (terms[:2], terms[2:4]):
            bounds += factors * np.select([factors > 0, factors < 0], [highs[cells], lows[cells]])
        if terms.centred and np.isfinite(bounds).all():
            bounds += terms.shift(terms.centre(highs, lows))
        return bounds

    means = np.array([cell.mean() if len(cell) else np.nan for cell in data.cells])
    estimates, worst = terms.entries(means), int(uppers(1.0).argmax())
    estimate = float(estimates[worst])
    return CertifiedConstraint(
        estimate,
        float(uppers(1.0)[worst]),
        data.rows,
        forms.entry_label(terms, worst, data.keys, data.columns),
        lambda growth: float(uppers(growth).max()),
        *forms.entry_statement(data.form, terms, worst, estimate, means),
        forms.group_means(means, data.keys, data.columns),
        data.bounds is None,
    )


def _verdict(item: CertifiedConstraint) -> str:
    if item.holds:
        return "holds"
    if math.isnan(item.estimate) or any(map(math.isnan, item.groups.values())):
        lacking = [label for label, mean in item.groups.items() if math.isnan(mean)]
        return f"inconclusive: no rows for {f'the group(s) {lacking[:5]}' if lacking else 'it'}"
    if item.samples_needed is not None:
        return f"inconclusive: needs about {item.samples_needed:,} samples"
    if item.estimate < 0 and math.isinf(item.upper):
        return "inconclusive: the samples are all equal, so pass bounds"
    return "not met on these samples"
