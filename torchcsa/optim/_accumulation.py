"""Steps that are made of several batches, by gradient accumulation or across ranks."""

import weakref
from functools import partial
from typing import Any

import numpy as np
from torch import Tensor

from torchcsa._distributed import is_sharded
from torchcsa.control.estimators import Estimators
from torchcsa.control.estimators.estimator import PlainEstimator
from torchcsa.control.strategy import StepRecord
from torchcsa.optim._inner import InnerOptimizers, params_of


class Accumulation:
    """The records of the batches since the last step, and which of them still count.

    A record is *live* while its gradient is in the parameters. The optimizer is not always told
    when that changes: `GradScaler` skips a step by not calling `step`, and Lightning calls
    `zero_grad` between `select` and `backward`. So clearing the gradients marks every record as not
    live, and a hook on each record's backward pass marks that record as live again. A single record
    always counts, which saves the plain loop the hook.

    Attributes:
        was_split: Whether a step has had several batches. From then on every record is hooked.
    """

    def __init__(self, inner: InnerOptimizers) -> None:
        self.inner = inner
        self.records: list[StepRecord] = []
        self.was_split = False
        # FSDP2 may accumulate in hidden buffers, while `.grad` stays None. So a missing gradient
        # means "cleared" only after these hooks have seen a gradient reach the shards.
        self._shard_hooks: list[Any] = []
        self._shards_had_gradients = False

    def watch_latest(self) -> None:
        """Hook the newest record's backward pass. A record has `graphs` only across ranks."""
        if self.records[-1].graphs and not self._shard_hooks:
            shards = [p for p in params_of(self.inner) if is_sharded(p) and p.requires_grad]
            hook = partial(_note_shard_gradient, weakref.ref(self))
            self._shard_hooks = [param.register_post_accumulate_grad_hook(hook) for param in shards]
        self.records[-1].is_live = len(self.records) == 1
        self._hook_backward_passes()

    def gradients_cleared(self) -> None:
        """Mark every record as not live, because `zero_grad` has been called."""
        for record in self.records:
            record.is_live = False
        self._hook_backward_passes()

    def gradients_are_empty(self) -> bool:
        is_visible = not self._shard_hooks or self._shards_had_gradients
        return is_visible and all(param.grad is None for param in params_of(self.inner))

    def take_joined(self, estimators: Estimators, were_read: bool) -> StepRecord:
        """Remove the records, and return one record of all those that are live.

        If none is live, the user has set the gradients by hand, and the last record counts.
        `were_read` tells whether `select` has read each record already.
        """
        records = [record for record in self.records if record.is_live] or self.records[-1:]
        self.records, self._shards_had_gradients = [], False
        if were_read:
            _require_equal_values(records, estimators)
        joined, self.was_split = records[-1], self.was_split or len(records) > 1
        rows = [sum(each.rows_of(layout) for _, each, _, layout in r.measured) for r in records]
        joined.row_sums = sum(rows), sum(count * count for count in rows)
        for name in ("measured", "checks", "losses", "scales"):
            setattr(joined, name, [item for record in records for item in getattr(record, name)])
        if joined.graphs:
            joined.graphs = [graph for record in records for graph in record.graphs or ()]
        joined.batches = len(records)
        for name in ("needs_update", "got_a_function", "had_backward"):
            setattr(joined, name, any(getattr(record, name) for record in records))
        joined.skipped_uses = frozenset().union(*(record.skipped_uses for record in records))
        return joined

    def _hook_backward_passes(self) -> None:
        for record in self.records[-2:]:
            if record.result is not None:
                record.result.register_hook(partial(self._on_backward, record))
                record.had_backward, record.result = record.result.grad is not None, None

    def _on_backward(self, record: StepRecord, scale: Tensor) -> None:
        # The gradient that arrives here is the factor that the loop has put on this batch.
        record.is_live, record.had_backward, record.scales = True, True, [scale.detach()]
        # The user may have cleared the gradients through the model, and not through the optimizer.
        if record in self.records[1:] and self.gradients_are_empty():
            for earlier in self.records[: self.records.index(record)]:
                earlier.is_live = False
        self._shards_had_gradients = False

    def __reduce__(self) -> tuple:
        """A copy starts empty, since autograd graphs cannot be copied."""
        return Accumulation, (self.inner,)


def _note_shard_gradient(reference: weakref.ref, _: Tensor) -> None:
    if (accumulation := reference()) is not None:
        accumulation._shards_had_gradients = True


def _require_equal_values(records: list[StepRecord], estimators: Estimators) -> None:
    """Micro-batches may each plan their own step only if all of them saw the same values."""
    first, *others = (record.totals for record in records)
    for other in others:
        if other.keys() != first.keys() or not all(
            isinstance(estimators[name], PlainEstimator)
            and np.array_equal(totals[0], other[name][0], equal_nan=True)
            for name, totals in first.items()
        ):
            raise RuntimeError(
                'Gradient accumulation cannot work with switch="sampled", which picks the '
                "branch from a batch that it has not seen in full. Leave switch unset, or "
                "call select once per step."
            )
