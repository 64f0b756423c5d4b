"""The interface that every estimator implements, and the estimator for a plain tensor."""

from abc import ABC, abstractmethod
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcsa._common import Array, padded, to_device, widen
from torchcsa._state import Stateful
from torchcsa.constraints._forms import Statement, bare_statement
from torchcsa.constraints._inputs import Check
from torchcsa.constraints.constraint import Constraint


class Reading(NamedTuple):
    """Unbiased samples of a constraint's entries, from one step or from the mean of a few steps.

    Attributes:
        known: Which samples rest on any data; the other samples are 0. None if all do.
        rows: The entries that the samples belong to. None for all entries, in order.
    """

    samples: Array
    known: Array | None = None
    rows: Array | None = None


class Estimator(Stateful, ABC):
    """The running state of one named constraint.

    A batch passes through these methods in order:

    1. `measure` reduces the batch to a short vector on the device.
    2. `totals` turns the host's copy of that vector into sums, which the caller may add up over
       micro-batches, ranks and steps.
    3. `update` turns the added sums into a `Reading` for the controller.

    `weighted_sum` builds the scalar whose gradient a step follows. The other methods serve reports.

    Attributes:
        kind: The class's name in a checkpoint.
        signature: A description in words of what must not change between steps.
        size: The number of entries. New groups add entries at the end.
        has_surrogate: Whether the gradient is that of something other than the value.
        is_indexed: Whether a batch holds only some of the entries, as with `index=`.
        has_changed: Whether the limit or the entries' meaning has changed since the last `update`.
        renumbered: Whether the entries' meaning has changed, so that their history is void.
        limit_moved: Whether the last `update` found that the user had moved the limit.
        shifts: How far inside its limit training aims each entry, as `calibrate` has set it; None
            before that call. Entries that have appeared since have no shift.
    """

    SCHEMA = {"signature": str, "size": int, "equality": bool, "has_surrogate": bool}
    kind: str
    signature: str
    size: int
    equality = has_surrogate = is_rate = is_indexed = False
    has_changed = renumbered = limit_moved = False
    shifts: Array | None = None

    @staticmethod
    @abstractmethod
    def describe(constraint: Any) -> str:
        """The signature of `constraint`."""

    @classmethod
    def for_constraint(cls, constraint: Any) -> Any:
        """A new estimator for constraints like this one."""
        estimator = cls()
        estimator.signature, estimator.equality = cls.describe(constraint), constraint.equality
        estimator._initialize(constraint)
        return estimator

    @abstractmethod
    def _initialize(self, constraint: Any) -> None:
        """Set `size` and the subclass's own state from the first batch."""

    def may_be_replaced_by(self, signature: str) -> bool:
        """Whether the constraint may change to this other signature, and start afresh."""
        return False

    def require_signature(self, name: str, signature: str) -> None:
        if signature != self.signature:
            raise ValueError(
                f"Constraint {name!r} is {signature}, but was {self.signature} before. "
                "Keep its shape the same at every step: take the mean over the batch's rows, "
                "or pass Constraint(values, index=, size=) for a constraint per row."
            )

    @abstractmethod
    def measure(self, constraint: Any, checks: list[Check]) -> tuple[Any, Any]:
        """A vector, and its *layout*: the host data that `totals` needs besides.

        The vector is a tensor, or a finite NumPy array if the batch was counted on the host.
        The estimator does not change. Any test that needs a device read is added to `checks`.
        """

    def is_new_layout(self, layout: Any) -> bool:
        """Whether `layout` has a group, limit or row that every rank must be told about."""
        return False

    def adopt_layout(self, layout: Any) -> None:  # noqa: B027
        """Take in a layout for which `is_new_layout` is true."""

    def totals(self, measured: Array, layout: Any) -> Any:
        """One batch's sums, given the host's copy of the vector from `measure`."""
        return measured

    @abstractmethod
    def values(self, totals: Any, batches: float) -> Array:
        """Each entry's value on these batches alone; NaN where the batches hold no data for it."""

    def update(self, totals: Any, batches: float, rate: float, steps: int) -> Reading:
        """Take in the sums of `steps` steps. `rate` is their weight in the reported means."""
        return Reading(self.values(totals, batches))

    @abstractmethod
    def weighted_sum(self, constraint: Any, weights: Any, totals: Any) -> Tensor:
        """A scalar with the gradient of Σ weights·entries.

        `totals` are the mean sums per batch if this step's have been read already, or else None.
        """

    @property
    def width(self) -> int:
        """The length of the vector that `totals` returns."""
        return self.size

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape in which the user sees the entries."""
        return () if self.size == 1 else (self.size,)

    def target(self, tolerance: float) -> Any:
        """The value at which training counts the entries as met: a number, or one for each."""
        if self.equality:
            return 0.0
        return tolerance if self.shifts is None else tolerance - padded(self.shifts, self.size)

    def rows_of(self, layout: Any) -> int:
        """The number of rows that a batch's entries are means over; 0 if that is unknown."""
        return 0

    def rows_in(self, totals: Any) -> float | None:
        """The number of such rows behind `totals`; None if that is unknown."""
        return None

    def data_weights(self) -> Array | None:
        """Each entry's amount of data in the last `update`, over the usual; None if always 1."""
        return None

    def label(self, entry: int) -> str:
        """Words that tell one entry from the others."""
        return f"entry {entry}" if self.size > 1 else ""

    def name_of(self, entry: int) -> str:
        """The user's name for an entry, if the estimator serves several names."""
        return ""

    def statement(self, entry: int, value: float) -> Statement:
        """An entry's value as a quantity and a limit, in the user's units."""
        return bare_statement(value, self.equality)

    def groups(self) -> dict[str, float]:
        """Each group's mean, by its label."""
        return {}

    def limits(self) -> Array:
        """The magnitude of each entry's limit; 0 where the limit is unknown."""
        return np.zeros(1)

    def single_group_note(self) -> str:
        """For a comparison of groups that has seen only one group, words that say so."""
        return ""


