"""All the estimators of a run, and adding up their measurements by one read and one all-reduce."""

import math
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from torchcsa import _distributed
from torchcsa._common import Array, to_host
from torchcsa.constraints.constraint import Constraint
from torchcsa.constraints.entries.group_means import MeanConstraint
from torchcsa.constraints.entries.tail_mean import TailConstraint
from torchcsa.constraints.inputs.rows import Check
from torchcsa.estimators.estimator import Estimator
from torchcsa.estimators.indexed import IndexedEstimator
from torchcsa.estimators.means import MeanEstimator
from torchcsa.estimators.plain import PlainEstimator
from torchcsa.estimators.stacked import Stack, StackEstimator
from torchcsa.estimators.tail import TailEstimator

KINDS: dict[str, Any] = {
    kind.kind: kind
    for kind in (PlainEstimator, IndexedEstimator, MeanEstimator, TailEstimator, StackEstimator)
}


class Measurement(NamedTuple):
    """One batch of one constraint. The estimator is a new one if the name is."""

    estimator: Estimator
    vector: Any
    layout: Any
    checks: Sequence[Check] = ()


class Batch(NamedTuple):
    objective: Tensor | None
    measurements: dict[str, Measurement]


class Parcel(NamedTuple):
    """One vector on the device: the checks' flags, the measurements, the objectives, the norms."""

    vector: Tensor
    checks: list[Check]
    items: list[tuple[str, Measurement]]
    batches: int
    objectives: int


def pack(batches: list[Batch], norms: Sequence[Tensor]) -> Parcel:
    objectives = [batch.objective for batch in batches if batch.objective is not None]
    items = [item for batch in batches for item in batch.measurements.items()]
    checks = [check for _, measurement in items for check in measurement.checks]
    pieces = [check.flag for check in checks] + [measurement.vector for _, measurement in items]
    pieces = [*pieces, *objectives, *norms] or [torch.zeros(0, device="cpu")]
    device = pieces[-1].device
    vector = torch.hstack(
        [piece if piece.device == device else piece.to(device) for piece in pieces]
    )
    return Parcel(vector, checks, items, len(batches), len(objectives))


class Totals(NamedTuple):
    """A step's measurements on the host, added up over batches and ranks.

    Attributes:
        by_name: For each name that was measured, its totals and how many batches had it.
        extras: The mean over the ranks of each number that the caller sent along.
        square: The sum of the squares of all that was measured.
        scatter: How much the ranks differ in those numbers: 0 if they agree, and at most 1.
    """

    by_name: dict[str, tuple[Any, float]]
    batches: float
    objective: float | None
    extras: list[float]
    square: float = 0.0
    scatter: float = 0.0

    @property
    def finite(self) -> bool:
        return math.isfinite(self.square)


