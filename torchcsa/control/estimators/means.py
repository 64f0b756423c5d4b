"""The estimator for the built-in constraints, such as `recall`, which limit means over examples."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchcsa._common import Array, padded
from torchcsa._state import Vector
from torchcsa.constraints import _forms as forms
from torchcsa.constraints._groups import GroupsOnDevice, require_few
from torchcsa.constraints._inputs import Check
from torchcsa.constraints._means import MeanConstraint
from torchcsa.control.estimators.estimator import EstimatorWithLimit, Reading

# The smallest weight of one step in the moving average of a cell's mass.
MIN_MASS_RATE = 0.002
# The weight of one step in a cell's running mean.
RUNNING_RATE = 0.1
# A cell counts as gone once it has been absent for this many of its usual intervals.
MAX_ABSENCE = 20


class Layout(NamedTuple):
    """What the host knows about one batch of a `MeanConstraint`.

    Attributes:
        keys: The batch's groups, in the order of the measured vector.
        unknown_keys: Groups that a later device read finds, which count from the next step on.
    """

    keys: list[Any]
    rows: int
    form: forms.Form
    is_rate: bool
    unknown_keys: list[Any]


class MeanEstimator(EstimatorWithLimit):
    """The estimator for entries that are linear in a table of means, by group and column.

    Each place in the table is a *cell*, and a cell's *mass* is the total weight of its rows. The
    totals are the number of rows, and then for each group its cells' sums and masses. With the
    cell's running mean as a control variate, the cell's sample is

        running + (sum − mass·running) / expected mass.

    Unlike sum/mass, that has no bias on few rows, and two groups need not share a batch to be
    compared. The gradient divides by the expected mass too, which makes it linear in the rows.

    `form` holds the user's limits, and `terms` turns them into each entry's formula:
    first_factor·cells[first] + second_factor·cells[second] + offset.

    Attributes:
        keys, columns: The labels of the table's groups and columns.
        centred: Whether each group is compared with a common centre, and not with every other
            group. That is done when the groups are too many for all their pairs.
        mass_per_row: The moving average of each cell's mass, per row of the batch.
        sightings, last_seen: For each cell, about how many steps had it, and the last that did.
        running: A short moving average of each cell's mean.
        average: Each cell's mean over the steps whose iterates are averaged.
    """

    _VECTORS = ("mass_per_row", "sightings", "last_seen", "running", "average")
    SCHEMA = {
        **EstimatorWithLimit.SCHEMA,
        "is_rate": bool,
        "is_scalar": bool,
        "centred": bool,
        "columns": list,
        "keys": list,
        "form": list | None,
        "steps": int,
        **dict.fromkeys(_VECTORS, Vector("cells")),
    }
    kind = "mean"
    form: forms.Form | None = None
    mass_per_row = sightings = last_seen = running = average = np.zeros(0)
    _present: Array | None = None
    centred = False

    @staticmethod
    def describe(constraint: MeanConstraint) -> str:
        grouped = " by group" * constraint.is_grouped
        return f"a {constraint.form.kind} on {len(constraint.columns)} mean(s){grouped}"

    def _initialize(self, constraint: MeanConstraint) -> None:
        self.is_rate = self.has_surrogate = constraint.is_rate
        self.is_scalar = not constraint.is_grouped
        self.columns = list(constraint.columns)
        self.keys: list[Any] = []
        self.size = self.steps = 0

    @property
    def cells(self) -> int:
        return len(self.keys) * len(self.columns)

    @property
    def width(self) -> int:
        return 1 + 2 * self.cells

    @property
    def shape(self) -> tuple[int, ...]:
        return () if self.size == 1 and self.is_scalar else (self.size,)

    def measure(self, constraint: MeanConstraint, checks: list[Check]) -> tuple[Any, Layout]:
        if list(constraint.columns) != self.columns:
            raise ValueError(
                f"A constraint limits {list(constraint.columns)}, but limited {self.columns} under "
                "the same name before. Give each choice of classes a name of its own."
            )
        rows, groups = len(constraint._differentiable), constraint.given_groups
        layout = Layout([], rows, constraint.form, constraint.is_rate, [])
        if isinstance(groups, GroupsOnDevice):
            known = constraint.with_known_groups(self.keys)
            if known is not constraint:
                # The last group holds the rows of unknown groups. Only if there are any are the
                # groups read from the device.
                has_unknown = groups.rows.any_kept(known.groups.indices == len(self.keys))
                unread = groups
                checks.append(
                    Check(has_unknown, lambda: layout.unknown_keys.extend(unread.read().keys))
                )
                layout.keys.extend(self.keys)
                return known.totals()[:-1].view(-1), layout
            groups = constraint.groups
        elif groups.as_rows:
            groups = constraint.given_groups = groups.read_like(self.keys)
        layout.keys.extend(groups.keys)
        return constraint.flat_totals(), layout

    def may_be_replaced_by(self, signature: str) -> bool:
        # `equal_to` is a "band" of two inequalities until its tolerance reaches 0, and then it is
        # an equality, a "target". Those two words are all that the two signatures differ in.
        kinds = {own.replace("a target", "a band") for own in (signature, self.signature)}
        return signature != self.signature and len(kinds) == 1

    def is_new_layout(self, layout: Layout) -> bool:
        if layout.unknown_keys or (layout.form is not self.form and layout.form != self.form):
            return True
        return layout.keys != self.keys and not self._places.keys() >= set(layout.keys)

    def adopt_layout(self, layout: Layout) -> None:
        """Append any new groups to the table, and note by how much any limit has moved."""
        keys, form = list(dict.fromkeys(self.keys + layout.keys + layout.unknown_keys)), layout.form
        require_few(len(keys))
        if isinstance(form, forms.Limits):
            form.require_limits_for(keys)
        self.is_rate = layout.is_rate
        if self.form is not None and form != self.form:
            some = tuple(self.keys) if form.by_group or self.form.by_group else (0, 1)
            old, new = (forms.terms_of(f, some, len(self.columns)) for f in (self.form, form))
            move = (new.offset - old.offset + new.first_factor - old.first_factor).sum()
            self._record_move(float(move or (new.offset - old.offset).max(initial=0.0)))
        self.has_surrogate, self.keys = self.is_rate, keys
        self._set_form(form)
        if self.size and self.terms.centred and not self.centred:
            self.renumbered, self.has_changed, self.shifts = True, True, None
        self.centred = bool(self.terms.centred)
        self.size = len(self.terms.first)
        for name in self._VECTORS:
            setattr(self, name, padded(getattr(self, name), self.cells))
        self._present = self._present_entries()

    def totals(self, measured: Array, layout: Layout) -> Array:
        """One batch's row count, sums and masses, with the groups in the order of `keys`."""
        if layout.keys == self.keys:
            totals = np.empty(1 + len(measured))
            totals[0], totals[1:] = layout.rows, measured
            return totals
        totals = np.zeros(self.width)
        totals[0] = layout.rows
        if layout.keys:
            places = [self._places[key] for key in layout.keys]
            totals[1:].reshape(len(self.keys), -1)[places] = measured.reshape(len(places), -1)
        return totals

    def values(self, totals: Array, batches: float) -> Array:
        """The entries from the plain ratios sum/mass; NaN where a cell is empty."""
        sums, masses = self._split(padded(totals, self.width))
        return self.terms.entries(sums / np.where(masses > 0, masses, np.nan))

    def update(self, totals: Array, batches: float, rate: float, steps: int) -> Reading:
        """Update the moving averages from the totals of `steps` steps, and return their samples.

        `rate` is the weight of these steps in `average`. The number of `batches` is not needed.
        """
        self._apply_move()
        self.steps += steps
        sums, masses = self._split(totals)
        rows = max(float(totals[0]), 1.0)
        mass_rate = steps * max(1 / self.steps, MIN_MASS_RATE)
        usual = self.mass_per_row = self.mass_per_row + mass_rate * (
            masses / rows - self.mass_per_row
        )
        if self._present is None and np.count_nonzero(masses) == len(masses):
            self.sightings = self.sightings + steps
            self.last_seen = np.full(len(masses), self.steps)
            expected = usual * rows
        else:
            self._note_absences(sums, masses)
            expected = np.where(usual > 0, usual * rows, np.inf)
        self._data_weights = masses / expected
        deviation = (sums - masses * self.running) / expected
        samples = self.running + deviation
        running_rate = 1 - (1 - RUNNING_RATE) ** steps
        self.running = self.running + deviation * (
            running_rate / (1 - running_rate + running_rate * self._data_weights)
        )
        self.average = self.average + rate * (samples - self.average)
        entries = self.terms.entries(samples, self._centre() if self.centred else None)
        return Reading(entries if self._present is None else entries * self._present, self._present)

    def rows_of(self, layout: Layout) -> int:
        return layout.rows

    def rows_in(self, totals: Array) -> float:
        return float(totals[0])

    def data_weights(self) -> Array:
        """For each entry, the product of its cells' observed over expected masses."""
        terms, cells = self.terms, self._data_weights
        return cells[terms.first] * np.where(terms.second_factor, cells[terms.second], 1.0)

    def weighted_sum(
        self, constraint: MeanConstraint, weights: Array, totals: Array | None
    ) -> Tensor:
        """Σ weights·entries, in which each cell's sum is divided by that cell's expected mass."""
        terms = forms.terms_of(constraint.form, tuple(self.keys), len(self.columns))
        if len(weights) > len(terms.first):
            # The constraint has changed to one with fewer entries, so the weights no longer apply.
            return constraint._differentiable.flatten()[:0].sum()
        if len(weights) < len(terms.first):
            weights = padded(weights, len(terms.first))
        if totals is not None:
            masses = self._split(totals)[1]
        else:
            masses = self.mass_per_row * len(constraint._differentiable)
            # An entry that gets no data any more has no feedback, so it must get no weight.
            weights = weights if self._present is None else weights * self._present
        weights = terms.balanced(weights) if terms.centred else weights
        if np.count_nonzero(masses) < len(masses):
            masses = np.where(masses > 0, masses, np.inf)
        factors = terms.cell_factors(weights, len(masses)) / masses
        if isinstance(constraint.given_groups, GroupsOnDevice):
            constraint = constraint.with_known_groups(self.keys)
        if constraint.needs_means:
            means = self.running if totals is None else self._split(totals)[0] / masses
            constraint = constraint.linearised_at(means.reshape(-1, len(self.columns)), self.keys)
        return constraint.weighted_sum(factors.reshape(-1, len(self.columns)), self.keys)

    def label(self, entry: int) -> str:
        if self.form is None:
            return super().label(entry)
        return forms.entry_label(self.terms, entry, self.keys, self.columns)

    def statement(self, entry: int, value: float) -> forms.Statement:
        if self.form is None:
            return super().statement(entry, value)
        return forms.entry_statement(self.form, self.terms, entry, value, self.average)

    def groups(self) -> dict[str, float]:
        means = np.where(self.sightings > 0, self.average, np.nan)
        # Unbiased samples of a rate can stray outside its range.
        means = means.clip(0, 1) if self.is_rate else means
        return {} if self.form is None else forms.group_means(means, self.keys, self.columns)

    def limits(self) -> Array:
        if self.form is None:
            return super().limits()
        limits = np.abs(self.terms.offset)
        # A floor of 0.99 on a rate is a cap of 0.01 on its misses.
        return np.minimum(limits, 1 - limits) if self.is_rate else limits

    def seen_keys(self) -> list[Any]:
        """The groups that have had rows. Bools always have the keys 0 and 1, with rows or not."""
        seen = np.flatnonzero(self.sightings.reshape(-1, len(self.columns)).any(1))
        return [self.keys[place] for place in seen]

    def single_group_note(self) -> str:
        is_single = isinstance(self.form, forms.Pairs) and len(seen := self.seen_keys()) == 1
        return f"every row so far is in the group {seen[0]!r}" if is_single else ""

    def state(self) -> dict[str, Any]:
        state = super().state()
        if self.form is not None:
            kind = "pairs" if isinstance(self.form, forms.Pairs) else "limits"
            state["form"] = [kind, *dataclasses.astuple(self.form)]
        return state

    def load(self, state: dict[str, Any]) -> Any:
        super().load(state)
        if (saved := state["form"]) is not None:
            self._set_form(
                {"pairs": forms.Pairs, "limits": forms.Limits}[saved[0]](*_tuples(saved[1:]))
            )
            self._present = self._present_entries()
        return self

    def _set_form(self, form: forms.Form) -> None:
        self.form, self.terms = form, forms.terms_of(form, tuple(self.keys), len(self.columns))
        self._places = {key: place for place, key in enumerate(self.keys)}

    def _centre(self) -> Array:
        """The common centre: from the groups' long averages, shifted by their recent change."""
        shape = (-1, len(self.columns))
        drift = (self.mass_per_row * (self.running - self.average)).reshape(shape).sum(0)
        drift /= np.maximum(self.mass_per_row.reshape(shape).sum(0), 1e-300)
        means = np.where(self.last_seen > 0, self.average, np.nan).reshape(shape) + drift
        return np.nan_to_num(self.terms.centre(means))

    def _note_absences(self, sums: Array, masses: Array) -> None:
        """Update the records of which cells appear, for a step that lacks some cell."""
        seen = masses > 0
        fresh = seen & (self.last_seen == 0)
        if fresh.any():
            means = sums / np.where(seen, masses, 1.0)
            self.running = np.where(fresh, means, self.running)
            self.average = np.where(fresh, means, self.average)
        self.sightings = self.sightings + seen
        self.last_seen = np.where(seen, self.steps, self.last_seen)
        self._present = self._present_entries()

    def _present_entries(self) -> Array | None:
        """Which entries have recent data in all their cells; None if every entry has."""
        recent = (self.steps - self.last_seen) * self.sightings <= MAX_ABSENCE * self.steps
        present = recent & (self.last_seen > 0)
        return None if present.all() else present[self.terms.first] & present[self.terms.second]

    def _split(self, totals: Array) -> tuple[Array, Array]:
        """The cells' sums and their masses."""
        table = totals[1:].reshape(-1, 2, len(self.columns))
        return table[:, 0].ravel(), table[:, 1].ravel()


def _tuples(saved: Any) -> Any:
    """`saved` with tuples in place of the lists that JSON has made of them."""
    return tuple(map(_tuples, saved)) if isinstance(saved, list | tuple) else saved
