"""A step's one read from the device: the constraints' totals, and the size of the gradient."""

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcsa._common import to_host
from torchcsa._distributed import local
from torchcsa.estimators.plain import PlainEstimator
from torchcsa.estimators.pooling import Batch, Estimators, Totals, pack
from torchcsa.optim.metric import metric_roots, read_metric
from torchcsa.optim.step.accumulation import Record
from torchcsa.optim.step.gradients import gradient_norms
from torchcsa.switching.strategy import Metric

if TYPE_CHECKING:
    from torchcsa.optim.run import Run


class Readout(NamedTuple):
    """`metric` and `slope`, towards the output, are measured only when the strategy asks."""

    totals: Totals
    gradient_norm: float
    metric: Metric | None
    slope: float


class Request:
    """Queues a step's measurements on the device. `read` makes sense of them on the host."""

    def __init__(
        self, run: "Run", records: list[Record], movers: list[Tensor], group: Any, sharded: bool
    ) -> None:
        self.run, self.pooled = run, records[-1].totals
        self.flags = records[-1].flags if group is None else {}
        # Once `select` has pooled the values, DDP needs no second all-reduce: its gradients are
        # alike on every rank.
        self.ranks = ranks = None if self.pooled is not None and not sharded else group
        norms = gradient_norms([p.grad for p in movers if p.grad is not None], ranks, sharded)
        if ranks is not None:
            # Each rank must send as many numbers, whichever parameters have a gradient there.
            norms = [torch.stack(list(norms)).norm() if norms else local(movers[0]).new_zeros(())]
        scale = run.strategy.metric_scale
        roots = [] if scale is None else metric_roots(run.inner, scale, run.output.tensors, group)
        batches = [record.batch for record in records]
        if self.pooled is not None:
            _require_exact(records, run.estimators)
            batches = [Batch(batch.objective, {}) for batch in batches]
        self.norms, self.roots = norms, len(roots)
        self.parcel = pack(batches, [*norms, *roots, *self.flags.values()])

    def read(self, vector: Tensor) -> Readout:
        """`vector` is the parcel's, or a copy of it."""
        run, pooled, start = self.run, self.pooled, len(self.norms)
        totals = run.estimators.unpack(self.parcel, to_host(vector), self.ranks)
        if pooled is not None:
            finite = pooled.finite and totals.finite
            totals = pooled._replace(
                objective=totals.objective, extras=totals.extras, finite=finite
            )
        extras, end = totals.extras, start + self.roots
        if self.flags and totals.finite:
            run.diagnostics.observe_ranges(dict(zip(self.flags, extras[end:], strict=True)))
        metric, slope = read_metric(run.inner, extras[start:end]) if self.roots else (None, 0.0)
        return Readout(totals, math.sqrt(sum(extras[:start])), metric, slope)


def _require_exact(records: list[Record], estimators: Estimators) -> None:
    """Micro-batches may each pick the branch only if all saw the same values."""
    first, *others = (record.totals.by_name for record in records if record.totals)
    for other in others:
        if other.keys() != first.keys() or not all(
            isinstance(estimators[name], PlainEstimator)
            and np.array_equal(totals[0], other[name][0], equal_nan=True)
            for name, totals in first.items()
        ):
            raise RuntimeError(
                'Gradient accumulation cannot work with switch="sampled", which picks the '
                'branch from a batch that it has not seen in full. Use switch="tracked" or '
                '"soft", or call select once per step.'
            )
