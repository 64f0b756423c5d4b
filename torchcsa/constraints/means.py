"""Constraints on means over rows, kept per row so that batches and ranks can be pooled."""

import copy
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcsa._common import Array, padded, to_device, to_host
from torchcsa.constraints.constraint import Constraint
from torchcsa.constraints.forms import Form, Limits, Terms, entry_label, terms_of


class Groups(NamedTuple):
    """Row r belongs to the group `keys[places[r]]`. Without places there is one group."""

    keys: tuple[Hashable, ...] = (None,)
    places: Tensor | None = None


class MeanConstraint(Constraint):
    """Entries that are linear in weighted means of `samples`, by group and column.

    Args:
        name: What to call the constraint if the user gives no name.
        form: How the entries follow from the means.
        samples: (rows, columns), the true quantity.
        mass: (rows, columns), each row's weight in each column's mean.
        scores: (rows, columns), the tensor that carries the gradient.
        smooth: Makes the stand-in for `samples` from `scores`. It is given exactly when the
            samples are 0 or 1, and runs only on steps that need the gradient.
        columns: A label per column.
        groups: The group of each row.
        logits: What the user passed as logits, to check that they are not probabilities.
    """

    def __init__(
        self,
        name: str,
        form: Form,
        samples: Tensor,
        mass: Tensor,
        scores: Tensor,
        smooth: Callable[[Tensor], Tensor] | None,
        columns: Sequence[str],
        groups: Groups | None = None,
        logits: Tensor | None = None,
    ) -> None:
        self._default_name = name
        self._differentiable = scores
        self.form = form
        self.equality = form.equality
        self.logits = logits
        self.samples = samples
        self.mass = mass
        self.smooth = smooth
        self.is_rate = smooth is not None
        self.columns = tuple(columns)
        self.groups = groups or Groups()

    @property
    def value(self) -> Tensor:
        return self._entries(self.samples * self.mass, surrogate=False)

    @property
    def surrogate(self) -> Tensor:
        return self._entries(self._weighted_stand_in(), surrogate=True)

    @property
    def terms(self) -> Terms:
        return terms_of(self.form, len(self.groups.keys), len(self.columns))

    def label(self, entry: int) -> str:
        return entry_label(self.terms, entry, self.groups.keys, self.columns)

    def by_group(self, rows: Tensor) -> Tensor:
        """The column sums of `rows` within each group."""
        if self.groups.places is None:
            return rows.sum(0, keepdim=True)
        totals = rows.new_zeros(len(self.groups.keys), rows.shape[1])
        return totals.index_add(0, self.groups.places, rows)

    def totals(self) -> Tensor:
        """Per group, the weighted sum in each column and then the mass of each column."""
        return self.by_group(torch.cat([self.samples * self.mass, self.mass], 1))

    def weighted_sum(self, factors: Array, keys: Sequence[Hashable], rows: Any = None) -> Tensor:
        """Σ factors[group, column] × that cell's weighted sum of the stand-in.

        The rows of `factors` belong to `keys`. Any other group counts for nothing, and so
        does a row that the mask `rows` leaves out.
        """
        if tuple(keys) != self.groups.keys:
            known = {key: place for place, key in enumerate(keys)}
            places = [known.get(key, -1) for key in self.groups.keys]
            factors = padded(factors, len(keys) + 1)[places]
        per_row = to_device(factors, self.mass)
        if self.groups.places is not None:
            per_row = per_row.index_select(0, self.groups.places)
        if rows is not None:
            per_row = per_row * rows.to(per_row.device).unsqueeze(1)
        return (self._weighted_stand_in() * per_row).sum()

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
        twin = copy.copy(self)
        twin.samples = twin._differentiable = self.samples.cpu().double()
        twin.mass = self.mass.cpu().double()
        twin.smooth = None
        # The range is all that is still needed of them.
        if self.logits is not None and self.logits.numel():
            twin.logits = torch.stack(self.logits.detach().aminmax()).cpu()
        if self.groups.places is not None:
            twin.groups = Groups(self.groups.keys, self.groups.places.cpu())
        return twin

    def joined(self, parts: Sequence["MeanConstraint"]) -> "MeanConstraint":
        """This constraint over the rows of all `parts`, which are copies on the host."""
        whole = copy.copy(self)
        whole.samples = whole._differentiable = torch.cat([part.samples for part in parts])
        whole.mass = torch.cat([part.mass for part in parts])
        ranges = [part.logits.flatten().cpu() for part in parts if part.logits is not None]
        whole.logits = torch.cat(ranges) if ranges else None
        if self.groups.places is not None:
            keys = tuple(sorted({key for part in parts for key in part.groups.keys}, key=repr))
            places = {key: place for place, key in enumerate(keys)}
            indices = [
                index.new_tensor([places[key] for key in part_keys])[index]
                for part_keys, index in (part.groups for part in parts)
                if index is not None
            ]
            whole.groups = Groups(keys, torch.cat(indices))
        return whole

    def _weighted_stand_in(self) -> Tensor:
        scores = self._differentiable
        return self.mass * (self.smooth(scores) if self.smooth else scores)

    def _entries(self, weighted_rows: Tensor, surrogate: bool) -> Tensor:
        mass = self.by_group(self.mass).flatten()
        if surrogate:
            # An empty cell's value is NaN, which must not reach the other cells' gradients.
            mass = mass.masked_fill(mass == 0, 1.0)
        means = self.by_group(weighted_rows).flatten() / mass
        terms = self.terms
        first, second = (torch.from_numpy(c).to(means.device) for c in (terms.first, terms.second))
        entries = (
            to_device(terms.first_factor, means) * means[first]
            + to_device(terms.second_factor, means) * means[second]
            + to_device(terms.offset, means)
        )
        return entries[0] if len(entries) == 1 and self.groups.places is None else entries
