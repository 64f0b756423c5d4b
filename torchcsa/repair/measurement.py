"""Measures the values and the gradients of constraints on a whole data set.

`verify` and the repair see the user's `evaluate` function only through `Measurement`. A *side* is
an inequality "value ≤ 0" that a repair has to meet. An inequality's entry has one side, and an
equality's entry has two.
"""

import copy
import warnings
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor, nn

from torchcsa._common import Array, to_device, to_host, widen
from torchcsa._distributed import VisitInBackward, gather
from torchcsa.constraints._logit_checks import refuse_probabilities
from torchcsa.constraints._means import MeanConstraint
from torchcsa.constraints._surrogates import Surrogate
from torchcsa.constraints.constraint import Constraint
from torchcsa.constraints.risk import TailConstraint
from torchcsa.repair.coverage import Trained, require_coverage
from torchcsa.repair.evaluation import (
    Batch,
    Named,
    NoBatchesError,
    batches_of,
    joined,
    mean_loss,
    on_host,
)
from torchcsa.repair.margins import Margin, ways_to_fail
from torchcsa.repair.modules import Caller, ParameterUse
from torchcsa.repair.noise import Draw, Noise

# With `confidence`, a repair takes its gradients from this fraction of the rows. The other rows are
# held out, and only decide how far the repair goes.
GRADIENT_SHARE = 1 / 3
# An equality holds within this fraction of its target, or within this distance of a target of 0.
EQUALITY_TOLERANCE = 0.001
# A repair brings an equality within this fraction of its tolerance.
EQUALITY_AIM = 0.4


