"""Measures the values and the gradients of constraints on a whole data set.

`verify` and the repairs see the user's `evaluate` function only through `Measurement`.
`findings.py` turns a measurement into verdicts.

An *entry* is one scalar limit of a constraint, and its value is the excess over that limit. A
*side* is an inequality "value ≤ 0" that a repair has to meet. An inequality's entry has one side,
and an equality's entry has two. The *slack* is the distance at which an equality still counts as
met. A row's *mass* is its weight in a mean.
"""

import copy
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor, nn

from torchcsa._common import Array, to_device, to_host
from torchcsa._distributed import VisitInBackward, gather
from torchcsa.constraints._data_set import Named, NoBatchesError, batches_of, joined, on_host
from torchcsa.constraints._logit_checks import refuse_probabilities
from torchcsa.constraints._means import MeanConstraint
from torchcsa.constraints._surrogates import Surrogate
from torchcsa.constraints.constraint import Constraint
from torchcsa.constraints.risk import TailConstraint
from torchcsa.feasibility import verdicts
from torchcsa.feasibility.caller import Caller
from torchcsa.feasibility.margins import Margin, ways_to_fail
from torchcsa.feasibility.noise import Noise, Sides
from torchcsa.feasibility.trust import Usage, require_trained_shapes

# With `confidence`, a repair takes its gradients from this fraction of the rows. The other rows are
# held out, and only decide how far the repair goes.
GRADIENT_SHARE = 1 / 3
# `make_feasible` brings an equality within this fraction of its slack.
EQUALITY_AIM = 0.1


class Measurement:
    """Calls `evaluate` at the model's present weights, and pools its batches and ranks.

    Args:
        margin: How far below its limit each entry must be.
        group: The process group whose ranks hold different rows; None for a single process.
        models: The modules that `evaluate` is known to use.
        params: The weights that the verdicts are about.
        scales: For each name that training has seen, the size of its values and their noise.
        shapes: The shape that each plain tensor had in training.

    Attributes:
        modules: `models`, and the other modules that `evaluate` has called.
        pooled: Each constraint over all rows, from the latest measurement.
        values, sides: By name, the entries of `pooled`, and their sides with the margins added.
        holds_out_rows: Whether gradients come from only `GRADIENT_SHARE` of the rows.
        for_gradients, held_out: `pooled` on those rows and on the others. Both equal `pooled` if no
            rows are held out.
        surrogate: If set, the function that replaces the surrogate of every rate.
        has_unknown_weights: Whether the batches may differ in size, and did not state their sizes.
    """

    def __init__(
        self,
        evaluate: Callable[[], Any],
        margin: Margin,
        group: Any,
        models: list[nn.Module],
        params: list[Tensor],
        scales: dict[str, tuple[float, float]],
        shapes: dict[str, tuple[int, ...]],
    ) -> None:
        if not callable(evaluate):
            raise TypeError(
                "evaluate must be a function that computes the constraints afresh, such as "
                "lambda: demographic_parity(model(x), groups, gap=0.05)."
            )
        self.evaluate, self.margin, self.group, self.scales = evaluate, margin, group, scales
        self.call, self.usage, self.noise = Caller(models, group), Usage(params), Noise()
        self.modules, self.shapes = models, shapes
        self.pooled: Named = {}
        self.values: dict[str, Array] = {}
        self._is_checked = False
        self.holds_out_rows = False
        self.surrogate: Surrogate | None = None
        self.has_unknown_weights = False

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
        if not self.pooled:
            return self.measure_with_noise()
        return self.noise.added_to(self._measure())

    def measure_with_noise(self) -> Array:
        """`measure`, with a fresh estimate of how much the calls differ at these weights."""
        sides = self._measure()
        sizes = {name: size for name, (size, _) in self.scales.items()}
        self.noise.estimate(sides, lambda seed: copy.copy(self)._measure(seed), sizes)
        return self.noise.added_to(sides)

    def _measure(self, seed: int = 0) -> Sides:
        batches = self._batches(seed)
        self.batches = gather(batches, self.group)
        self.pooled = self.held_out = self.for_gradients = joined(self.batches)
        if self.holds_out_rows:
            parts = [
                (_masked(named, number, False), _masked(named, number, True), rows)
                for number, (named, rows) in enumerate(batches)
            ]
            parts = gather(parts, self.group)
            self.held_out = joined([(part, rows) for part, _, rows in parts])
            self.for_gradients = joined([(part, rows) for _, part, rows in parts])
        self.values = {name: _entries(item) for name, item in self.pooled.items()}
        if not self._is_checked:
            self._check_first_call()
            sizes = {name: (_size(values), 0.0) for name, values in self.values.items()}
            self.scales = sizes | self.scales
        risks = sum(map(ways_to_fail, self.pooled.values()))
        self.sides = {name: self._sides(name, risks) for name in self.pooled}
        return self.sides

    def _check_first_call(self) -> None:
        """Check that `evaluate` uses these weights, and gives batches that can be pooled."""
        self.usage.require_use(self.group)
        require_trained_shapes(self.pooled, self.shapes)
        for name, item in self.pooled.items():
            refuse_probabilities(name, item)
        self._is_checked = True
        is_even = self.usage.shows_even_batches(len(self.batches), self.group)
        self.has_unknown_weights = not is_even and all(rows == 1 for _, rows in self.batches)

    def by_name(self, vector: Array) -> dict[str, Array]:
        """Split a vector with one number for each side into the parts of each constraint."""
        ends = np.cumsum([len(sides) for sides in self.sides.values()])
        return dict(zip(self.sides, np.split(vector, ends[:-1]), strict=True))

    def backward(self, weights: Array, half: int | None = None) -> None:
        """Add to `.grad` the gradient of weights·sides, at the point of the latest measurement.

        If rows are held out, `half` (0 or 1) restricts the gradient to one half of the other rows.
        """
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
            for number, (named, rows) in enumerate(batches_of(self.evaluate())):
                terms = [
                    self._weighted_sum(
                        name, named[name], entry_weights[name] * ranks, rows, number, half
                    )
                    for name in entry_weights
                    if name in named
                ]
                others = [item._differentiable for item in named.values()]
                if terms or self.group is not None:
                    # FSDP2 waits for every rank's gradient.
                    start = terms[0] if terms else others[0].new_zeros(())
                    VisitInBackward.apply(sum(terms[1:], start), *others).backward()
            return number + 1

        if not self.call(run, with_gradients=True) and self.group is None:
            raise NoBatchesError

    def _batches(self, seed: int) -> list[tuple[Named, float]]:
        """Call `evaluate` without gradients, and return this rank's batches, copied to the host."""

        def run() -> list[tuple[Named, float]]:
            with nullcontext() if self.pooled else self.usage.watching(self.call.models):
                return [(on_host(named), rows) for named, rows in batches_of(self.evaluate())]

        batches = self.call(run, with_gradients=False, seed=seed)
        self.modules = self.call.modules
        return batches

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
            weights = weights * rows / sum(n for named, n in self.batches if name in named)
        entries = part._differentiable.reshape(-1)
        return (entries * to_device(weights, entries)).sum()

    def _sides(self, name: str, risks: int) -> Array:
        """One constraint's sides plus their margins. `risks` is as in `Margin.of`."""
        item, values = self.held_out[name], self.values[name]
        if item.equality:
            sides = np.stack([values, np.where(np.isfinite(values), -values, values)], 1)
            slack = self.slack(
                name, verdicts.worst_entry(self.pooled[name], values).limit, noisy=False
            )
            return sides.ravel() - EQUALITY_AIM * slack
        margins = np.nan_to_num(self.margin.of(name, item, risks))
        return (
            np.maximum(_entries(item) + margins, values)
            if self.holds_out_rows
            else values + margins
        )

    def slack(self, name: str, limit: float, noisy: bool = True) -> float:
        """The excess that still counts as met. With `noisy`, it grows with training's noise."""
        size, noise = self.scales[name]
        slack = float(verdicts.usual_slack(size, noise * noisy))
        return min(slack, verdicts.LIMIT_SHARE * abs(limit)) if limit else slack


