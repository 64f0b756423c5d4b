"""A rate of yes-or-no decisions on the CPU, counted with NumPy.

On a batch of a few hundred rows, the overhead of a torch operation is far larger than its
arithmetic. So for the most common input, the totals come from one `bincount` and the surrogate's
gradient comes from its closed form. Everything that a training step does not need is delegated to
the general `MeanConstraint`.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcsa._common import Array
from torchcsa.constraints import _surrogates as surrogates
from torchcsa.constraints._classifier import Batch
from torchcsa.constraints._decisions import Binary
from torchcsa.constraints._forms import Form
from torchcsa.constraints._groups import Groups
from torchcsa.constraints._means import MeanConstraint, RateShortcut
from torchcsa.constraints._surrogates import Surrogate

# These turn a group's counts of (negative, positive) decisions into a rate's (numerator,
# denominator).
_POSITIVE_RATE = np.array([[0.0, 1.0], [1.0, 1.0]])
_NEGATIVE_RATE = np.array([[1.0, 1.0], [0.0, 1.0]])


def _wide_step_slope(scores: Array) -> Array:
    tanh = np.tanh(0.5 * scores)
    return 0.25 - 0.25 * tanh * tanh + surrogates.TAIL_SLOPE / np.hypot(1.0, scores)


def _sigmoid(scores: Array) -> Array:
    return np.exp(np.minimum(scores, 0.0)) / (1 + np.exp(-np.abs(scores)))


# The derivative of each default surrogate. A surrogate that is not listed goes through autograd.
SLOPES: dict[Surrogate | None, Callable[[Array], Array]] = {
    surrogates.wide_step: _wide_step_slope,
    surrogates.sharp_step: lambda z: 5 * _wide_step_slope(5 * z),
    surrogates.log_loss: _sigmoid,
    surrogates.soft_ramp: lambda z: 2 * _wide_step_slope(2 * z) + 0.25 * _sigmoid(2 * z),
    surrogates.sharp_ramp: lambda z: 5 * _wide_step_slope(5 * z) + 0.5 * _sigmoid(4 * z),
}


class CountedRate(RateShortcut):
    """A `MeanConstraint` on one rate of `Binary` decisions, made cheap for training steps.

    Args:
        counted: A bool mask of the rows that the rate is taken over; None for all rows.
        is_complement: Whether the rate is that of negative decisions.
        defaults: The surrogate for a run with one constraint, and that for a run with several.
        general: A function that builds the same constraint as a general `MeanConstraint`.
    """

    given_groups: Groups

    def __init__(
        self,
        name: str,
        form: Form,
        batch: Batch,
        counted: Tensor | None,
        is_complement: bool,
        defaults: tuple[Surrogate, Surrogate],
        general: Callable[[], MeanConstraint],
    ) -> None:
        assert isinstance(batch.decisions, Binary)
        self.logits = batch.logits
        super().__init__(name, form, batch.decisions.logits, ("",), batch.groups, batch.rows)
        indices, self._scores = self.given_groups.indices, batch.decisions.scores
        self._group_indices = None if indices is None else indices.numpy()
        self._counted = None if counted is None else counted.numpy()
        self._is_complement = is_complement
        self._surrogates, self._general_factory = defaults, general

    def flat_totals(self) -> Tensor | Array:
        if not math.isfinite(np.vdot(self._scores, self._scores)):
            # The general class carries a NaN through to the totals, so that the step is skipped.
            return self._general.flat_totals()
        bins = self._scores > 0
        bins = bins if self._group_indices is None else 2 * self._group_indices + bins
        counts = np.bincount(bins, self._counted, 2 * len(self.given_groups.keys))
        return (
            counts.reshape(-1, 2)
            .dot(_NEGATIVE_RATE if self._is_complement else _POSITIVE_RATE)
            .ravel()
        )

    def weighted_sum(
        self,
        factors: Array,
        keys: Sequence[Hashable],
        rows: Any = None,
        surrogate: Surrogate | None = None,
    ) -> Tensor:
        """A scalar with the gradient of `MeanConstraint.weighted_sum`, but not with its value."""
        default, scores = self._surrogates[self._is_among_several], self._scores
        if default not in SLOPES or rows is not None or surrogate is not None:
            general = self._with_own_surrogate(self._general)
            return general.weighted_sum(factors, keys, rows, surrogate)
        if tuple(keys) != self.given_groups.keys:
            factors = self.factors_for_own_groups(factors, keys)
        factors = (-factors if self._is_complement else factors).astype(scores.dtype).ravel()
        per_row = factors if self._group_indices is None else factors[self._group_indices]
        if self._counted is not None:
            per_row = per_row * self._counted
        # As in `signed_sum`, a negative factor lowers the surrogate of −score.
        signed = (
            scores if default in surrogates.SYMMETRIC else np.where(per_row < 0, -scores, scores)
        )
        return self._differentiable.dot(torch.from_numpy(per_row * SLOPES[default](signed)))

    def totals(self) -> Tensor:
        return self._general.totals()

    def _make_general(self) -> MeanConstraint:
        return self._general_factory()
