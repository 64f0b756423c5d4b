"""Following one named constraint from step to step.

A track turns a batch's constraint into *totals* that add up across micro-batches and ranks,
reads values from the pooled totals, and builds the scalar whose gradient a step follows.
"""

import math
from abc import ABC, abstractmethod
from functools import lru_cache
from statistics import NormalDist
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcsa._common import Array, padded, to_device, widen
from torchcsa.constraints.constraint import Constraint
from torchcsa.constraints.forms import Form, Terms, entry_label, terms_of
from torchcsa.constraints.means import MeanConstraint
from torchcsa.constraints.risk import TailConstraint

SLOWEST_SHARE_RATE = 0.002
# A cell counts as gone once it has been absent for this many of its usual gaps.
PATIENCE = 20
# τ remembers about this many tail samples; the CVaR is overstated by under 1% of a deviation.
TAIL_MEMORY = 200


class Track(ABC):
    """Attributes: `signature` must not change between steps; `slots` index the rule's vectors."""

    kind: str
    signature: str
    size: int
    width: int

    def __init__(self, constraint: Constraint) -> None:
        self.signature = self.describe(constraint)
        self.slots = np.zeros(0, dtype=int)

    @staticmethod
    @abstractmethod
    def describe(constraint: Any) -> str: ...

    @abstractmethod
    def measure(self, constraint: Any) -> tuple[Tensor, Any]:
        """A vector on the device, and what `place` needs to know about it."""

    def is_new(self, layout: Any) -> bool:
        return False

    def admit(self, layout: Any) -> None:  # noqa: B027
        """Make room for what `layout` holds."""

    def place(self, measured: Array, layout: Any) -> Array:
        """`measured` as totals, of length `width`."""
        return measured

    @abstractmethod
    def read(self, totals: Array, batches: float) -> Array:
        """Each entry's value; NaN where the batches hold no evidence."""

    def advance(self, totals: Array) -> Array | None:
        """Learn from a step. Returns each entry's weight of evidence, if it is not always 1."""
        return None

    @abstractmethod
    def weighted(self, constraint: Any, weights: Array, totals: Array | None) -> Tensor:
        """Σ weights·entries, as far as the gradient goes. `totals` are per batch, if known."""

    def label(self, entry: int) -> str:
        return f"entry {entry}" if self.size > 1 else ""

    def state(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "form"}


class PlainTrack(Track):
    kind = "plain"

    def __init__(self, constraint: Constraint) -> None:
        super().__init__(constraint)
        self.size = self.width = constraint.value.numel()

    @staticmethod
    def describe(constraint: Constraint) -> str:
        return _describe_shape(constraint.value.shape)

    def measure(self, constraint: Constraint) -> tuple[Tensor, None]:
        value = constraint.value.detach()
        return value.reshape(-1) if value.dim() > 1 else value, None

    def read(self, totals: Array, batches: float) -> Array:
        return totals if batches == 1 else totals / batches

    def weighted(self, constraint: Constraint, weights: Array, totals: Array | None) -> Tensor:
        entries = widen(constraint._differentiable)
        if self.size == 1:
            return (entries.sum() if entries.dim() else entries) * weights.item()
        return (entries.reshape(-1) * to_device(weights, entries)).sum()


