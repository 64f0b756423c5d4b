"""A classifier's decisions on one batch, beside the truth."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcsa._common import Array, sent, widen
from torchcsa.constraints._inputs import Rows, above_zero


class Independent(NamedTuple):
    """Yes-or-no decisions, as (rows, columns). A score above 0 means yes.

    Attributes:
        mass: Each row's weight, in one column or in each.
    """

    scores: Tensor
    predicted: Tensor
    truth: Tensor | None
    mass: Tensor
    columns: tuple[str, ...]


class Binary(NamedTuple):
    """The most common input: one logit for each row, on the CPU, with all rows counting equally.

    Attributes:
        logits: (rows,), in float32 or float64. `scores` is a NumPy view of them.
        truth: (rows, 1) bools; None without labels.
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
    """One class for each row. Only what is asked for is laid out as (rows, classes).

    Attributes:
        winner: The class of the largest logit.
        poison: 0, or NaN for a row whose logits hold NaN, as (rows, 1).
        classes: Those of interest; None for all.
    """

    logits: Tensor
    winner: Tensor
    poison: Tensor
    labels: Tensor | None
    mass: Tensor
    classes: tuple[int, ...] | None
    class_count: int
    rows: Rows

    @property
    def columns(self) -> tuple[str, ...]:
        return labels_for("class", self.classes or range(self.class_count))

    def one_against_rest(self, columns: list[int] | None = None) -> Independent:
        """For these places among the classes of interest; unset, for all of them."""
        classes = self.classes or range(self.class_count)
        chosen = list(classes) if columns is None else [classes[place] for place in columns]
        wanted = sent(np.array(chosen), self.winner.device, torch.long).expand(len(self.winner), -1)
        labels = self.columns if columns is None else ("",) * len(columns)
        return self._decisions(wanted, labels)

    def on_own_class(self) -> Independent:
        """Each row's decision on its true class."""
        assert self.labels is not None
        return self._decisions(self.labels.unsqueeze(1), ("",))

    def _decisions(self, wanted: Tensor, columns: tuple[str, ...]) -> Independent:
        wins = self.winner.unsqueeze(1) == wanted
        with torch.no_grad():
            first, second = self.logits.topk(2).indices.unbind(1)
            leaders = torch.stack([self.winner, first.where(first != self.winner, second)], 1)
        # One gather, since each would make a gradient as large as the logits.
        picked = widen(self.logits.gather(1, torch.cat([leaders, wanted], 1)))
        scores = picked[:, 2:] - torch.where(wins, picked[:, 1:2], picked[:, :1])
        # A class that the user has masked out has the logit −inf.
        scores = self.rows.cleaned(scores.nan_to_num(torch.nan, 1e30, -1e30))
        truth = None if self.labels is None else (self.labels.unsqueeze(1) == wanted).to(scores)
        return Independent(scores, wins + self.poison, truth, self.mass, columns)


Decisions = Binary | Independent | Exclusive


@lru_cache(maxsize=16)
def labels_for(word: str, numbers: range | tuple[int, ...]) -> tuple[str, ...]:
    return tuple(f"{word} {number}" for number in numbers)
