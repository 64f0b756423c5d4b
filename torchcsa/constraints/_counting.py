"""A rate of yes-or-no decisions on the CPU, counted with NumPy.

On a batch of a few hundred rows, a torch operation costs far more than its arithmetic. So for the
most common input the totals come from one `bincount`, and the surrogate's gradient from its closed
form. Everything that training does not need is left to the general `MeanConstraint`.
"""

import copy
import math
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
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
from torchcsa.constraints._means import MeanConstraint
from torchcsa.constraints._surrogates import Surrogate

# These turn a group's counts of (noes, yeses) into its (sum, mass), for a rate of yeses or of noes.
_OF_YESES, _OF_NOES = np.array([[0.0, 1.0], [1.0, 1.0]]), np.array([[1.0, 1.0], [0.0, 1.0]])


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
    surrogates.sharp_ramp: lambda z: 5 * _wide_step_slope(5 * z) + 0.5 * _sigmoid(4 * z),
}


class CountedRate(MeanConstraint):
    """A limit on one rate of `Binary` decisions.

    Args:
        counted: A bool tensor of the rows that the rate is taken over; None for all rows.
        of_noes: Whether the rate is that of negative decisions.
        defaults: The surrogate for a run's only constraint, and that for one of several.
        general: Builds the same constraint as a general `MeanConstraint`.
    """

    is_rate = True
    given_groups: Groups
    _is_among_several = False

    def __init__(
        self,
        name: str,
        form: Form,
        batch: Batch,
        counted: Tensor | None,
        of_noes: bool,
        defaults: tuple[Surrogate, Surrogate],
        general: Callable[[], MeanConstraint],
    ) -> None:
        assert isinstance(batch.decisions, Binary)
        self.logits = batch.decisions.logits
        super().__init__(name, form, self.logits, ("",), batch.groups, ())
        places, self._scores = self.given_groups.places, batch.decisions.scores
        self._places = None if places is None else places.numpy()
        self._counted, self._of_noes = None if counted is None else counted.numpy(), of_noes
        self._surrogates, self._make_general = defaults, general

    def flat_totals(self) -> Tensor | Array:
        if not math.isfinite(np.vdot(self._scores, self._scores)):
            # The general class carries a NaN through to the totals, so that the step is skipped.
            return self._general.flat_totals()
        cells = self._scores > 0
        cells = cells if self._places is None else 2 * self._places + cells
        counts = np.bincount(cells, self._counted, 2 * len(self.given_groups.keys))
        return counts.reshape(-1, 2).dot(_OF_NOES if self._of_noes else _OF_YESES).ravel()

    def weighted_sum(
        self,
        factors: Array,
        keys: Sequence[Hashable],
        rows: Any = None,
        smooth: Surrogate | None = None,
    ) -> Tensor:
        own, scores = self._surrogates[self._is_among_several], self._scores
        if own not in SLOPES or rows is not None or smooth is not None:
            general = self._general._among_several() if self._is_among_several else self._general
            return general.weighted_sum(factors, keys, rows, smooth)
        if tuple(keys) != self.given_groups.keys:
            factors = self.own_factors(factors, keys)
        factors = (-factors if self._of_noes else factors).astype(scores.dtype).ravel()
        per_row = factors if self._places is None else factors[self._places]
        if self._counted is not None:
            per_row = per_row * self._counted
        # As in `signed_sum`, a negative factor lowers the surrogate of −score.
        signed = scores if own in surrogates.SYMMETRIC else np.where(per_row < 0, -scores, scores)
        return self._differentiable.dot(torch.from_numpy(per_row * SLOPES[own](signed)))

    def totals(self) -> Tensor:
        return self._general.totals()

    @property
    def surrogate(self) -> Tensor:
        general = self._general._among_several() if self._is_among_several else self._general
        return general.surrogate

    def on_host(self) -> MeanConstraint:
        return self._general.on_host()

    def _among_several(self) -> MeanConstraint:
        twin = copy.copy(self)
        twin._is_among_several = True
        return twin

    @cached_property
    def _general(self) -> MeanConstraint:
        return self._make_general()
