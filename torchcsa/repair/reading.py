"""`Reading`: what one pass over the rows found, and the gradient of its entries on one batch.

A *side* is an inequality "value ≤ 0" that a repair has to meet. An inequality's entry has one side,
and an equality's entry has two.
"""

from collections.abc import Collection, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from torch import Tensor

from torchcsa._common import Array, to_device, to_host
from torchcsa.constraints._means import MeanConstraint
from torchcsa.constraints._surrogates import Surrogate
from torchcsa.constraints.constraint import Constraint
from torchcsa.constraints.risk import TailConstraint
from torchcsa.repair.evaluation import Batch, Named, joined, mean_loss
from torchcsa.repair.held_out import gradient_rows, masked, unbiased_entries
from torchcsa.repair.margins import Margin, ways_to_fail

# An equality holds within this fraction of its target, or within this distance of a target of 0.
EQUALITY_TOLERANCE = 0.001
# A repair brings an equality within this fraction of its tolerance.
EQUALITY_AIM = 0.4


class Reading:
    """The constraints and the loss at one set of weights, pooled over all batches and ranks.

    Args:
        batches: Every rank's batches, on the host. Each comes with its number on its own rank.
        margin: How far below its limit each entry must be.
        holds_out_rows: Whether gradients come from only some of the rows; see `held_out.py`.
        start: The reading before the repair; None if this is that reading.

    Attributes:
        pooled: Each constraint over all the rows.
        for_gradients, held_out: `pooled` on the rows that give gradients, and on the others. Both
            equal `pooled` if no rows are held out.
        values: The entries of `pooled`, by name.
        loss: The mean loss; NaN if `evaluate` gives none.
        recorded_gradients: Whether the pass ran with gradients on. Such a pass may use other
            kernels than the shipped model does, so no verdict rests on it.
        repeated_here: The constraints whose rows on this rank are left out, as another rank's copy.
    """

    recorded_gradients = False
    repeated_here: Collection[str] = ()

    def __init__(
        self,
        batches: list[tuple[int, Batch]],
        margin: Margin,
        holds_out_rows: bool,
        start: "Reading | None" = None,
    ) -> None:
        self.batches, self.margin, self.holds_out_rows = batches, margin, holds_out_rows
        self._start = start
        self.pooled = joined([batch for _, batch in batches])
        self.loss = mean_loss([batch for _, batch in batches])
        self.values = {name: entries_of(item) for name, item in self.pooled.items()}

    @cached_property
    def for_gradients(self) -> Named:
        return self._on_some_rows(for_gradients=True)

    @cached_property
    def held_out(self) -> Named:
        return self._on_some_rows(for_gradients=False)

    @cached_property
    def sides(self) -> dict[str, Array]:
        """By name, the sides plus their margins: inf if not finite, and −inf without rows."""
        risks = sum(map(ways_to_fail, self.pooled.values()))
        return {name: self._sides(name, risks) for name in self.pooled}

    @cached_property
    def standard_errors(self) -> Array:
        """Each side's standard error; 0 for an equality, and where the rows are unknown."""
        errors = np.zeros(sum(map(len, self.sides.values())))
        for name, own in self.by_name(errors).items():
            item = self.pooled[name]
            has_rows = item._knows_its_rows and not item.equality
            if has_rows and isinstance(item, MeanConstraint | TailConstraint):
                own[:] = np.nan_to_num(item.standard_errors(), posinf=0.0)
        return errors

    @cached_property
    def is_smooth(self) -> Array:
        """Whether each side's gradient is that of the side itself, and not of a surrogate."""
        flags = [not (self.holds_out_rows or item._has_surrogate) for item in self.pooled.values()]
        return np.repeat(flags, [len(own) for own in self.sides.values()])

    def margins(self, name: str) -> Array:
        """The margin of each of a constraint's entries; 0 for an equality."""
        values = self.values[name]
        with np.errstate(invalid="ignore"):
            return np.nan_to_num(
                0 * values if self.pooled[name].equality else self.sides[name] - values
            )

    def by_name(self, vector: Array) -> dict[str, Array]:
        """Split a vector with one number for each side into the parts of each constraint."""
        ends = np.cumsum([len(sides) for sides in self.sides.values()])
        return dict(zip(self.sides, np.split(vector, ends[:-1]), strict=True))

    def weighted_sum(
        self,
        batch: Batch,
        number: int,
        weights: Array,
        surrogates: Mapping[str, Surrogate],
        half: int | None,
    ) -> Tensor | None:
        """The contribution of one batch of a later pass to weights·sides; None if it has none.

        The sum over all the batches has the gradient of weights·sides. The groups' masses and a
        CVaR's threshold are those of this reading.

        Args:
            batch, number: The batch with its autograd graph, and its number on this rank.
            surrogates: By name, functions that replace the rates' own surrogates.
            half: If rows are held out, 0 or 1 restricts the sum to one half of the other rows.
        """
        terms = []
        for name, own in self.by_name(weights).items():
            if name in batch.named and own.any():
                # FSDP2 waits for a gradient from every rank, so a copy gives a gradient of zero.
                own = own * (name not in self.repeated_here)
                # The two sides of an equality are +entry and −entry.
                own = own[::2] - own[1::2] if self.pooled[name].equality else own
                terms.append(self._term(name, batch, number, own, surrogates.get(name), half))
        return sum(terms[1:], terms[0]) if terms else None

    def _term(
        self,
        name: str,
        batch: Batch,
        number: int,
        weights: Array,
        surrogate: Surrogate | None,
        half: int | None,
    ) -> Tensor:
        part: Any = batch.named[name]
        if not part._differentiable.requires_grad:
            raise ValueError(
                f"Constraint {name!r} has no gradient path to the parameters. Give it a "
                "surrogate, and do not turn gradients off inside evaluate."
            )
        pooled = self.for_gradients[name]
        part = part._among_several() if len(self.pooled) > 1 else part
        if isinstance(pooled, MeanConstraint | TailConstraint):
            mask = gradient_rows(part.rows, number, half) if self.holds_out_rows else None
        if isinstance(pooled, MeanConstraint):
            part.given_groups = part.groups.read_like(pooled.groups.keys)
            masses = self._masses[name]
            factors = pooled.terms.cell_factors(weights, masses.size).reshape(masses.shape)
            factors = factors / np.where(masses > 0, masses, 1.0)
            if part.needs_means:
                means = self.pooled[name].cell_means().reshape(masses.shape)  # type: ignore[attr-defined]
                part = part.linearised_at(means, pooled.groups.keys)
            return part.weighted_sum(factors, pooled.groups.keys, mask, surrogate)
        if isinstance(pooled, TailConstraint):
            excess = part.excess(self._thresholds[name], mask)
            return excess * (weights.item() / float(pooled.mass.sum()))
        if pooled._rows is not None:
            weights = weights[np.searchsorted(pooled._rows, part._rows)]
        else:
            rows = sum(own.rows or 1.0 for _, own in self.batches if name in own.named)
            weights = weights * (batch.rows or 1.0) / rows
        entries = part._differentiable.reshape(-1)
        return (entries * to_device(weights, entries)).sum()

    @cached_property
    def _masses(self) -> dict[str, Array]:
        items = self.for_gradients.items()
        return {n: to_host(c.by_group(c.mass)) for n, c in items if isinstance(c, MeanConstraint)}

    @cached_property
    def _thresholds(self) -> dict[str, float]:
        items = self.for_gradients.items()
        return {n: float(c.threshold()) for n, c in items if isinstance(c, TailConstraint)}

    def _on_some_rows(self, for_gradients: bool) -> Named:
        if not self.holds_out_rows:
            return self.pooled
        return joined([masked(batch, number, for_gradients) for number, batch in self.batches])

    def _sides(self, name: str, risks: int) -> Array:
        """One constraint's sides plus their margins. `risks` is as in `Margin.of`."""
        item, values, start = self.pooled[name], self.values[name], self._start
        if item.equality:
            sides = np.stack([values, np.where(np.isfinite(values), -values, values)], 1)
            return (sides - EQUALITY_AIM * tolerances(item)[:, None]).ravel()
        if not (self.holds_out_rows and start is not None and name in start.pooled):
            return values + np.nan_to_num(self.margin.of(name, item, risks))
        constraints = self.held_out[name], start.held_out[name], start.pooled[name]
        estimates, factors = unbiased_entries(*constraints)
        margins = np.nan_to_num(self.margin.of(name, item, risks, factors))
        return np.fmax(np.where(np.isfinite(estimates), estimates, values) + margins, values)


def entries_of(constraint: Constraint) -> Array:
    """A constraint's entries: −inf for one that has no rows, and inf for any other NaN."""
    values = to_host(constraint.value).reshape(-1)
    if isinstance(constraint, MeanConstraint) and constraint.totals().isfinite().all():
        absent = np.isnan(values)
        if not absent.all():
            return np.where(absent, -np.inf, values)
    return np.where(np.isfinite(values), values, np.inf)


def tolerances(equality: Constraint) -> Array:
    """The distance from its target within which each entry of an equality holds."""
    if not isinstance(equality, MeanConstraint):
        return np.full(equality.value.numel(), EQUALITY_TOLERANCE)
    targets = np.abs(equality.terms.offset)
    return EQUALITY_TOLERANCE * np.where(targets > 0, targets, 1.0)
