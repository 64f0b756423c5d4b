"""`MeanConstraint`, the class behind the ready-made constraints on means and rates.

A *cell* is the weighted mean of one column over the rows of one group. A row's *mass* is its weight
in that mean: its sample weight, or 0 if the row does not count. The *form* (see `_forms.py`) turns
the cells into entries.
"""

import copy
from collections.abc import Hashable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcsa._common import Array, padded, to_device, to_host
from torchcsa.constraints._forms import Form, Limits, Pairs, Terms, entry_label, terms_of
from torchcsa.constraints._groups import Groups, GroupsOnDevice, require_few
from torchcsa.constraints._inputs import Rows
from torchcsa.constraints._surrogates import Surrogate, signed_sum
from torchcsa.constraints.constraint import Constraint

# An attribute that is set on `.value`, so that `certify` does not mistake its entries for samples.
ENTRIES_MARK = "_csa_entries"
# The attributes of a `MeanConstraint` that hold logits.
LOGITS = ("logits", "reference_logits")
NO_GROUPS = "groups is None. Pass each row's group."


class MeanConstraint(Constraint):
    """A constraint whose entries are linear in the means of `samples`, by group and column.

    It keeps a value for each row, so that batches and ranks can be pooled exactly. Complete a new
    instance with `of_values` or `of_rates`.

    Args:
        name: What to call the constraint if the user gives no name.
        form: How the entries follow from the means.
        scores: The (rows, columns) tensor that carries the gradient.
        columns: A label for each column.
        groups: The group of each row; None if the constraint has no groups.
        rows: The layout of the rows, and the input checks that wait for a read from the device.

    Attributes:
        samples: The true quantity, as (rows, columns).
        mass: Each row's weight in each column's mean, as (rows, columns).
        step_surrogate: For a rate, the smooth function that replaces 1[score > 0] in the gradient.
        step_surrogate_among_several: Replaces `step_surrogate` in a run with several constraints.
        slope: The change in a row's mass·sample when its score turns positive; None for `mass`.
        logits, reference_logits: The user's logits, and those of a reference model. They are kept
            to check that they are not probabilities.
        host_scores: In a rate's copy on the host, the scores, whose signs are the decisions.
        has_fixed_mass: False if the model decides which rows count, as it does for precision.
    """

    samples: Tensor
    mass: Tensor
    step_surrogate: Surrogate | None = None
    step_surrogate_among_several: Surrogate | None = None
    slope: Tensor | None = None
    logits: Tensor | None = None
    reference_logits: Tensor | None = None
    host_scores: Tensor | None = None
    is_rate = needs_means = False
    has_fixed_mass = _knows_its_rows = True

    def __init__(
        self,
        name: str,
        form: Form,
        scores: Tensor,
        columns: Sequence[str],
        groups: Groups | GroupsOnDevice | None,
        rows: Rows,
    ) -> None:
        self._default_name, self._differentiable, self._checks = name, scores, rows.checks
        # Runs of consecutive rows, each as the number of sequences and their length.
        self._layout = [(rows.shape[0], scores.shape[0] // max(rows.shape[0], 1))]
        self.form, self.equality, self.columns = form, form.equality, tuple(columns)
        self.is_grouped, self.given_groups = groups is not None, groups or Groups()
        if groups is None and isinstance(form, Pairs):
            raise TypeError(NO_GROUPS)
        if groups is None and form.by_group:
            raise ValueError(f"{name} has a dict of limits, but no groups. Pass groups=.")
        if form.by_group and isinstance(groups, Groups) and not groups.as_rows:
            form.require_limits_for(groups.keys)  # type: ignore[union-attr]

    def of_values(self, mass: Tensor) -> "MeanConstraint":
        """Make this a constraint on the means of the scores themselves, and return it."""
        self.samples = self._differentiable.detach()
        self.mass = mass if mass.shape == self.samples.shape else mass.expand_as(self.samples)
        return self

    def of_rates(
        self,
        samples: Tensor,
        mass: Tensor,
        surrogate: Surrogate,
        slope: Any = None,
        logits: Any = None,
    ) -> "MeanConstraint":
        """Make this a constraint on the rates of the 0/1 `samples`, and return it."""
        self.samples, self.mass, self.slope = samples, mass, slope
        self.step_surrogate = surrogate
        self.logits, self.is_rate = logits, True
        return self

    @property
    def value(self) -> Tensor:
        self._run_checks()
        sums, masses = self._with_empty_groups(self.totals()).chunk(2, 1)
        means = (sums / masses).flatten()
        entries = self._entries(means, means, means)
        setattr(entries, ENTRIES_MARK, True)
        return entries

    @property
    def surrogate(self) -> Tensor:
        sums, masses = self._with_empty_groups(self.totals()).chunk(2, 1)
        # An empty cell's value is NaN, which must not reach the other cells' gradients.
        divisor = masses.masked_fill(masses == 0, 1.0)
        to_lower, to_raise = (
            (self._with_empty_groups(self.by_group(self._row_surrogates(side))) / divisor).flatten()
            for side in (1, -1)
        )
        return self._entries(to_lower, to_raise, (sums / masses).flatten())

    @property
    def groups(self) -> Groups:
        """The rows' groups, which are read from the device on first use."""
        if isinstance(self.given_groups, GroupsOnDevice):
            self.given_groups = self.given_groups.read()
            if isinstance(self.form, Limits):
                self.form.require_limits_for(self.given_groups.keys)
        return self.given_groups

    @property
    def rows(self) -> int:
        return self._differentiable.shape[0]

    @property
    def terms(self) -> Terms:
        return terms_of(self.form, self.groups.keys, len(self.columns))

    def label(self, entry: int) -> str:
        return entry_label(self.terms, entry, self.groups.keys, self.columns)

    def with_known_groups(self, keys: Sequence[Any]) -> "MeanConstraint":
        """A copy whose groups are `keys` and then one group for all other rows.

        That avoids reading the groups from the device. If they are on the host already, or cannot
        be matched to `keys` on the device, the result is this constraint itself.
        """
        given = self.given_groups
        if not (isinstance(given, GroupsOnDevice) and keys and (known := given.matched_to(keys))):
            return self
        clone = copy.copy(self)
        clone.given_groups = known
        return clone

    def by_group(self, rows: Tensor) -> Tensor:
        """The column sums of `rows` within each group."""
        keys, indices = self.groups[:2]
        if indices is None:
            return rows.sum(0, keepdim=True)
        totals = rows.new_zeros(len(keys), rows.shape[1])
        return totals.index_add_(0, indices, rows) if keys else totals

    def totals(self) -> Tensor:
        """A (groups, 2·columns) table: each cell's weighted sum, and then each cell's mass."""
        return self.by_group(torch.cat([self.samples * self.mass, self.mass], 1))

    def flat_totals(self) -> Tensor | Array:
        """`totals` as a vector. A subclass that counts on the host returns an array."""
        return self.totals().view(-1)

    def weighted_sum(
        self,
        factors: Array,
        keys: Sequence[Hashable],
        rows: Any = None,
        surrogate: Surrogate | None = None,
    ) -> Tensor:
        """The scalar to differentiate: Σ over cells of factor × Σ over rows of mass·surrogate.

        Args:
            factors: A (len(keys), columns) table.
            keys: The groups of the rows of `factors`. Any other group has the factor 0.
            rows: A mask of the rows to include; None for all.
            surrogate: For a rate, a function to use instead of `step_surrogate`.
        """
        per_row = to_device(self.factors_for_own_groups(factors, keys), self.mass)
        if self.groups.indices is not None:
            per_row = per_row.index_select(0, self.groups.indices)
        if rows is not None:
            per_row = per_row * rows.to(per_row.device).unsqueeze(1)
        per_row = per_row * (self.mass if self.slope is None else self.slope)
        if self.step_surrogate is None:
            return (per_row * self._differentiable).sum()
        return signed_sum(surrogate or self.step_surrogate, per_row, self._differentiable)

    def factors_for_own_groups(self, factors: Array, keys: Sequence[Hashable]) -> Array:
        """Reorder `factors`, which has a row for each of `keys`, to this batch's groups."""
        if keys and tuple(keys) == self.groups.keys:
            return factors
        known = {key: i for i, key in enumerate(keys)}
        indices = [known.get(key, -1) for key in self.groups.keys]
        return padded(factors, len(keys) + 1)[indices or [-1]]

    def linearised_at(self, means: Array, keys: Sequence[Hashable]) -> "MeanConstraint":
        """The constraint on which to call `weighted_sum`, given a (keys, columns) table of means.

        Only a ratio's gradient depends on its means, and sets `needs_means`.
        """
        return self

    def cell_rows(self) -> Array:
        """The number of rows that count in each cell."""
        return to_host(self.by_group((self.mass > 0).to(self.mass.dtype))).ravel().astype(int)

    def cell_means(self) -> Array:
        return to_host(self.by_group(self.samples * self.mass) / self.by_group(self.mass)).ravel()

    def influences(self) -> Tensor:
        """Each row's share of its cell's sampling error, to first order, as (rows, columns)."""
        mass, indices = self.by_group(self.mass), self.groups.indices
        mass = mass.masked_fill(mass == 0, 1.0)
        means, rows = (
            self.by_group(self.samples * self.mass) / mass,
            0 if indices is None else indices,
        )
        return (self.samples - means[rows]) * self.mass / mass[rows]

    def design_effects(self) -> Array:
        """For each cell, the variance of its mean over the variance with independent rows.

        The tokens of one sequence, or the pixels of one image, are correlated. This is the
        cluster-robust estimate, and at least 1. The constraint must be a copy on the host.
        """
        counts, lengths = np.array(self._layout).T
        effects = np.ones((max(len(self.groups.keys), 1), len(self.columns)))
        if lengths.max() <= 1:
            return effects.ravel()
        sequences = np.arange(counts.sum()).repeat(lengths.repeat(counts))
        groups = 0 if self.groups.indices is None else self.groups.indices.numpy()
        clusters, of_rows = np.unique(sequences * len(effects) + groups, return_inverse=True)
        influences, total = (
            to_host(self.influences()),
            partial(np.bincount, clusters % len(effects)),
        )
        for column, own in enumerate(influences.T):
            sums, squares = np.bincount(of_rows, own), np.bincount(of_rows, own * own)
            count, alone = total(squares > 0, len(effects)), total(squares, len(effects))
            together = total(sums * sums, len(effects)) * count / np.maximum(count - 1, 1)
            effects[:, column] = np.fmax(together / np.where(alone > 0, alone, np.inf), 1.0)
        return effects.ravel()

    def standard_errors(self, least: bool = False, factors: Any = 1.0) -> Array:
        """Each entry's standard error, assuming independent examples, sequences or images.

        With `least`, the smallest error that any rate could have on this number of rows. `factors`
        multiply the cells' variances.
        """
        mass = self.by_group(self.mass)
        factors = factors if least else factors * self.design_effects()
        means = self.by_group(self.samples * self.mass) / mass
        rows = mass * mass / self.by_group(self.mass * self.mass)
        # A mean of zeros and ones is a rate too, whichever function has stated its limit.
        fractions = (self.mass * self.samples * (1 - self.samples)).abs().sum()
        if is_rate := self.is_rate or bool(
            self.rows > 1 and fractions <= 1e-6 * mass.sum() and self.samples.any()
        ):
            # Agresti and Coull's two extra hits and misses, so that a rate of 0 has an error too.
            rates = (2 if least else means * rows + 2) / (rows + 4)
            variances = rates * (1 - rates) / rows
        else:
            variances = self.by_group(self.influences() ** 2) + 0 * means
        cells, terms = to_host(variances).ravel() * factors, self.terms
        first = cells[terms.first]
        if is_rate and isinstance(self.form, Limits):
            # Use the variance at the limit if it is larger, since that is the case to rule out.
            limits, scales = -terms.offset * terms.first_factor, factors / to_host(rows).ravel()
            first = np.maximum(first, limits * (1 - limits) * scales[terms.first])
        return np.sqrt(terms.first_factor**2 * first + terms.second_factor**2 * cells[terms.second])

    def on_host(self) -> "MeanConstraint":
        """A copy on the CPU, in float64, that holds no graph."""
        self._run_checks()
        clone = copy.copy(self)
        clone.samples = clone._differentiable = self.samples.cpu().double()
        clone.mass = self.mass.cpu().double()
        if self.is_rate:
            clone.host_scores = self._differentiable.detach().to("cpu", torch.float32, copy=True)
        clone.step_surrogate = clone.step_surrogate_among_several = clone.slope = None
        clone._checks = ()
        for name in LOGITS:
            # Only their range is needed later. A row that does not count may hold NaN.
            if (logits := getattr(self, name)) is not None and logits.numel():
                setattr(clone, name, torch.stack(logits.detach().nan_to_num().aminmax()).cpu())
            else:
                setattr(clone, name, None)
        clone.given_groups = self.groups.on_host()
        return clone

    def joined(self, parts: Sequence["MeanConstraint"]) -> "MeanConstraint":
        """This constraint over the rows of all `parts`, which are copies on the host."""
        pooled = copy.copy(self)
        pooled.samples = pooled._differentiable = torch.cat([part.samples for part in parts])
        pooled.mass = torch.cat([part.mass for part in parts])
        pooled._layout = [run for part in parts for run in part._layout]
        for name in (*LOGITS, "host_scores"):
            found = [own for part in parts if (own := getattr(part, name)) is not None]
            setattr(pooled, name, torch.cat(found) if found else None)
        if self.is_grouped:
            known = {key for part in parts if not part.groups.as_rows for key in part.groups.keys}
            groups = [part.groups.read_like(known) for part in parts]
            keys = tuple(sorted({key for own in groups for key in own.keys}, key=repr))
            require_few(len(keys))
            if isinstance(self.form, Limits):
                self.form.require_limits_for(keys)
            index_of = {key: i for i, key in enumerate(keys)}
            indices = [
                own.indices.new_tensor([index_of[key] for key in own.keys] or [0])[own.indices]
                for own in groups
                if own.indices is not None
            ]
            pooled.given_groups = Groups(keys, torch.cat(indices))
        return pooled

    def _among_several(self) -> "MeanConstraint":
        if self.step_surrogate_among_several is None:
            return self
        clone = copy.copy(self)
        clone.step_surrogate = self.step_surrogate_among_several
        return clone

    def _row_surrogates(self, side: int) -> Tensor:
        """Each row's differentiable mass·sample, for lowering (side 1) or raising (−1) a mean."""
        scores = self._differentiable
        if self.step_surrogate is None:
            return self.mass * scores
        slope = self.mass if self.slope is None else self.slope
        sign = side * slope.sign()
        change = self.step_surrogate(sign * scores) - (sign * scores > 0).to(scores.dtype)
        return self.samples * self.mass + side * slope.abs() * change

    def _with_empty_groups(self, table: Tensor) -> Tensor:
        """`table`, with a row of zeros for each group whose rows were all masked out."""
        keys, all_keys = self.groups.keys, self.groups.all_keys
        if not all_keys:
            return table
        index_of = {key: i for i, key in enumerate(keys)}
        table = torch.cat([table, table.new_zeros(1, table.shape[1])])
        return table[[index_of.get(key, -1) for key in all_keys]]

    def _entries(self, to_lower: Tensor, to_raise: Tensor, means: Tensor) -> Tensor:
        """The entries as a tensor, from flat tables of cells.

        A cell with a positive factor is taken from `to_lower`, and a cell with a negative factor
        from `to_raise`. `means` gives the centre, if the comparison has one.
        """
        terms = terms_of(self.form, self.groups.all_keys or self.groups.keys, len(self.columns))
        both, offset = torch.cat([to_lower, to_raise]), terms.offset
        if terms.centred:
            offset = offset + terms.shift(np.nan_to_num(terms.centre(to_host(means))))
        entries = to_device(offset, means)
        for cells, factors in ((terms.first, terms.first_factor), terms[2:4]):
            index = torch.from_numpy(cells + len(means) * (factors < 0)).to(means.device)
            entries = entries + to_device(factors, means) * both[index]
        return entries[0] if len(entries) == 1 and not self.is_grouped else entries


class RateShortcut(MeanConstraint):
    """A rate constraint that computes only what a training step needs, at less cost.

    A subclass overrides the totals and `weighted_sum`, and builds the same constraint as a general
    `MeanConstraint` in `_make_general`. That constraint is built on first use, and does the rest.
    """

    is_rate = True
    _is_among_several = False

    @property
    def surrogate(self) -> Tensor:
        return self._with_own_surrogate(self._general).surrogate

    def on_host(self) -> MeanConstraint:
        return self._general.on_host()

    def _among_several(self) -> MeanConstraint:
        clone = copy.copy(self)
        clone._is_among_several = True
        return clone

    def _with_own_surrogate(self, general: MeanConstraint) -> MeanConstraint:
        return general._among_several() if self._is_among_several else general

    def _make_general(self) -> MeanConstraint:
        raise NotImplementedError

    @cached_property
    def _general(self) -> MeanConstraint:
        return self._make_general()
