"""How sure one can be that a model meets its constraints, from data that it has never seen."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
import torch

from torchcsa._common import Array, finite, probability, table, to_host
from torchcsa.constraints.constraint import DEFAULT_NAME, Constraint
from torchcsa.constraints.forms import Limits, Terms, terms_of
from torchcsa.constraints.means import MeanConstraint

Bounds = tuple[float, float] | None


@dataclass(frozen=True)
class CertifiedConstraint:
    """One named constraint. A constraint with several entries is shown by its highest bound.

    Attributes:
        estimate: Its value on the samples.
        upper: The confidence bound on its expectation.
        samples: The number of rows given.
        entry: Which entry has the highest bound.
    """

    estimate: float
    upper: float
    samples: int
    entry: str
    _upper_after: Callable[[float], float] = field(repr=False, compare=False)

    @property
    def holds(self) -> bool:
        """Whether the bound is at most 0."""
        return self.upper <= 0

    @cached_property
    def samples_needed(self) -> int | None:
        """About how many rows would settle it, if new rows look like these; None if none would."""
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
    """Bounds that are all true at once with probability `confidence`. Print it for a table.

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
        rows = [
            ("constraint", "samples", "estimate", f"{100 * self.confidence:g}% bound", "verdict")
        ]
        for name, item in self.constraints.items():
            label = f"{name} ({item.entry})" if item.entry else name
            numbers = str(item.samples), f"{item.estimate:+.4g}", f"{item.upper:+.4g}"
            rows.append((label, *numbers, _verdict(item)))
        return table(rows)


def certify(
    samples: Any, confidence: float = 0.95, bounds: Bounds | Mapping[str, Bounds] = None
) -> Certificate:
    """An upper confidence bound on the expectation of each constraint.

    The rows must be independent, and unused: not trained on, not passed to `make_feasible`, and
    not used to choose between models.

    Args:
        samples: Constraint values with shape (rows,) or (rows, entries); or the result of a
            function from `torchcsa.constraints` on all the rows; or a dict of names to either.
        confidence: The probability with which all the bounds are true together.
        bounds: (low, high), known in advance to hold for every sample; or a dict of them by
            name. With bounds, and for rates, the result is valid at any sample size. Without,
            it rests on the central limit theorem.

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
    data = {name: _read(name, item, by_name.get(name)) for name, item in samples.items()}
    risk = (1 - confidence) / max(1, sum(len(item.sides()) for item in data.values()))
    return Certificate(confidence, {name: _bound(item, risk) for name, item in data.items()})


class _Data(NamedTuple):
    cells: list[Array]
    terms: Terms
    label: Callable[[int], str]
    rows: int
    bounds: Bounds
    binary: bool

    def sides(self) -> set[tuple[int, float]]:
        """Each cell whose mean must be bounded, with +1 for above and −1 for below."""
        cells = np.concatenate([self.terms.first, self.terms.second])
        signs = np.sign(np.concatenate([self.terms.first_factor, self.terms.second_factor]))
        return {side for side in zip(cells.tolist(), signs.tolist(), strict=True) if side[1]}


def _read(name: str, item: Any, bounds: Bounds) -> _Data:
    if isinstance(item, MeanConstraint):
        data = _read_means(name, item.on_host(), bounds)
    elif isinstance(item, Constraint) and type(item) is not Constraint:
        raise ValueError(
            f"{name!r} is a CVaR, which has no value per row. Fix τ on other data, and certify "
            "τ + (loss − τ).relu() / tail − limit, which bounds it from above."
        )
    else:
        item = item.value if isinstance(item, Constraint) else item
        is_tensor = isinstance(item, torch.Tensor)
        values = to_host(item) if is_tensor else np.asarray(item, dtype=np.float64)
        if values.ndim not in (1, 2) or not values.size:
            raise ValueError(
                f"{name!r} has shape {values.shape}. Pass one value per sample, not their mean, "
                "with shape (rows,) or (rows, entries)."
            )
        cells = list(values.reshape(len(values), -1).T)
        terms = terms_of(Limits(None, (0.0,) * len(cells)), 1, len(cells))
        label = "entry {}".format if len(cells) > 1 else "".format
        data = _Data(cells, terms, label, len(values), bounds, False)
    _check_range(name, np.concatenate([np.zeros(0), *data.cells]), data.bounds)
    return data


def _read_means(name: str, item: MeanConstraint, bounds: Bounds) -> _Data:
    samples, mass = to_host(item.samples), to_host(item.mass)
    _check_range(name, mass, None)
    if len(np.unique(mass[mass > 0])) > 1:
        raise ValueError(
            f"{name!r} has sample weights, for which there is no exact bound. Resample the rows "
            "by rejection in proportion to their weights, and leave the weights out."
        )
    if not len(item.terms.first):
        raise ValueError(f"{name!r} compares groups, but the rows hold fewer than two.")
    index = 0 if item.groups.places is None else item.groups.places.numpy()
    cells = [
        samples[(index == group) & (mass[:, column] > 0), column]
        for group in range(len(item.groups.keys))
        for column in range(len(item.columns))
    ]
    bounds = (0.0, 1.0) if item.is_rate else bounds
    return _Data(cells, item.terms, item.label, len(samples), bounds, item.is_rate)


def _check_range(name: str, values: Array, bounds: Bounds) -> None:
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


def _bound(data: _Data, risk: float) -> CertifiedConstraint:
    # SciPy's distributions are slow to import, and training does not need them.
    from torchcsa.feasibility.bounds import upper_bound

    @cache
    def uppers(growth: float) -> Array:
        tops = {0.0: np.zeros(len(data.cells))}
        for cell, sign in data.sides():
            ends = data.bounds and (
                min(sign * b for b in data.bounds),
                max(sign * b for b in data.bounds),
            )
            tops.setdefault(sign, np.zeros(len(data.cells)))[cell] = upper_bound(
                sign * data.cells[cell], risk, ends, data.binary, growth
            )
        return np.array(
            [
                abs(a) * tops[np.sign(a)][first] + abs(b) * tops[np.sign(b)][second] + offset
                for first, a, second, b, offset in zip(*data.terms, strict=True)
            ]
        )

    worst = int(uppers(1.0).argmax())
    means = np.array([cell.mean() if len(cell) else np.nan for cell in data.cells])
    return CertifiedConstraint(
        float(data.terms.entries(means)[worst]),
        float(uppers(1.0)[worst]),
        data.rows,
        data.label(worst),
        lambda growth: float(uppers(growth).max()),
    )


def _verdict(item: CertifiedConstraint) -> str:
    if item.holds:
        return "holds"
    if math.isnan(item.estimate):
        return "inconclusive: no rows for this entry"
    if item.samples_needed is not None:
        return f"inconclusive: needs about {item.samples_needed:,} samples"
    if item.estimate < 0 and math.isinf(item.upper):
        return "inconclusive: the samples are all equal, so pass bounds"
    return "not met on these samples"
