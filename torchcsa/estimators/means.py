"""Constraints on means over rows, by group and column."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchcsa._common import Array, padded
from torchcsa._state import Vector
from torchcsa.constraints.entries import forms
from torchcsa.constraints.entries.group_means import MeanConstraint
from torchcsa.constraints.inputs.groups import GroupsOnDevice, require_few
from torchcsa.constraints.inputs.rows import Check
from torchcsa.estimators.estimator import MovingLimit, Reading, Sampling

SLOWEST_SHARE_RATE = 0.002
# How fast a cell's running mean follows its batches.
RUNNING_RATE = 0.1
# A cell counts as gone once it has been absent for this many of its usual gaps.
PATIENCE = 20
# Shuffled batches do not lack a cell that should have this many rows in them.
SURELY_PRESENT = 15


class Layout(NamedTuple):
    keys: list[Any]
    rows: int
    form: forms.Form
    is_rate: bool
    newcomers: list[Any]


class MeanEstimator(MovingLimit):
    """Totals are the row count, then for each group its sums and its masses.

    A cell's sample is its running mean plus the batch's deviation from it, weighted by the
    batch's mass over the usual mass. That has none of the bias of a ratio on few rows, and two
    groups need not share a batch to be compared. The gradient divides by the usual mass too,
    which makes it linear in the rows, so that any split of a batch gives the same step.
    """

    _VECTORS = ("mass_per_row", "sightings", "last_seen", "running", "average")
    SCHEMA = {
        **MovingLimit.SCHEMA,
        "is_rate": bool,
        "is_scalar": bool,
        "centred": bool,
        "columns": list,
        "keys": list,
        "form": list | None,
        "steps": int,
        "rows": float,
        "unshuffled": float,
        **dict.fromkeys(_VECTORS, Vector("cells")),
    }
    RENAMED = {"form": "_saved_form"}
    kind = "mean"
    form: forms.Form | None = None
    mass_per_row = sightings = last_seen = running = average = np.zeros(0)
    _present: Array | None = None
    centred = False

    @staticmethod
    def describe(constraint: MeanConstraint) -> str:
        grouped = " by group" * constraint.is_grouped
        return f"a {constraint.form.kind} on {len(constraint.columns)} mean(s){grouped}"

    def start(self, constraint: MeanConstraint) -> None:
        self.is_rate = self.has_surrogate = constraint.is_rate
        self.is_scalar = not constraint.is_grouped
        self.columns = list(constraint.columns)
        self.keys: list[Any] = []
        self.size, self.steps, self.rows, self.unshuffled = 0, 0, 0.0, 0.0

    @property
    def cells(self) -> int:
        return len(self.keys) * len(self.columns)

    @property
    def width(self) -> int:
        return 1 + 2 * self.cells

    @property
    def shape(self) -> tuple[int, ...]:
        return () if self.size == 1 and self.is_scalar else (self.size,)

    def measure(self, constraint: MeanConstraint) -> tuple[Tensor, Any]:
        known = constraint.among(self.keys)
        keys, totals = list(known.groups.keys), known.totals()
        if known is not constraint:
            keys, totals = keys[:-1], totals[:-1]
        return totals.view(-1), Layout(
            keys, constraint.rows, constraint.form, constraint.is_rate, []
        )

    def checks(self, constraint: MeanConstraint, layout: Layout) -> list[Check]:
        """A new group on a device is learned by a second read, and counts from the next step."""
        unread, checks = constraint.given_groups, list(constraint._checks)
        if isinstance(unread, GroupsOnDevice) and (known := unread.among(self.keys)):
            strangers = unread.rows.any_kept(known.places == len(self.keys))
            checks.append(Check(strangers, lambda: layout.newcomers.extend(unread.read().keys)))
        return checks

    def gives_way_to(self, signature: str) -> bool:
        # `equal_to` is a band until its tolerance reaches 0.
        kinds = {own.replace("a target", "a band") for own in (signature, self.signature)}
        return signature != self.signature and len(kinds) == 1

    def is_new(self, layout: Layout) -> bool:
        if layout.form != self.form or layout.newcomers:
            return True
        return layout.keys != self.keys and not self._places.keys() >= set(layout.keys)

    def admit(self, layout: Layout) -> None:
        keys, form = list(dict.fromkeys(self.keys + layout.keys + layout.newcomers)), layout.form
        require_few(len(keys))
        self.is_rate = layout.is_rate
        if self.form is not None and form != self.form:
            old, new = (forms.terms_of(f, 2, len(self.columns)) for f in (self.form, form))
            self._move = float(
                (new.offset - old.offset + new.first_factor - old.first_factor).sum()
            )
            self._move = self._move or float((new.offset - old.offset).max())
        self.has_surrogate, self.keys = self.is_rate, keys
        self._set_form(form)
        self.renumbered |= bool(self.size and self._terms.centred and not self.centred)
        self.centred = bool(self._terms.centred)
        self.size = len(self._terms.first)
        for name in self._VECTORS:
            setattr(self, name, padded(getattr(self, name), self.cells))
        self._present = self._present_entries()

    def place(self, measured: Array, layout: Layout) -> Array:
        keys, rows, *_ = layout
        totals = np.zeros(self.width)
        totals[0] = rows
        if keys == self.keys:
            totals[1:] = measured
        elif keys:
            places = [self._places[key] for key in keys]
            totals[1:].reshape(len(self.keys), -1)[places] = measured.reshape(len(keys), -1)
        return totals

    def values(self, totals: Array, batches: float) -> Array:
        sums, masses = self._split(padded(totals, self.width))
        return self._terms.entries(sums / np.where(masses > 0, masses, np.nan))

    def advance(self, totals: Array, batches: float, rate: float, steps: int) -> Reading:
        self._note_move()
        self.steps += steps
        sums, masses = self._split(totals)
        rows = max(float(totals[0]), 1.0)
        self.rows, share_rate = rows / steps, steps * max(1 / self.steps, SLOWEST_SHARE_RATE)
        usual = self.mass_per_row = self.mass_per_row + share_rate * (
            masses / rows - self.mass_per_row
        )
        if self._present is None and np.count_nonzero(masses) == len(masses):
            self.sightings, self.last_seen = (
                self.sightings + steps,
                np.full(len(masses), self.steps),
            )
            self.unshuffled *= 1 - share_rate
            expected = usual * rows
        else:
            self._note_absences(sums, masses, share_rate)
            expected = np.where(usual > 0, usual * rows, np.inf)
        self._evidence = masses / expected
        deviation = (sums - masses * self.running) / expected
        samples = self.running + deviation
        pace = 1 - (1 - RUNNING_RATE) ** steps
        self.running = self.running + deviation * (pace / (1 - pace + pace * self._evidence))
        self.average = self.average + rate * (samples - self.average)
        entries = self._terms.entries(samples, self._centre() if self.centred else None)
        return Reading(entries if self._present is None else entries * self._present, self._present)

    def evidence(self) -> Array:
        terms, cells = self._terms, self._evidence
        return cells[terms.first] * np.where(terms.second_factor, cells[terms.second], 1.0)

    def weighted(self, constraint: MeanConstraint, weights: Array, totals: Array | None) -> Tensor:
        terms = forms.terms_of(constraint.form, len(self.keys), len(self.columns))
        if len(weights) > len(terms.first):
            # This step renumbers the entries.
            return constraint._differentiable.flatten()[:0].sum()
        weights = padded(weights, len(terms.first))
        if totals is not None:
            masses = self._split(totals)[1]
        else:
            masses = self.mass_per_row * constraint.rows
            # An entry that no longer gets evidence must not push blindly.
            weights = weights if self._present is None else weights * self._present
        weights = terms.balanced(weights) if terms.centred else weights
        factors = terms.cell_factors(weights, len(masses)) / np.where(masses > 0, masses, np.inf)
        table = factors.reshape(-1, len(self.columns))
        return constraint.among(self.keys).weighted_sum(table, self.keys)

    def label(self, entry: int) -> str:
        if self.form is None:
            return super().label(entry)
        return forms.entry_label(self._terms, entry, self.keys, self.columns)

    def statement(self, entry: int, value: float) -> forms.Statement:
        if self.form is None:
            return super().statement(entry, value)
        return forms.entry_statement(self.form, self._terms, entry, value, self.average)

    def groups(self) -> dict[str, float]:
        means = np.where(self.sightings > 0, self.average, np.nan)
        # Unbiased samples of a rate can stray outside its range.
        means = means.clip(0, 1) if self.is_rate else means
        return {} if self.form is None else forms.group_means(means, self.keys, self.columns)

    def limits(self) -> Array:
        if self.form is None:
            return super().limits()
        limits = np.abs(self._terms.offset)
        # A floor of 0.99 on a rate is a cap of 0.01 on its misses.
        return np.minimum(limits, 1 - limits) if self.is_rate else limits

    def lone_group(self) -> str:
        if not isinstance(self.form, forms.Pairs):
            return ""
        # A column of bools brings both its keys, whichever its rows have.
        seen = np.flatnonzero(self.sightings.reshape(-1, len(self.columns)).any(1))
        return f"every row so far is in the group {self.keys[seen[0]]!r}" if len(seen) == 1 else ""

    def sampling(self) -> Sampling | None:
        if not self.is_rate or self.form is None:
            return None
        rows, terms = np.maximum(self._expected_rows(), 1e-9), self._terms
        first, second = terms.first, terms.second
        cells = (self.average * (1 - self.average)).clip(0)
        noise = cells / rows
        return Sampling(
            np.minimum(rows[first], rows[second]),
            np.minimum(cells[first], cells[second]),
            terms.first_factor**2 * noise[first] + terms.second_factor**2 * noise[second],
        )

    def doubt(self) -> str:
        if self.unshuffled > 0.05:
            return "its rows come sorted by group or label, so shuffle them"
        return ""

    @property
    def _saved_form(self) -> list[Any] | None:
        if self.form is None:
            return None
        kind = "pairs" if isinstance(self.form, forms.Pairs) else "limits"
        return [kind, *dataclasses.astuple(self.form)]

    @_saved_form.setter
    def _saved_form(self, saved: list[Any] | None) -> None:
        if saved is not None:
            fields = [tuple(field) if isinstance(field, list) else field for field in saved[1:]]
            self.form = {"pairs": forms.Pairs, "limits": forms.Limits}[saved[0]](*fields)

    def load(self, state: dict[str, Any]) -> Any:
        super().load(state)
        if self.form is not None:
            self._set_form(self.form)
            self._present = self._present_entries()
        return self

    def _set_form(self, form: forms.Form) -> None:
        self.form, self._terms = form, forms.terms_of(form, len(self.keys), len(self.columns))
        self._places = {key: place for place, key in enumerate(self.keys)}

    def _centre(self) -> Array:
        """The extremes come from the slow averages, and a drift of all groups from the fast."""
        shape = (-1, len(self.columns))
        drift = (self.mass_per_row * (self.running - self.average)).reshape(shape).sum(0)
        drift /= np.maximum(self.mass_per_row.reshape(shape).sum(0), 1e-300)
        means = np.where(self.last_seen > 0, self.average, np.nan).reshape(shape) + drift
        return np.nan_to_num(self._terms.centre(means))

    def _note_absences(self, sums: Array, masses: Array, rate: float) -> None:
        seen = masses > 0
        fresh = seen & (self.last_seen == 0)
        if fresh.any():
            means = sums / np.where(seen, masses, 1.0)
            self.running = np.where(fresh, means, self.running)
            self.average = np.where(fresh, means, self.average)
        self.sightings = self.sightings + seen
        self.last_seen = np.where(seen, self.steps, self.last_seen)
        missed = bool((self._expected_rows()[~seen] > SURELY_PRESENT).any())
        self.unshuffled += rate * (missed - self.unshuffled)
        self._present = self._present_entries()

    def _expected_rows(self) -> Array:
        # Sample weights may be on any scale.
        return self.rows * self.mass_per_row / max(1.0, self.mass_per_row.sum() / len(self.columns))

    def _present_entries(self) -> Array | None:
        """Which entries have all their cells; None for all."""
        recent = (self.steps - self.last_seen) * self.sightings <= PATIENCE * self.steps
        present = recent & (self.last_seen > 0)
        return None if present.all() else present[self._terms.first] & present[self._terms.second]

    def _split(self, totals: Array) -> tuple[Array, Array]:
        table = totals[1:].reshape(-1, 2, len(self.columns))
        return table[:, 0].ravel(), table[:, 1].ravel()
