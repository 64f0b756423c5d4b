"""A table of returns: a row per scenario and a column per asset."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcsa._common import to_host, widen
from torchcsa.applications.screening import column_faults, ends_with_totals
from torchcsa.constraints import cvar

# Work on a large table goes in pieces of this many numbers, so that it is never copied whole.
CHUNK = 2**20


@dataclass(frozen=True)
class Portfolio:
    """Weights, and how they fare on the returns.

    Attributes:
        weights: They sum to 1: a Series if the returns were a DataFrame,
            otherwise a NumPy array.
        mean_return: In the returns' units.
        cvar: The mean loss in the worst `tail` share of the scenarios.
    """

    weights: Any
    mean_return: float
    cvar: float


class Returns:
    def __init__(self, table: Any) -> None:
        self.labels = getattr(table, "columns", None)
        self.table = _as_tensor(table)
        if self.table.dim() != 2 or not self.table.numel():
            raise ValueError(
                f"The returns have shape {tuple(self.table.shape)}. Pass a table with a row per "
                "scenario and a column per asset."
            )
        self.rows, self.assets = self.table.shape
        sums = [part.sum(0, dtype=torch.float64) for part in self._chunks()]
        self.mean = torch.stack(sums).sum(0) / self.rows
        if not self.mean.isfinite().all():
            column = int((~self.mean.isfinite()).nonzero()[0])
            row = int((~self.table[:, column].isfinite()).int().argmax())
            raise ValueError(
                f"Column {self.label(column)!r} of the returns holds NaN or infinity, first in "
                f"row {row}. Drop or fill those rows; pct_change() leaves one at the top."
            )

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
            raise ValueError(f"{name} names {unknown}, which are not columns of the returns.")
        return [known[asset] for asset in assets]

    def check_for(self, tail: float) -> None:
        if self.rows * tail < 1 - 1e-9:
            raise ValueError(
                f"{self.rows} rows are too few for a tail of {tail}, which would hold less than "
                f"one of them. Pass at least {np.ceil(1 / tail):.0f} rows, or a larger tail."
            )
        lows = torch.stack([part.amin(0) for part in self._chunks()]).amin(0)
        highs = torch.stack([part.amax(0) for part in self._chunks()]).amax(0)
        self.largest = float(max(-lows.min(), highs.max()))
        for place, fault in column_faults(self.table, to_host(lows), to_host(highs)):
            raise ValueError(f"Column {self.label(place)!r} of the returns {fault}.")
        if ends_with_totals(self.table, self.mean, self.largest):
            warnings.warn(
                "The last row of the returns is the sum of the others, so it looks like a row of "
                "totals rather than a scenario. Drop it.",
                stacklevel=3,
            )
        if lows.min() > 0:
            warnings.warn(
                "Every entry is positive, so the table looks like prices rather than returns. "
                "Convert prices with prices.pct_change().dropna().",
                stacklevel=3,
            )

    def losses(self, weights: Tensor) -> Tensor:
        """In float64, whatever the table's dtype."""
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
        risk = cvar(self.losses(weights.detach()), 0.0, tail).value
        return Portfolio(labelled, float(self.mean @ weights.detach()), float(risk))

    def _chunks(self) -> tuple[Tensor, ...]:
        return self.table.split(max(1, CHUNK // self.assets))


def _remedy(column: Any) -> str:
    if any(str(item).rstrip().endswith("%") for item in np.ravel(column)[:100]):
        return 'It holds percent strings: convert them with .str.rstrip("%").astype(float) / 100.'
    return "Drop it, convert it, or make it the index."


def _as_tensor(table: Any) -> Tensor:
    if isinstance(table, Tensor):
        return widen(table.detach())
    if hasattr(table, "columns") and hasattr(table.dtypes, "items"):
        for name, dtype in table.dtypes.items():
            if dtype.kind not in "fiu":
                raise TypeError(
                    f"Column {name!r} of the returns holds {dtype}, not numbers. "
                    f"{_remedy(table[name])}"
                )
        if not all(isinstance(dtype, np.dtype) for dtype in table.dtypes):
            table = table.astype(float)
    array = np.asarray(table)
    if array.dtype.kind in "OUS" and array.ndim == 2:
        for place, column in enumerate(array.T):
            try:
                column.astype(np.float64)
            except (TypeError, ValueError):
                message = f"Column {place} of the returns does not hold numbers. {_remedy(column)}"
                raise TypeError(message) from None
    if array.dtype not in (np.float32, np.float64) or min(array.strides, default=0) < 0:
        array = array.astype(np.float64, order="C")
    with warnings.catch_warnings():
        # The table is only read, so it need not be writable.
        warnings.simplefilter("ignore", UserWarning)
        return torch.from_numpy(array)
