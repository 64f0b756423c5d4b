"""Converts the arguments of `certify` into independent samples.

A *cell* is one mean that a constraint depends on: that of one column over the rows of one group.
The *form* states the limits on the cells (see `constraints/_forms.py`).
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from torchcsa._common import Array, finite, to_host
from torchcsa.constraints import _forms as forms
from torchcsa.constraints._logit_checks import refuse_probabilities
from torchcsa.constraints._means import ENTRIES_MARK, MeanConstraint
from torchcsa.constraints.constraint import Constraint
from torchcsa.feasibility.trained_groups import trained_groups

Bounds = tuple[float, float] | None


class Samples(NamedTuple):
    """The data behind one constraint's certificate.

    Attributes:
        cells: The samples of each cell, ordered by group and then by column.
        keys, columns: The labels of the groups and of the columns.
        rows: The total number of rows.
        bounds: The range of any possible sample; None if that is unknown.
        binary: Whether every sample is 0 or 1.
    """

    cells: list[Array]
    form: forms.Form
    keys: Sequence[Any]
    columns: Sequence[str]
    rows: int
    bounds: Bounds
    binary: bool = False

    @property
    def terms(self) -> forms.Terms:
        return forms.terms_of(self.form, len(self.keys), len(self.columns))

    def sides(self) -> set[tuple[int, float]]:
        """Each cell whose mean must be bounded, with +1 for above and −1 for below."""
        cells = np.concatenate([self.terms.first, self.terms.second])
        signs = np.sign(np.concatenate([self.terms.first_factor, self.terms.second_factor]))
        return {side for side in zip(cells.tolist(), signs.tolist(), strict=True) if side[1]}


def read_samples(name: str, item: Any, bounds: Bounds, groups: Sequence[Any] | None) -> Samples:
    """The validated samples of `item`: a ready-made constraint, or one value per sample.

    `groups` lists the groups that the certificate must cover; None means those seen in training. An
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
        data = data._replace(form=forms.Limits(data.form.high, data.form.high))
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
    if len(np.unique(mass[mass > 0])) > 1:
        raise ValueError(
            f"{name!r} has sample weights, for which there is no exact bound. Resample the rows "
            "by rejection in proportion to their weights, and leave the weights out."
        )
    keys, indices = item.groups[:2]
    if item.is_grouped:
        keys = tuple(
            dict.fromkeys([*keys, *(trained_groups(name, item) if groups is None else groups)])
        )
    if not len(forms.terms_of(item.form, len(keys), len(item.columns)).first):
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
    return Samples(cells, item.form, keys, item.columns, len(samples), bounds, item.is_rate)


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
