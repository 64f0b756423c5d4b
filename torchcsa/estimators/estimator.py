"""What every kind of constraint provides, to be followed from step to step."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchcsa._common import Array
from torchcsa._state import Stateful
from torchcsa.constraints.entries.forms import Statement, bare_statement
from torchcsa.constraints.inputs.rows import Check


class Sampling(NamedTuple):
    """What drawing rows does to each entry of a rate.

    Attributes:
        rows: About how many a step gives its rarer side, whose p(1 − p) is `row_variance`.
        variance: Of one step's sample, if the model stood still.
    """

    rows: Array
    row_variance: Array
    variance: Array


class Reading(NamedTuple):
    """Unbiased samples of a constraint's entries, from one step or the mean of a few.

    Attributes:
        known: Which samples rest on any evidence; the others are 0. None for all.
        rows: The entries that the samples belong to. None for all, in order.
    """

    samples: Array
    known: Array | None = None
    rows: Array | None = None


class Estimator(Stateful, ABC):
    """Follows one named constraint.

    It turns a batch into *totals* that add up across micro-batches and ranks, reads samples from
    the pooled totals, and builds the scalar whose gradient a step follows.

    Attributes:
        signature: What must not change between steps, in words.
        size: The number of entries. It may grow at the end.
        width: The length of the totals, or None if they are not a vector.
        has_surrogate: Whether the gradient is that of something other than the value.
        limit_moved: Whether the latest step's limit was not the one before.
        renumbered: Whether the entries have taken on new meanings since the step before.
    """

    SCHEMA = {"signature": str, "size": int, "equality": bool, "has_surrogate": bool}
    kind: str
    signature: str
    size: int
    equality = has_surrogate = is_rate = limit_moved = renumbered = False

    @staticmethod
    @abstractmethod
    def describe(constraint: Any) -> str:
        """The signature."""

    @classmethod
    def started(cls, constraint: Any) -> Any:
        """A new estimator for constraints like this one."""
        estimator = cls()
        estimator.signature, estimator.equality = cls.describe(constraint), constraint.equality
        estimator.start(constraint)
        return estimator

    def require_signature(self, name: str, signature: str) -> None:
        if signature != self.signature:
            raise ValueError(
                f"Constraint {name!r} is {signature}, but was {self.signature} before. "
                "Keep its shape the same at every step: take the mean over the batch's rows, "
                "or pass Constraint(values, index=, size=) for a constraint per row."
            )

    @abstractmethod
    def start(self, constraint: Any) -> None:
        """Set a new estimator up for constraints like this one."""

    @abstractmethod
    def measure(self, constraint: Any) -> tuple[Tensor, Any]:
        """A vector on the device, and a layout: what else `add_up` needs, on the host."""

    @abstractmethod
    def values(self, totals: Any, batches: float) -> Array:
        """Each entry's value on these batches alone; NaN where they hold no evidence."""

    @abstractmethod
    def weighted(self, constraint: Any, weights: Any, totals: Any) -> Tensor:
        """Σ weights·entries, as far as the gradient goes. `totals` are per batch, if known."""

    @property
    def width(self) -> int | None:
        return self.size

    @property
    def shape(self) -> tuple[int, ...]:
        return () if self.size == 1 else (self.size,)

    @property
    def has_news(self) -> bool:
        """Whether its limit or its entries have changed since it last advanced."""
        return self.renumbered

    def gives_way_to(self, signature: str) -> bool:
        """Whether a constraint may turn into one of this other signature, and start afresh."""
        return False

    def checks(self, constraint: Any, layout: Any) -> Sequence[Check]:
        """What the step's device read must look at besides."""
        return constraint._checks

    def is_new(self, layout: Any) -> bool:
        """Whether the other ranks must hear of `layout` before totals can be added."""
        return False

    def admit(self, layout: Any) -> None:  # noqa: B027
        """Take in what is new about `layout`."""

    def place(self, measured: Array, layout: Any) -> Any:
        """One batch's totals."""
        return measured

    def advance(self, totals: Any, batches: float, rate: float, steps: int) -> Reading:
        """Learn from `steps` steps, which have the share `rate` in the averages for the report."""
        return Reading(self.values(totals, batches))

    def evidence(self) -> Array | None:
        """The latest step's weight of evidence on each entry, if it is not always 1."""
        return None

    def label(self, entry: int) -> str:
        return f"entry {entry}" if self.size > 1 else ""

    def name_of(self, entry: int) -> str:
        """The user's name for an entry, if that is not the name that the estimator is under."""
        return ""

    def statement(self, entry: int, value: float) -> Statement:
        return bare_statement(value, self.equality)

    def groups(self) -> dict[str, float]:
        return {}

    def limits(self) -> Array:
        """The size of each entry's limit; 0 where it is unknown."""
        return np.zeros(1)

    def lone_group(self) -> str:
        """For a comparison that has met only one group, words that say so."""
        return ""

    def sampling(self) -> Sampling | None:
        """Only a rate's is known."""
        return None

    def doubt(self) -> str:
        """Why the samples are no guide to the solution, with the remedy; empty if they are."""
        return ""


class MovingLimit(Estimator):
    """For constraints that know their limit, which the user may change between steps."""

    SCHEMA = {**Estimator.SCHEMA, "last_move": float, "limit_is_noisy": bool}
    last_move = 0.0
    limit_is_noisy = False
    _move = 0.0

    @property
    def has_news(self) -> bool:
        return self.renumbered or bool(self._move)

    def _note_move(self) -> None:
        # A limit that goes up and down on successive steps is a batch statistic, not a schedule.
        self.limit_is_noisy |= self._move * self.last_move < 0
        self.limit_moved = bool(self._move) and not self.limit_is_noisy
        self.last_move, self._move = self._move, 0.0
