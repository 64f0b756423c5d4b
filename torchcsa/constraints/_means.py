"""Constraints on means over rows, kept per row so that batches and ranks can be pooled."""

import copy
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcsa._common import Array, padded, to_device, to_host
from torchcsa.constraints._forms import Form, Limits, Terms, entry_label, terms_of
from torchcsa.constraints._groups import Groups, GroupsOnDevice, require_few
from torchcsa.constraints._inputs import Check
from torchcsa.constraints._surrogates import Surrogate, signed_sum
from torchcsa.constraints.constraint import Constraint

# Set on `.value`, whose entries `certify` could otherwise take for rows.
ENTRIES_MARK = "_csa_entries"


class MeanConstraint(Constraint):
    """Entries that are linear in weighted means of `samples`, by group and column.

    Args:
        name: What to call the constraint if the user gives no name.
        form: How the entries follow from the means.
        scores: The tensor that carries the gradient, with a row per row.
        columns: A label per column.
        groups: The group of each row.
        checks: Of the inputs, waiting for a device read.

    Attributes:
        samples: (rows, columns), the true quantity.
        mass: (rows, columns), each row's weight in each column's mean.
        smooth: For a rate, the stand-in for 1[score > 0]. It runs only where a gradient is needed.
        smooth_among_several: Takes its place if the run has other constraints too.
        slope: What that step adds to a row's weighted sample; unset, `mass`.
        logits: What the user passed as logits, to check that they are not probabilities.
    """

    samples: Tensor
    mass: Tensor
    smooth: Surrogate | None = None
    smooth_among_several: Surrogate | None = None
    slope: Tensor | None = None
    logits: Tensor | None = None
    is_rate = False

    def __init__(
        self,
        name: str,
        form: Form,
        scores: Tensor,
        columns: Sequence[str],
        groups: Groups | GroupsOnDevice | None,
        checks: Sequence[Check],
    ) -> None:
        self._default_name, self._differentiable, self._checks = name, scores, checks
        self.form, self.equality, self.columns = form, form.equality, tuple(columns)
        self.is_grouped, self.given_groups = groups is not None, groups or Groups()

    def of_values(self, mass: Tensor) -> "MeanConstraint":
        self.samples = self._differentiable.detach()
        self.mass = mass if mass.shape == self.samples.shape else mass.expand_as(self.samples)
        return self

    def of_rates(
        self,
        samples: Tensor,
        mass: Tensor,
        smooth: Surrogate,
        slope: Any = None,
        logits: Any = None,
    ) -> "MeanConstraint":
        self.samples, self.mass, self.smooth, self.slope = samples, mass, smooth, slope
        self.logits, self.is_rate = logits, True
        return self

    @property
    def value(self) -> Tensor:
        self._run_checks()
        sums, masses = self._listed(self.totals()).chunk(2, 1)
        means = (sums / masses).flatten()
        entries = self._entries(means, means, means)
        setattr(entries, ENTRIES_MARK, True)
        return entries

    @property
    def surrogate(self) -> Tensor:
        sums, masses = self._listed(self.totals()).chunk(2, 1)
        # An empty cell's value is NaN, which must not reach the other cells' gradients.
        divisor = masses.masked_fill(masses == 0, 1.0)
        down, up = (
            (self._listed(self.by_group(self._stand_in(side))) / divisor).flatten()
            for side in (1, -1)
        )
        return self._entries(down, up, (sums / masses).flatten())

    @property
    def groups(self) -> Groups:
        if isinstance(self.given_groups, GroupsOnDevice):
            self.given_groups = self.given_groups.read()
        return self.given_groups

    @property
    def rows(self) -> int:
        return self._differentiable.shape[0]

    @property
    def terms(self) -> Terms:
        return terms_of(self.form, len(self.groups.keys), len(self.columns))

    def label(self, entry: int) -> str:
        return entry_label(self.terms, entry, self.groups.keys, self.columns)

    def among(self, keys: Sequence[Any]) -> "MeanConstraint":
        """With these groups and a last one for the rest, if that saves a device read."""
        given = self.given_groups
        if not (isinstance(given, GroupsOnDevice) and keys and (known := given.among(keys))):
            return self
        twin = copy.copy(self)
        twin.given_groups = known
        return twin

    def by_group(self, rows: Tensor) -> Tensor:
        """The column sums of `rows` within each group."""
        keys, places, _ = self.groups
        if places is None:
            return rows.sum(0, keepdim=True)
        totals = rows.new_zeros(len(keys), rows.shape[1])
        return totals.index_add_(0, places, rows) if keys else totals

    def totals(self) -> Tensor:
        """Per group, the weighted sum in each column and then the mass of each column."""
        return self.by_group(torch.cat([self.samples * self.mass, self.mass], 1))

    def flat_totals(self) -> Tensor | Array:
        """`totals` as a vector. A subclass that counts on the host returns an array."""
        return self.totals().view(-1)

    def weighted_sum(
        self,
        factors: Array,
        keys: Sequence[Hashable],
        rows: Any = None,
        smooth: Surrogate | None = None,
    ) -> Tensor:
        """Σ factors[group, column] × that cell's weighted sum of the stand-in.

        The rows of `factors` belong to `keys`. Any other group counts for nothing, and so
        does a row that the mask `rows` leaves out. `smooth` replaces a rate's own stand-in.
        """
        per_row = to_device(self.own_factors(factors, keys), self.mass)
        if self.groups.places is not None:
            per_row = per_row.index_select(0, self.groups.places)
        if rows is not None:
            per_row = per_row * rows.to(per_row.device).unsqueeze(1)
        per_row = per_row * (self.mass if self.slope is None else self.slope)
        if self.smooth is None:
            return (per_row * self._differentiable).sum()
        return signed_sum(smooth or self.smooth, per_row, self._differentiable)

    def own_factors(self, factors: Array, keys: Sequence[Hashable]) -> Array:
        """With a row for each of this batch's groups, in place of each of `keys`."""
        if keys and tuple(keys) == self.groups.keys:
            return factors
        known = {key: place for place, key in enumerate(keys)}
        places = [known.get(key, -1) for key in self.groups.keys]
        return padded(factors, len(keys) + 1)[places or [-1]]

    def cell_means(self) -> Array:
        return to_host(self.by_group(self.samples * self.mass) / self.by_group(self.mass)).ravel()

    def standard_errors(self, least: bool = False) -> Array:
        """Each entry's sampling error on independent rows, or the `least` that a rate can have."""
        mass = self.by_group(self.mass)
        means = self.by_group(self.samples * self.mass) / mass
        rows = mass * mass / self.by_group(self.mass * self.mass)
        if self.is_rate:
            # Two more hits and two more misses, so that a rate of 0 is not taken as certain.
            rates = (2 if least else means * rows + 2) / (rows + 4)
            variances = rates * (1 - rates) / rows
        else:
            centres = means if self.groups.places is None else means[self.groups.places]
            variances = self.by_group(((self.samples - centres) * self.mass) ** 2) / (mass * mass)
        cells, terms = to_host(variances).ravel(), self.terms
        first = cells[terms.first]
        if self.is_rate and isinstance(self.form, Limits):
            # The case to rule out is a rate at its limit, which is noisier than one far inside.
            limits = np.abs(terms.offset)
            first = np.maximum(first, limits * (1 - limits) / to_host(rows).ravel()[terms.first])
        return np.sqrt(terms.first_factor**2 * first + terms.second_factor**2 * cells[terms.second])

    def on_host(self) -> "MeanConstraint":
        """A copy on the CPU, in float64, that holds no graph."""
        self._run_checks()
        keys, places, _ = self.groups
        twin = copy.copy(self)
        twin.samples = twin._differentiable = self.samples.cpu().double()
        twin.mass = self.mass.cpu().double()
        twin.smooth = twin.smooth_among_several = twin.slope = None
        twin._checks = ()
        # The range is all that is still needed of them.
        if self.logits is not None:
            ends = self.logits.detach().aminmax() if self.logits.numel() else None
            twin.logits = None if ends is None else torch.stack(ends).cpu()
        twin.given_groups = Groups(keys, None if places is None else places.cpu())
        return twin

    def joined(self, parts: Sequence["MeanConstraint"]) -> "MeanConstraint":
        """This constraint over the rows of all `parts`, which are copies on the host."""
        whole = copy.copy(self)
        whole.samples = whole._differentiable = torch.cat([part.samples for part in parts])
        whole.mass = torch.cat([part.mass for part in parts])
        ranges = [part.logits for part in parts if part.logits is not None]
        whole.logits = torch.cat(ranges) if ranges else None
        if self.is_grouped:
            keys = tuple(sorted({key for part in parts for key in part.groups.keys}, key=repr))
            require_few(len(keys))
            places = {key: place for place, key in enumerate(keys)}
            indices = [
                index.new_tensor([places[key] for key in part_keys] or [0])[index]
                for part_keys, index, _ in (part.groups for part in parts)
                if index is not None
            ]
            whole.given_groups = Groups(keys, torch.cat(indices))
        return whole

    def _among_several(self) -> "MeanConstraint":
        if self.smooth_among_several is None:
            return self
        twin = copy.copy(self)
        twin.smooth = self.smooth_among_several
        return twin

    def _stand_in(self, side: int) -> Tensor:
        """For each row's weighted sample, where the mean is to go down (1) or up (−1)."""
        scores = self._differentiable
        if self.smooth is None:
            return self.mass * scores
        slope = self.mass if self.slope is None else self.slope
        sign = side * slope.sign()
        change = self.smooth(sign * scores) - (sign * scores > 0).to(scores.dtype)
        return self.samples * self.mass + side * slope.abs() * change

    def _listed(self, table: Tensor) -> Tensor:
        keys, _, listed = self.groups
        if not listed:
            return table
        places = {key: place for place, key in enumerate(keys)}
        table = torch.cat([table, table.new_zeros(1, table.shape[1])])
        return table[[places.get(key, -1) for key in listed]]

    def _entries(self, down: Tensor, up: Tensor, means: Tensor) -> Tensor:
        """A cell with a positive factor is taken from `down`, and any other from `up`."""
        terms = terms_of(self.form, len(means) // len(self.columns), len(self.columns))
        both, offset = torch.cat([down, up]), terms.offset
        if terms.centred:
            offset = offset + terms.shift(np.nan_to_num(terms.centre(to_host(means))))
        entries = to_device(offset, means)
        for cells, factors in ((terms.first, terms.first_factor), terms[2:4]):
            index = torch.from_numpy(cells + len(means) * (factors < 0)).to(means.device)
            entries = entries + to_device(factors, means) * both[index]
        return entries[0] if len(entries) == 1 and not self.is_grouped else entries