class MeanTrack(Track):
    """Totals are the row count, then for each group its sums and its masses.

    A mean's gradient divides by the mass that earlier steps lead one to expect, not by this
    batch's. That makes it linear in the rows, so that any split of a batch gives the same step.
    """

    kind = "mean"
    form: Form | None = None

    def __init__(self, constraint: MeanConstraint) -> None:
        super().__init__(constraint)
        self.columns = list(constraint.columns)
        self.keys: list[Any] = []
        self.size, self.width, self.steps = 0, 1, 0
        self.mass_per_row = self.sightings = self.last_seen = np.zeros(0)
        self.labels: list[str] = []

    @staticmethod
    def describe(constraint: MeanConstraint) -> str:
        grouped = "" if constraint.groups.places is None else " by group"
        return f"a {constraint.form.kind} on {len(constraint.columns)} mean(s){grouped}"

    def measure(self, constraint: MeanConstraint) -> tuple[Tensor, Any]:
        self.form = constraint.form
        return constraint.totals().view(-1), (list(constraint.groups.keys), len(constraint.mass))

    def is_new(self, layout: Any) -> bool:
        return layout[0] != self.keys and not set(layout[0]) <= set(self.keys)

    def admit(self, layout: Any) -> None:
        self.keys = list(dict.fromkeys(self.keys + layout[0]))
        cells = len(self.keys) * len(self.columns)
        self.size, self.width = len(self._terms().first), 1 + 2 * cells
        self.mass_per_row = padded(self.mass_per_row, cells)
        self.sightings = padded(self.sightings, cells)
        self.last_seen = padded(self.last_seen, cells, self.steps)
        self.labels = self.labels + [
            entry_label(self._terms(), entry, self.keys, self.columns)
            for entry in range(len(self.labels), self.size)
        ]

    def place(self, measured: Array, layout: Any) -> Array:
        keys, rows = layout
        totals = np.zeros(self.width)
        totals[0] = rows
        if keys == self.keys:
            totals[1:] = measured
        elif keys:
            places = [self.keys.index(key) for key in keys]
            totals[1:].reshape(len(self.keys), -1)[places] = measured.reshape(len(keys), -1)
        return totals

    def read(self, totals: Array, batches: float) -> Array:
        sums, masses = self._cells(totals)
        return self._terms().entries(sums / np.where(masses > 0, masses, np.nan))

    def advance(self, totals: Array) -> Array:
        per_row = self._cells(totals)[1] / max(totals[0], 1)
        seen = per_row > 0
        self.steps += 1
        self.sightings = self.sightings + seen
        self.last_seen = np.where(seen, self.steps, self.last_seen)
        rate = max(1 / self.steps, SLOWEST_SHARE_RATE)
        self.mass_per_row = self.mass_per_row + rate * (per_row - self.mass_per_row)
        # Weighting a batch's mean by its mass removes the bias of a ratio on few rows.
        evidence = per_row / np.where(seen, self.mass_per_row, 1.0)
        terms = self._terms()
        return evidence[terms.first] * np.where(terms.second_factor, evidence[terms.second], 1.0)

    def weighted(self, constraint: MeanConstraint, weights: Array, totals: Array | None) -> Tensor:
        terms = terms_of(constraint.form, len(self.keys), len(self.columns))
        if totals is None:
            masses = self.mass_per_row * len(constraint.mass)
            # An entry that no longer gets evidence must not push blindly.
            present = (self.steps - self.last_seen) * self.sightings <= PATIENCE * self.steps
            weights = weights * (present[terms.first] & present[terms.second])
        else:
            masses = self._cells(totals)[1]
        factors = terms.cell_factors(weights, len(masses)) / np.where(masses > 0, masses, np.inf)
        return constraint.weighted_sum(factors.reshape(-1, len(self.columns)), self.keys)

    def label(self, entry: int) -> str:
        return self.labels[entry]

    def _terms(self) -> Terms:
        assert self.form is not None
        return terms_of(self.form, len(self.keys), len(self.columns))

    def _cells(self, totals: Array) -> tuple[Array, Array]:
        table = totals[1:].reshape(-1, 2, len(self.columns))
        return table[:, 0].ravel(), table[:, 1].ravel()


class TailTrack(Track):
    """Keeps τ = centre + deviations·spread, so that τ moves with the losses and has no units."""

    kind = "tail"
    size, width = 1, 6

    def __init__(self, constraint: TailConstraint) -> None:
        super().__init__(constraint)
        self.limit, self.tail = constraint.limit, constraint.tail
        self.steps = 0
        self.centre = self.variance = self.mass_per_row = 0.0
        self.deviations = NormalDist().inv_cdf(1 - constraint.tail)

    @staticmethod
    def describe(constraint: TailConstraint) -> str:
        return f"a CVaR with tail {constraint.tail}"

    @property
    def threshold(self) -> float:
        return self.centre + self.deviations * math.sqrt(self.variance)

    def measure(self, constraint: TailConstraint) -> tuple[Tensor, int]:
        self.limit = constraint.limit
        losses = constraint.losses.detach()
        over, offset = (losses - self.threshold).clamp(min=0), losses - self.centre
        rows = torch.stack([torch.ones_like(over), over, over.sign(), offset, offset * offset])
        return (rows * constraint.mass).sum(1), len(losses)

    def place(self, measured: Array, layout: int) -> Array:
        return np.append(measured, layout)

    def read(self, totals: Array, batches: float) -> Array:
        mass, excess = totals[:2]
        if not (mass and self.steps):
            return np.full(1, np.nan)
        return np.full(1, self.threshold + excess / (mass * self.tail) - self.limit)

    def advance(self, totals: Array) -> Array:
        mass, _, above, offset, square, rows = totals.tolist()
        if not mass:
            return np.zeros(1)
        self.steps += 1
        rate = max(min(rows * self.tail / TAIL_MEMORY, 0.5), 10 / (self.steps + 9))
        shift = rate * offset / mass
        self.centre += shift
        self.variance = max((1 - rate) * self.variance + rate * square / mass - shift**2, 0.0)
        self.mass_per_row += rate * (mass / rows - self.mass_per_row)
        if self.steps == 1:
            return np.zeros(1)
        # A Newton step on the tail's probability, for a density of about twice the tail.
        move = rate * (above / mass - self.tail) / (2 * self.tail)
        # Cantelli's inequality bounds any distribution's quantile.
        odds = math.sqrt((1 - self.tail) / self.tail)
        self.deviations = min(max(self.deviations + min(move, 1.0), -1 / odds), odds)
        return np.full(1, mass / rows / self.mass_per_row)

    def weighted(self, constraint: TailConstraint, weights: Array, totals: Array | None) -> Tensor:
        mass = self.mass_per_row * len(constraint.mass) if totals is None else totals[0]
        return constraint.excess(self.threshold) * (weights.item() / float(mass or math.inf))


@lru_cache(maxsize=256)
def _describe_shape(shape: torch.Size) -> str:
    return f"a tensor of shape {tuple(shape)}"


TRACKS: dict[str, Any] = {track.kind: track for track in (PlainTrack, MeanTrack, TailTrack)}


def track_type(constraint: Constraint) -> Any:
    if isinstance(constraint, MeanConstraint):
        return MeanTrack
    return TailTrack if isinstance(constraint, TailConstraint) else PlainTrack