class Measurement:
    """Calls `evaluate` at the model's present weights, and pools its batches and ranks.

    Args:
        params: The weights that the verdicts are about.
        models: The modules that the user passed.
        group: The process group whose ranks hold different rows; None for a single process.
        margin: How far below its limit each entry must be.
        trained: What training saw of each constraint, all of which `evaluate` must cover.

    Attributes:
        pooled: Each constraint over all rows, from the latest measurement.
        loss: The mean loss in that measurement; NaN if `evaluate` gives none.
        values, sides: By name, the entries of `pooled`, and their sides with the margins added.
        holds_out_rows: Whether gradients come from only `GRADIENT_SHARE` of the rows.
        for_gradients, held_out: `pooled` on those rows and on the others. Both equal `pooled` if no
            rows are held out.
        surrogate: If set, the function that replaces the surrogate of every rate.
    """

    def __init__(
        self,
        evaluate: Callable[[], Any],
        params: list[Tensor],
        models: list[nn.Module],
        group: Any,
        margin: Margin | None = None,
        trained: Mapping[str, Trained] | None = None,
    ) -> None:
        if not callable(evaluate):
            raise TypeError(
                "evaluate must be a function that computes the constraints afresh, such as "
                "lambda: demographic_parity(model(x), groups, gap=0.05)."
            )
        self.evaluate, self.params, self.group = evaluate, params, group
        self.margin, self.trained = margin or Margin(0.0, None, None), trained or {}
        self.call, self.noise = Caller(models, group), Noise()
        self.pooled: Named = {}
        self.values: dict[str, Array] = {}
        self.holds_out_rows = False
        self.surrogate: Surrogate | None = None

    def hold_out_rows(self, parameters: int) -> None:
        """With `confidence`, set rows aside that will not contribute to the gradients.

        A repair fits the rows that give its gradients, so a confidence bound on those rows would be
        too optimistic. With at most two `parameters` that effect is ignored.
        """
        if self.margin.confidence is None or parameters <= 2:
            return
        self.measure()
        self.holds_out_rows = True
        if not np.allclose(self.measure(), self.measure(), rtol=1e-3, atol=1e-6):
            self.holds_out_rows = False
            warnings.warn(
                "evaluate gives its rows in another order on each call, so none can be set aside "
                "and confidence is overstated. Turn shuffling off.",
                stacklevel=5,
            )

    def measure(self) -> Array:
        """All sides plus their margins: inf if not finite, −inf if the data has no rows for one."""
        if self.pooled:
            return self.noise.added_to(self._measure().sides)
        self._measure()
        return self.measure_with_noise()

    def measure_with_noise(self) -> Array:
        """The latest measurement, with a fresh estimate of how much the calls differ there."""
        sizes = {name: _size(item) for name, item in self.pooled.items()}
        self.noise.estimate(self._draw, lambda seed: copy.copy(self)._measure(seed), sizes)
        return self.noise.added_to(self.sides)

    def _measure(self, seed: int = 0) -> Draw:
        use = None if self.pooled else ParameterUse(self.params)

        def run() -> list[tuple[Batch, float]]:
            with use or nullcontext():
                return [(on_host(own), _scores(own.named)) for own in batches_of(self.evaluate())]

        results = self.call(run, with_gradients=False, seed=seed)
        of_all_ranks = gather(results, self.group)
        self.batches = [batch for batch, _ in of_all_ranks]
        self.pooled = self.held_out = self.for_gradients = joined(self.batches)
        if use is not None:
            self._check_first_call(use)
        if self.holds_out_rows:
            own = [(_masked(b, n, False), _masked(b, n, True)) for n, (b, _) in enumerate(results)]
            held_out, for_gradients = zip(*gather(own, self.group), strict=True)
            self.held_out, self.for_gradients = joined([*held_out]), joined([*for_gradients])
        self.loss = mean_loss(self.batches)
        self.values = {name: entries_of(item) for name, item in self.pooled.items()}
        risks = sum(map(ways_to_fail, self.pooled.values()))
        self.sides = {name: self._sides(name, risks) for name in self.pooled}
        self._draw = Draw(self.sides, sum(scores for _, scores in of_all_ranks))
        return self._draw

    def _check_first_call(self, use: ParameterUse) -> None:
        if not any(gather([use.is_shown_by(self.call.called)], self.group)):
            raise ValueError(
                "evaluate did not use this model's weights, so its values say nothing about them. "
                "Call the model inside evaluate, and not a copy of it or logits that were computed "
                "before."
            )
        require_coverage(self.pooled, self.trained)
        for name, item in self.pooled.items():
            refuse_probabilities(name, item)

    def by_name(self, vector: Array) -> dict[str, Array]:
        """Split a vector with one number for each side into the parts of each constraint."""
        ends = np.cumsum([len(sides) for sides in self.sides.values()])
        return dict(zip(self.sides, np.split(vector, ends[:-1]), strict=True))

    def backward(self, weights: Array, half: int | None = None) -> None:
        """Set `.grad` to the gradient of weights·sides, at the point of the latest measurement.

        If rows are held out, `half` (0 or 1) restricts the gradient to one half of the other rows.
        """
        for param in self.params:
            param.grad = None
        # The two sides of an equality are +entry and −entry.
        entry_weights = {
            name: part[::2] - part[1::2] if self.pooled[name].equality else part
            for name, part in self.by_name(weights).items()
            if part.any()
        }
        # Gradients are averaged over the ranks, and a sum is wanted, so scale by their number.
        ranks = 1 if self.group is None else dist.get_world_size(self.group)

        def run() -> int:
            number = -1
            for number, (named, rows, loss) in enumerate(batches_of(self.evaluate())):
                terms = [
                    self._weighted_sum(
                        name, named[name], entry_weights[name] * ranks, rows or 1.0, number, half
                    )
                    for name in entry_weights
                    if name in named
                ]
                others = [item._differentiable for item in named.values()]
                others += [] if loss is None else [loss]
                if terms or self.group is not None:
                    # FSDP2 waits for every rank's gradient.
                    start = terms[0] if terms else others[0].new_zeros(())
                    VisitInBackward.apply(sum(terms[1:], start), *others).backward()
            return number + 1

        if not self.call(run, with_gradients=True) and self.group is None:
            raise NoBatchesError

    def _weighted_sum(
        self, name: str, part: Any, weights: Array, rows: float, number: int, half: int | None
    ) -> Tensor:
        """The contribution to weights·entries of `part`, the constraint on batch `number`."""
        if not part._differentiable.requires_grad:
            raise ValueError(
                f"Constraint {name!r} has no gradient path to the parameters. Give it a "
                "surrogate, and do not turn gradients off inside evaluate."
            )
        pooled, part = (
            self.for_gradients[name],
            part._among_several() if len(self.pooled) > 1 else part,
        )
        if isinstance(pooled, MeanConstraint | TailConstraint):
            mask = _gradient_rows(part.rows, number, half) if self.holds_out_rows else None
        if isinstance(pooled, MeanConstraint):
            part.given_groups = part.groups.read_like(pooled.groups.keys)
            masses = to_host(pooled.by_group(pooled.mass))
            factors = pooled.terms.cell_factors(weights, masses.size).reshape(masses.shape)
            factors = factors / np.where(masses > 0, masses, 1.0)
            return part.weighted_sum(factors, pooled.groups.keys, mask, self.surrogate)
        if isinstance(pooled, TailConstraint):
            excess = part.excess(float(pooled.threshold()), mask)
            return excess * (weights.item() / float(pooled.mass.sum()))
        if pooled._rows is not None:
            weights = weights[np.searchsorted(pooled._rows, part._rows)]
        else:
            weights = weights * rows / sum(b.rows or 1.0 for b in self.batches if name in b.named)
        entries = part._differentiable.reshape(-1)
        return (entries * to_device(weights, entries)).sum()

    def _sides(self, name: str, risks: int) -> Array:
        """One constraint's sides plus their margins. `risks` is as in `Margin.of`."""
        item, values = self.held_out[name], self.values[name]
        if item.equality:
            sides = np.stack([values, np.where(np.isfinite(values), -values, values)], 1)
            return (sides - EQUALITY_AIM * tolerances(item)[:, None]).ravel()
        margins = np.nan_to_num(self.margin.of(name, item, risks))
        return (
            np.maximum(entries_of(item) + margins, values)
            if self.holds_out_rows
            else values + margins
        )


