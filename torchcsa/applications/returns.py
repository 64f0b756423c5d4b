"""A table of returns: a row per scenario and a column per asset."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcsa._common import Array, probability, to_host, widen
from torchcsa.applications.layout import layout_faults, row_name, text_fault
from torchcsa.applications.screening import column_faults, totals_row
from torchcsa.constraints import cvar
from torchcsa.domains.domain import on_float64_device

# A large table is processed in chunks of this many numbers, so that it is never copied whole.
CHUNK = 2**20


@dataclass(frozen=True)
class Portfolio:
    """A portfolio's weights, with its mean return and its CVaR.

    Attributes:
        weights: A Series if the returns were a DataFrame, and otherwise a NumPy array. The
            weights sum to the budget.
        mean_return: The mean return on the table, or under `expected_returns` if that was given.
        cvar: The mean loss in the worst `tail` share of the scenarios.
    """

    weights: Any
    mean_return: float
    cvar: float


class Returns:
    """A validated table of returns.

    Attributes:
        probabilities: Each scenario's probability, or None if all are equally likely.
        mean: Each asset's expected return in float64: the column's mean, or the user's forecast.
    """

    def __init__(self, table: Any, probabilities: Any = None) -> None:
        self.labels = getattr(table, "columns", None)
        self.index = table.index if hasattr(table, "iloc") else None
        if self.labels is not None and self.index is not None:
            for fault in layout_faults(table):
                raise ValueError(fault)
        self.table = _as_tensor(table, self.labels, self.index)
        if self.table.dim() != 2 or not self.table.numel():
            raise ValueError(
                f"The returns have shape {tuple(self.table.shape)}. Pass a table with a row per "
                "scenario and a column per asset."
            )
        self.rows, self.assets = self.table.shape
        sums = [part.sum(0, dtype=torch.float64) for part in self._chunks()]
        self.mean = torch.stack(sums).sum(0) / self.rows
        if not self.mean.isfinite().all():
            raise ValueError(self._describe_gaps())
        self.unweighted_mean, self.probabilities = self.mean, None
        if probabilities is not None:
            self.probabilities = torch.from_numpy(self._read_probabilities(probabilities)).to(
                self.mean.device
            )
            parts = zip(
                self.probabilities.split(len(self._chunks()[0])), self._chunks(), strict=True
            )
            self.mean = torch.stack([p @ part.double() for p, part in parts]).sum(0)

    def label(self, place: int) -> Any:
        return place if self.labels is None else list(self.labels)[place]

    def places(self, name: str, assets: Any) -> list[int]:
        """The columns that `assets` names: by label, by position or by a mask."""
        if isinstance(assets, slice):
            return list(range(self.assets)[assets])
        labels = [] if self.labels is None else list(self.labels)
        if hasattr(assets, "iloc") and assets.dtype == bool and set(assets.index) <= set(labels):
            assets = assets.index[assets]
        assets = assets.tolist() if hasattr(assets, "tolist") else assets
        assets = [assets] if isinstance(assets, str | int) else list(assets)
        if len(assets) == self.assets and all(isinstance(asset, bool) for asset in assets):
            return np.flatnonzero(assets).tolist()
        known = {label: place for place, label in enumerate(labels)}
        if repeated := [a for a in assets if len(known) < len(labels) and labels.count(a) > 1]:
            raise ValueError(f"{name} names {repeated}, which several columns share. Rename them.")
        if not any(isinstance(label, int | np.integer) for label in labels):
            known |= {place: place % self.assets for place in range(-self.assets, self.assets)}
        if unknown := [a for a in assets if a not in known or isinstance(a, bool)]:
            raise ValueError(
                f"{name} names {unknown}, which are not columns of the returns. Correct or remove "
                "those names."
            )
        return [known[asset] for asset in assets]

    def per_asset(self, name: str, given: Any, default: float | None) -> Array:
        """One number per asset, from a sequence, or from a Series or dict that goes by label.

        `default` is the value of an asset that is left out. If it is None, every asset needs a
        value of its own; otherwise one number may also stand for all the assets.
        """
        values = np.full(self.assets, np.nan if default is None else default)
        if hasattr(given, "keys") and (self.labels is not None or isinstance(given, dict)):
            keys, numbers = [key for key, _ in given.items()], [x for _, x in given.items()]
            if len(set(places := self.places(name, keys))) < len(places):
                twice = self.label(int(np.bincount(places).argmax()))
                raise ValueError(f"{name} names {twice!r} more than once. Keep one value.")
            values[places] = _as_numbers(name, numbers)
        elif given is not None:
            array = _as_numbers(name, given)
            sizes = (self.assets,) if default is None else (1, self.assets)
            if array.ndim > 1 or array.size not in sizes:
                raise ValueError(
                    f"{name} has shape {array.shape}. Pass one number per asset: {self.assets}."
                )
            values[:] = array
        if np.isnan(values).any():
            asset = self.label(int(np.isnan(values).argmax()))
            raise ValueError(f"{name} is missing or NaN for {asset!r}. Give that asset a number.")
        return values

    def use_forecasts(self, forecasts: Any) -> None:
        """Replace `mean` with the user's expected returns."""
        values = self.per_asset("expected_returns", forecasts, None)
        if np.isinf(values).any():
            asset = self.label(int(np.isinf(values).argmax()))
            raise ValueError(f"expected_returns is infinite for {asset!r}. Give a finite forecast.")
        self.mean = torch.from_numpy(values).to(self.mean.device)

    def validate(self, limit: float, tail: float) -> None:
        """Raise if the table is too short for `tail`, or does not look like returns."""
        if self.probabilities is None and self.rows * tail < 1 - 1e-9:
            raise ValueError(
                f"{self.rows} rows are too few for a tail of {tail}, which would hold less than "
                f"one of them. Pass at least {np.ceil(1 / tail):.0f} rows, or a larger tail."
            )
        low = to_host(torch.stack([part.amin(0) for part in self._chunks()]).amin(0))
        high = to_host(torch.stack([part.amax(0) for part in self._chunks()]).amax(0))
        mean, self.worst_loss = to_host(self.unweighted_mean), -float(low.min())
        self.largest_return = max(self.worst_loss, float(high.max()))
        if (row := totals_row(self.table, mean, self.largest_return)) is not None:
            raise ValueError(
                f"Row {row_name(self.index, row)} of the returns is the sum of the others, so it "
                "looks like a row of totals and not a scenario. Drop it."
            )
        for place, fault in column_faults(self.table, mean, low, high, limit):
            raise ValueError(f"Column {self.label(int(place))!r} of the returns {fault}.")
        if self.worst_loss < 0 < limit:
            warnings.warn(
                "Every entry is positive, as in a table of cash rates, so a positive limit cannot "
                "bind a long-only portfolio. If these are prices, pass their pct_change().",
                stacklevel=3,
            )

    def losses(self, weights: Tensor) -> Tensor:
        """The portfolio's loss in each scenario, in float64 whatever the table's dtype."""
        return -torch.cat([part.double() @ weights for part in self._chunks()])

    def weighted_rows(self, rows: Tensor, weights: Tensor) -> Tensor:
        """Σ weights[j] · table[rows[j]], in float64."""
        size = max(1, CHUNK // self.assets)
        parts = zip(rows.split(size), weights.split(size), strict=True)
        return sum((w @ self.table[r].double() for r, w in parts), torch.zeros_like(self.mean))

    def portfolio(self, weights: Tensor, tail: float) -> Portfolio:
        labelled = weights.numpy(force=True).copy()
        if self.labels is not None and hasattr(self.labels, "to_series"):
            labelled = type(self.labels.to_series())(labelled, index=self.labels, name="weight")
        risk = cvar(self.losses(weights.detach()), 0.0, tail, weights=self.probabilities).value
        return Portfolio(labelled, float(self.mean @ weights.detach()), float(risk))

    def _describe_gaps(self) -> str:
        """Name an empty column if there is one, since dropping its rows would drop every row."""
        empty = torch.stack([part.isnan().all(0) for part in self._chunks()]).all(0)
        if empty.any():
            return (
                f"Column {self.label(int(empty.nonzero()[0]))!r} of the returns is empty. Drop "
                "that column. If a separator ends each line of the file, also check that the "
                "other columns have the right labels."
            )
        column = int((~self.mean.isfinite()).nonzero()[0])
        row = row_name(self.index, int((~self.table[:, column].isfinite()).int().argmax()))
        return (
            f"Column {self.label(column)!r} of the returns holds NaN or infinity, first in row "
            f"{row}. Drop or fill those rows; pct_change() leaves one at the top."
        )

    def _read_probabilities(self, probabilities: Any) -> Array:
        if hasattr(probabilities, "iloc") and self.index is not None:
            probabilities = _aligned(probabilities, self.index)
        values = _as_numbers("probabilities", probabilities)
        if values.shape not in ((self.rows,), (self.rows, 1)):
            raise ValueError(
                f"probabilities has shape {values.shape}. Pass one per row: {self.rows} of them."
            )
        values = values.ravel()
        if (bad := ~((values >= 0) & np.isfinite(values))).any():
            raise ValueError(
                f"probabilities must be finite and 0 or more, but row "
                f"{row_name(self.index, int(bad.argmax()))} has {values[bad][0]:g}."
            )
        if abs(values.sum() - 1) > 1e-4:
            raise ValueError(
                f"probabilities must sum to 1, but they sum to {values.sum():.6g}. If they are "
                "relative weights, divide them by their sum."
            )
        return values / values.sum()

    def _chunks(self) -> tuple[Tensor, ...]:
        return self.table.split(max(1, CHUNK // self.assets))


def read_tail(tail: Any) -> float:
    """Validate the share of the scenarios in the tail, which is often mistaken for 1 − share."""
    tail = probability("tail", tail)
    message = (
        f"tail is the share of worst scenarios, so {tail:g} limits nearly the mean loss. For a "
        f"confidence level of {tail:g}, pass tail={1 - tail:.6g}."
    )
    # The customary confidence levels start at 90%.
    if tail >= 0.9:
        raise ValueError(message)
    if tail > 0.5:
        warnings.warn(message, stacklevel=3)
    return tail


def _as_numbers(name: str, given: Any) -> Array:
    try:
        return to_host(given) if isinstance(given, Tensor) else np.array(given, np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be numbers: {error}.") from None


def _aligned(probabilities: Any, index: Any) -> Any:
    """Reorder a Series to match `index`. A Series with only row numbers keeps its order."""
    own = probabilities.index
    if own.equals(index) or len(own) != len(index):
        return probabilities
    if own.is_unique and index.is_unique and own.isin(index).all():
        return probabilities.loc[index]
    if list(own) == list(range(len(own))):
        return probabilities
    raise ValueError(
        "The index of probabilities is not that of the returns. Give them the same index, or "
        "pass probabilities.to_numpy() to go by position."
    )


def _as_tensor(table: Any, labels: Any, index: Any) -> Tensor:
    if isinstance(table, Tensor):
        return widen(on_float64_device(table.detach()))
    if labels is not None and hasattr(table.dtypes, "items"):
        for place, (name, dtype) in enumerate(table.dtypes.items()):
            if dtype.kind in "fiu":
                continue
            fault = f"holds {dtype}, not numbers. Drop it, or make it the index"
            if dtype.kind not in "OUS" or (fault := text_fault(table.iloc[:, place], index) or ""):
                raise TypeError(f"Column {name!r} of the returns {fault}.")
        if not all(isinstance(dtype, np.dtype) for dtype in table.dtypes):
            table = table.astype(float)
    array = np.asarray(table)
    if array.dtype.kind in "OUS" and array.ndim == 2:
        for place, column in enumerate(array.T):
            if fault := text_fault(column, index) or "":
                raise TypeError(f"Column {place} of the returns {fault}.")
    if array.dtype not in (np.float32, np.float64) or min(array.strides, default=0) < 0:
        array = array.astype(np.float64, order="C")
    with warnings.catch_warnings():
        # The table is only read, so it need not be writable.
        warnings.simplefilter("ignore", UserWarning)
        return torch.from_numpy(array)
