"""The values and gradients of constraints on a whole data set, for `make_feasible`."""

import math
from collections.abc import Callable
from statistics import NormalDist
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from torchcsa._common import Array, counting_number, non_negative, probability, to_device, to_host
from torchcsa.constraints.constraint import Constraint
from torchcsa.constraints.means import MeanConstraint
from torchcsa.constraints.pooling import Named, batches_of, joined, on_host
from torchcsa.constraints.risk import TailConstraint
from torchcsa.errors import NoFeasibleIterateError
from torchcsa.optim.distributed import gather
from torchcsa.optim.window import Touch

# Relative to the limit: a value that only ties with it could fail a check made in float32.
TIE_GUARD = 1e-6


class Margin:
    """How far inside its limit each entry must end."""

    def __init__(self, fixed: float, confidence: float | None, unseen_rows: int | None) -> None:
        self.fixed = non_negative("margin", fixed)
        self.confidence = None if confidence is None else probability("confidence", confidence)
        if unseen_rows is not None and confidence is None:
            raise ValueError("unseen_rows has no effect without confidence. Pass both.")
        self.unseen = (
            math.inf if unseen_rows is None else counting_number("unseen_rows", unseen_rows)
        )

    def of(self, name: str, constraint: Constraint, risks: int) -> Array | float:
        """`risks` is the number of ways to fail, which share 1 − confidence."""
        if isinstance(constraint, MeanConstraint):
            guard = TIE_GUARD * np.abs(constraint.terms.offset)
        elif isinstance(constraint, TailConstraint):
            guard = TIE_GUARD * np.abs([constraint.limit])
        elif self.confidence is None:
            return self.fixed
        else:
            raise ValueError(
                f"confidence needs the rows behind constraint {name!r}, which is a plain value. "
                "Build it with torchcsa.constraints, such as at_most(values, limit), or use margin."
            )
        if self.confidence is None:
            return self.fixed + guard
        quantile = max(NormalDist().inv_cdf(1 - (1 - self.confidence) / risks), 0.0)
        spread = math.sqrt(1 + len(constraint.mass) / self.unseen)
        if isinstance(constraint, MeanConstraint) and constraint.is_rate:
            _check_room(name, constraint, quantile * spread * constraint.standard_errors(True))
        return self.fixed + guard + quantile * spread * constraint.standard_errors()


def _check_room(name: str, constraint: MeanConstraint, least_margins: Array) -> None:
    """Refuse at once where no model could leave the margin, rather than search in vain."""
    terms = constraint.terms
    # A rate cannot fall below 0, and two groups cannot each be below the other. Floors are left
    # out, since the rows behind a precision change with the model.
    room = -terms.offset + np.maximum(-terms.first_factor - terms.second_factor, 0)
    shortfall = np.nan_to_num(least_margins - room) * (terms.first_factor > 0)
    if shortfall.max(initial=0) > 0:
        entry = int(shortfall.argmax())
        label = constraint.label(entry)
        raise NoFeasibleIterateError(
            f"Constraint {name!r}{f' ({label})' if label else ''} rests on too few rows for this "
            f"confidence: it needs a margin of at least {least_margins[entry]:.3g}, and its limit "
            f"leaves room for {room[entry]:.3g}. Use more rows, merge small groups, or loosen it."
        )


class Survey:
    """Calls `evaluate` at the model's present weights, and pools its batches and ranks."""

    def __init__(self, evaluate: Callable[[], Any], margin: Margin, group: Any) -> None:
        if not callable(evaluate):
            raise TypeError(
                "evaluate must be a function that computes the constraints afresh, such as "
                "lambda: demographic_parity(model(x), groups, gap=0.05)."
            )
        self.evaluate, self.margin, self.group = evaluate, margin, group
        self.whole: Named = {}
        self.values: dict[str, Array] = {}
        self.total_weight = 0.0

    def measure(self) -> Array:
        """Every entry plus its margin: inf if not finite, −inf if the data has no rows for it."""
        with torch.no_grad():
            batches = [(on_host(named), rows) for named, rows in batches_of(self.evaluate())]
        batches = gather(batches, self.group)
        self.whole, self.total_weight = joined(batches), sum(rows for _, rows in batches)
        self.values = {name: _entries(item) for name, item in self.whole.items()}
        risks = sum(map(_risks, self.whole.values()))
        return np.concatenate(
            [
                values + np.nan_to_num(self.margin.of(name, self.whole[name], risks))
                for name, values in self.values.items()
            ]
        )

    def worst_values(self) -> dict[str, float]:
        """Each constraint's largest entry at the latest measurement, without margins."""
        return {name: float(values.max(initial=-np.inf)) for name, values in self.values.items()}

    def by_name(self, vector: Array) -> dict[str, Array]:
        ends = np.cumsum([len(values) for values in self.values.values()])
        return dict(zip(self.values, np.split(vector, ends[:-1]), strict=True))

    def backward(self, weights: Array) -> None:
        """Accumulate the gradient of weights·entries, at the point of the latest measurement."""
        own = {name: part for name, part in self.by_name(weights).items() if part.any()}
        # Gradients are averaged over the ranks, but each rank's rows are a part of one sum.
        ranks = 1 if self.group is None else dist.get_world_size(self.group)
        with torch.enable_grad():
            for named, rows in batches_of(self.evaluate()):
                for name in own:
                    if not named[name]._differentiable.requires_grad:
                        raise ValueError(
                            f"Constraint {name!r} has no gradient path to the parameters. Give it "
                            "a surrogate, and do not turn gradients off inside evaluate."
                        )
                share = rows / self.total_weight
                terms = [
                    _weighted(named[n], self.whole[n], w * ranks, share) for n, w in own.items()
                ]
                others = [item._differentiable for item in named.values()]
                Touch.apply(sum(terms[1:], terms[0]), *others).backward()


def _entries(constraint: Constraint) -> Array:
    values = to_host(constraint.value).reshape(-1)
    if isinstance(constraint, MeanConstraint) and constraint.totals().isfinite().all():
        absent = np.isnan(values)
        if not absent.all():
            return np.where(absent, -np.inf, values)
    return np.where(np.isfinite(values), values, np.inf)


def _risks(constraint: Constraint) -> int:
    # Entries that compare groups move together: each cell can stray up or down, and no more.
    if isinstance(constraint, MeanConstraint):
        cells = len(constraint.groups.keys) * len(constraint.columns)
        return max(1, min(len(constraint.terms.first), 2 * cells))
    return 1


def _weighted(part: Any, whole: Constraint, weights: Array, share: float) -> Tensor:
    """One batch's part of weights·entries."""
    if isinstance(whole, MeanConstraint):
        masses = to_host(whole.by_group(whole.mass))
        factors = whole.terms.cell_factors(weights, masses.size).reshape(masses.shape)
        return part.weighted_sum(factors / np.where(masses > 0, masses, 1.0), whole.groups.keys)
    if isinstance(whole, TailConstraint):
        return part.excess(float(whole.threshold())) * (weights.item() / float(whole.mass.sum()))
    entries = part._differentiable.reshape(-1)
    return (entries * to_device(weights * share, entries)).sum()