def entries_of(constraint: Constraint) -> Array:
    """A constraint's entries: −inf for one that has no rows, and inf for any other NaN."""
    values = to_host(constraint.value).reshape(-1)
    if isinstance(constraint, MeanConstraint) and constraint.totals().isfinite().all():
        absent = np.isnan(values)
        if not absent.all():
            return np.where(absent, -np.inf, values)
    return np.where(np.isfinite(values), values, np.inf)


def tolerances(equality: Constraint) -> Array:
    """The distance from its target within which each entry of an equality holds."""
    if not isinstance(equality, MeanConstraint):
        return np.full(equality.value.numel(), EQUALITY_TOLERANCE)
    targets = np.abs(equality.terms.offset)
    return EQUALITY_TOLERANCE * np.where(targets > 0, targets, 1.0)


def _size(item: Constraint) -> float:
    """The size of a constraint's limit, to which rounding errors are compared; 1 if unknown."""
    limits = item.terms.offset if isinstance(item, MeanConstraint) else getattr(item, "limit", 0.0)
    return float(np.abs(limits).max(initial=0.0)) or 1.0


def _scores(named: Named) -> float:
    """The sum of the sizes of the scores behind a batch's rates."""
    rates = (item for item in named.values() if getattr(item, "is_rate", False))
    scores = (widen(item._differentiable.detach()).nan_to_num(0, 0, 0) for item in rates)
    return sum(float(own.abs_().sum()) for own in scores)


def _gradient_rows(rows: int, batch_number: int, half: int | None = None) -> Tensor:
    """A random mask of a batch's rows that give gradients, which is the same on every call."""
    draws = np.random.default_rng(batch_number).random(rows) / GRADIENT_SHARE
    return torch.from_numpy(draws < 1 if half is None else (2 * draws).astype(int) == half)


def _masked(batch: Batch, batch_number: int, for_gradients: bool) -> Batch:
    """A copy of `batch` that counts only the gradient rows, or only the held-out rows."""
    masked = dict(batch.named)
    for name, item in batch.named.items():
        if isinstance(item, MeanConstraint | TailConstraint):
            kept = _gradient_rows(len(item.mass), batch_number) == for_gradients
            clone = masked[name] = copy.copy(item)
            clone.mass = item.mass * kept.reshape(-1, *[1] * (item.mass.dim() - 1))
    return batch._replace(named=masked)