def _entries(constraint: Constraint) -> Array:
    """A constraint's entries: −inf for one that has no rows, and inf for any other NaN."""
    values = to_host(constraint.value).reshape(-1)
    if isinstance(constraint, MeanConstraint) and constraint.totals().isfinite().all():
        absent = np.isnan(values)
        if not absent.all():
            return np.where(absent, -np.inf, values)
    return np.where(np.isfinite(values), values, np.inf)


def _size(values: Array) -> float:
    """The scale of a constraint that training has not seen: its largest |value|, and at least 1.

    Small values are thus taken as small errors, and not as a sign of small units.
    """
    return float(np.abs(values[np.isfinite(values)]).max(initial=1.0))


def _gradient_rows(rows: int, batch_number: int, half: int | None = None) -> Tensor:
    """A random mask of a batch's rows that give gradients, which is the same on every call."""
    draws = np.random.default_rng(batch_number).random(rows) / GRADIENT_SHARE
    return torch.from_numpy(draws < 1 if half is None else (2 * draws).astype(int) == half)


def _masked(named: Named, batch_number: int, for_gradients: bool) -> Named:
    """Copies of the constraints that count only the gradient rows, or only the held-out rows."""
    masked = dict(named)
    for name, item in named.items():
        if isinstance(item, MeanConstraint | TailConstraint):
            kept = _gradient_rows(len(item.mass), batch_number) == for_gradients
            clone = masked[name] = copy.copy(item)
            clone.mass = item.mass * kept.reshape(-1, *[1] * (item.mass.dim() - 1))
    return masked
