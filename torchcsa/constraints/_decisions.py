"""The three representations of a classifier's decisions on one batch, with the true labels.

A row's *mass* is its weight in a rate: its sample weight, or 0 if the row does not count.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcsa._common import Array, sent, widen
from torchcsa.constraints._inputs import Rows, above_zero


class Independent(NamedTuple):
    """Yes-or-no decisions, with one column for each output or class.

    Attributes:
        scores: The differentiable (rows, columns) scores. A score above 0 means positive.
        predicted: The decisions as 0 and 1, with NaN where the score is NaN.
        truth: The labels as 0 and 1; None without labels.
        mass: Each row's weight, as (rows, 1) or (rows, columns).
        columns: A label for each column.
    """

    scores: Tensor
    predicted: Tensor
    truth: Tensor | None
    mass: Tensor
    columns: tuple[str, ...]


class Binary(NamedTuple):
    """Decisions from one logit per row, on the CPU, with no mask or weights: the common case.

    Attributes:
        logits: The (rows,) logits, in float32 or float64.
        scores: A NumPy view of `logits`.
        truth: The labels as (rows, 1) bools; None without labels.
    """

    logits: Tensor
    scores: Array
    truth: Tensor | None
    columns: tuple[str, ...] = ("",)

    def as_independent(self) -> Independent:
        scores = self.logits.unsqueeze(1)
        truth = None if self.truth is None else self.truth.to(scores.dtype)
        mass = scores.new_ones(scores.shape)
        return Independent(scores, above_zero(scores), truth, mass, self.columns)


class Exclusive(NamedTuple):
    """Multiclass decisions, in which each row is assigned the class of its largest logit.

    Attributes:
        logits: The (rows, classes) logits.
        predicted_class: Each row's class number.
        nan_marker: A (rows, 1) tensor that is NaN where a row's logits hold NaN, and otherwise 0.
            Adding it to a count keeps a broken model from appearing feasible.
        labels: Each row's true class number; None without labels.
        mass: Each row's weight, as (rows, 1).
        classes: The classes to constrain; None for all.
    """

    logits: Tensor
    predicted_class: Tensor
    nan_marker: Tensor
    labels: Tensor | None
    mass: Tensor
    classes: tuple[int, ...] | None
    class_count: int
    rows: Rows

    @property
    def columns(self) -> tuple[str, ...]:
        return labels_for("class", self.classes or range(self.class_count))

    def one_against_rest(self, columns: list[int] | None = None) -> Independent:
        """A yes-or-no decision for each constrained class, or only for those at `columns`."""
        classes = self.classes or range(self.class_count)
        chosen = list(classes) if columns is None else [classes[column] for column in columns]
        wanted = sent(np.array(chosen), self.predicted_class.device, torch.long).expand(
            len(self.predicted_class), -1
        )
        labels = self.columns if columns is None else ("",) * len(columns)
        return self._decisions(wanted, labels)

    def on_true_class(self) -> Independent:
        """One column of decisions: whether each row is assigned its true class."""
        assert self.labels is not None
        return self._decisions(self.labels.unsqueeze(1), ("",))

    def _decisions(self, wanted: Tensor, columns: tuple[str, ...]) -> Independent:
        """The decisions on the (rows, columns) classes in `wanted`.

        A class's score is its margin: its logit minus the largest logit of any other class.
        """
        is_predicted = self.predicted_class.unsqueeze(1) == wanted
        with torch.no_grad():
            first, second = self.logits.topk(2).indices.unbind(1)
            top_two = torch.stack(
                [self.predicted_class, first.where(first != self.predicted_class, second)], 1
            )
        # Gather only once, since each gather allocates a gradient as large as the logits.
        logits = widen(self.logits.gather(1, torch.cat([top_two, wanted], 1)))
        scores = logits[:, 2:] - torch.where(is_predicted, logits[:, 1:2], logits[:, :1])
        # A class that the user has masked out has the logit −inf.
        scores = self.rows.cleaned(scores.nan_to_num(torch.nan, 1e30, -1e30))
        truth = None if self.labels is None else (self.labels.unsqueeze(1) == wanted).to(scores)
        return Independent(scores, is_predicted + self.nan_marker, truth, self.mass, columns)


Decisions = Binary | Independent | Exclusive


@lru_cache(maxsize=16)
def labels_for(word: str, numbers: range | tuple[int, ...]) -> tuple[str, ...]:
    """Column labels such as "class 0" and "class 1"."""
    return tuple(f"{word} {number}" for number in numbers)