class Estimators(dict[str, Estimator]):
    """By name, in the order in which the names turned up. Every rank holds the same."""

    def measure(
        self, named: dict[str, Constraint], only_measured: Collection[str] = ()
    ) -> dict[str, Measurement]:
        """Changes nothing, and raises unless `named` can be trained on and fits earlier steps."""
        measurements = {}
        for name, constraint in named.items():
            if not (constraint._differentiable.requires_grad or name in only_measured):
                raise ValueError(
                    f"Constraint {name!r} has no gradient path to the parameters. If it is a hard "
                    "0/1 quantity, pass Constraint(value, surrogate=...) with a differentiable "
                    "surrogate; otherwise remove the .detach(), .item() or no_grad behind it."
                )
            kind = _kind_of(constraint)
            signature, estimator = kind.describe(constraint), self.get(name)
            if estimator is None or estimator.gives_way_to(signature):
                estimator = kind.started(constraint)
                estimator.renumbered = name in self
            else:
                estimator.require_signature(name, signature)
            vector, layout = estimator.measure(constraint)
            checks = estimator.checks(constraint, layout)
            measurements[name] = Measurement(estimator, vector, layout, checks)
        return measurements

    def pool(self, batches: list[Batch], norms: Sequence[Tensor], group: Any) -> Totals:
        """Add up `batches`, and send `norms` along."""
        parcel = pack(batches, norms)
        return self.unpack(parcel, to_host(parcel.vector), group)

    def unpack(self, parcel: Parcel, host: Array, group: Any) -> Totals:
        """`host` is the parcel's vector, once it has been read."""
        packed, checks, items, batches, objectives = parcel
        if not (len(host) or items):
            return Totals({}, batches, None, [])
        for place, check in enumerate(checks):
            if host[place]:
                check.act()
        measured, start = [], len(checks)
        for name, (estimator, vector, layout, _) in items:
            end = start + vector.numel()
            measured.append((name, Measurement(estimator, host[start:end], layout)))
            start = end
        scalars = host[start:].tolist()
        objective, extras = sum(scalars[:objectives]), scalars[objectives:]
        square, scatter = float(np.vdot(host, host)), 0.0
        if group is None:
            by_name = self._add_up(measured)
        else:
            header = [batches, objectives, objective, square, sum(x * x for x in extras), *extras]
            header, by_name = self._across_ranks(header, measured, group, packed.device)
            batches, objectives, objective, square, power, *extras = header
            extras = [total / dist.get_world_size(group) for total in extras]
            agreed = dist.get_world_size(group) * sum(x * x for x in extras)
            scatter = 1 - agreed / power if power else 0.0
        mean = objective / objectives if objectives else None
        return Totals(by_name, batches, mean, extras, square, scatter)

    def state(self) -> list[Any]:
        return [[name, estimator.kind, estimator.state()] for name, estimator in self.items()]

    @classmethod
    def from_state(cls, state: list[Any]) -> "Estimators":
        return cls({name: KINDS[kind]().load(fields) for name, kind, fields in state})

    def _add_up(self, measured: list[tuple[str, Measurement]]) -> dict[str, tuple[Any, float]]:
        for name, (theirs, _, layout, _) in measured:
            ours = self.setdefault(name, theirs)
            if ours.gives_way_to(theirs.signature):
                self[name] = ours = theirs
            elif ours.signature != theirs.signature:
                raise ValueError(
                    f"Constraint {name!r} is {ours.signature} in one batch and {theirs.signature} "
                    "in another. Give it the same shape in every micro-batch and on every rank."
                )
            if ours.is_new(layout):
                ours.admit(layout)
        by_name: dict[str, tuple[Any, float]] = {}
        for name, (_, vector, layout, _) in measured:
            totals, before = self[name].place(vector, layout), by_name.get(name)
            by_name[name] = (totals, 1) if before is None else (before[0] + totals, before[1] + 1)
        return by_name

    def _across_ranks(
        self,
        header: list[Any],
        measured: list[tuple[str, Measurement]],
        group: Any,
        device: torch.device,
    ) -> tuple[list[Any], dict[str, tuple[Any, float]]]:
        if self:
            news = any(n not in self or self[n].is_new(item.layout) for n, item in measured)
            own = {} if news else self._add_up(measured)
            widths = {name: item.width for name, item in self.items() if item.width is not None}
            parts = [np.append(*own.get(n, (np.zeros(width), 0))) for n, width in widths.items()]
            total = _distributed.add_up(np.concatenate([[news], header, *parts]), group, device)
            if not total[0]:
                ends = np.cumsum([len(header), *map(len, parts)])
                summed, *parts = np.split(total[1:], ends[:-1])
                pairs = zip(widths, parts, strict=True)
                return summed.tolist(), {n: (p[:-1], float(p[-1])) for n, p in pairs if p[-1]}
        # The ranks have no common layout for a new name, group or limit, or for indexed rows.
        reports = _distributed.gather([(header, measured)], group)
        summed = np.sum([report[0] for report in reports], axis=0)
        return summed.tolist(), self._add_up([item for report in reports for item in report[1]])


def has_non_finite(totals: Any) -> bool:
    parts: list[Array] = [part[1] for part in totals] if isinstance(totals, list) else [totals]
    return not all(np.isfinite(part).all() for part in parts)


def _kind_of(constraint: Constraint) -> Any:
    if isinstance(constraint, MeanConstraint):
        return MeanEstimator
    if isinstance(constraint, TailConstraint):
        return TailEstimator
    if isinstance(constraint, Stack):
        return StackEstimator
    return PlainEstimator if constraint.size is None else IndexedEstimator