class EstimatorWithLimit(Estimator):
    """The base for constraints that know their limit, which the user may change between steps.

    Attributes:
        last_move: The signed change of the limit before the last `update`.
        limit_is_noisy: Whether the limit has gone up and down on successive steps. Such a limit
            is a statistic of the batch and not a schedule, so its moves restart nothing.
    """

    SCHEMA = {**Estimator.SCHEMA, "last_move": float, "limit_is_noisy": bool}
    last_move = _move = 0.0
    limit_is_noisy = False

    def _record_move(self, move: float) -> None:
        self._move, self.has_changed = move, self.renumbered or bool(move)

    def _apply_move(self) -> None:
        self.limit_is_noisy |= self._move * self.last_move < 0
        self.limit_moved = bool(self._move) and not self.limit_is_noisy
        self.last_move, self._move = self._move, 0.0


class PlainEstimator(Estimator):
    """The estimator for a tensor of values. The layout says whether there is a surrogate."""

    SCHEMA = {**Estimator.SCHEMA, "dimensions": list}
    kind = "plain"

    @staticmethod
    def describe(constraint: Constraint) -> str:
        return _describe_tensor(constraint._value.shape, constraint.equality)

    def _initialize(self, constraint: Constraint) -> None:
        self.size, self.dimensions = constraint.value.numel(), list(constraint.value.shape)

    def measure(self, constraint: Constraint, checks: list[Check]) -> tuple[Tensor, bool]:
        return constraint._value.detach().reshape(-1), constraint._surrogate is not None

    def is_new_layout(self, layout: bool) -> bool:
        return layout and not self.has_surrogate

    def adopt_layout(self, layout: bool) -> None:
        self.has_surrogate = True

    def values(self, totals: Array, batches: float) -> Array:
        return totals if batches == 1 else totals / batches

    def weighted_sum(self, constraint: Constraint, weights: Array, totals: Array | None) -> Tensor:
        entries = widen(constraint._differentiable)
        if self.size == 1:
            return (entries.sum() if entries.dim() else entries) * weights.item()
        return entries.reshape(-1).dot(to_device(weights, entries))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.dimensions)


@lru_cache(maxsize=256)
def _describe_tensor(shape: torch.Size, equality: bool) -> str:
    return f"{'an equality' if equality else 'a tensor'} of shape {tuple(shape)}"
