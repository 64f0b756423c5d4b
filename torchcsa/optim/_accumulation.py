"""Steps that are made of several batches, by gradient accumulation or across ranks."""

import weakref
from functools import partial
from typing import Any

import numpy as np
from torch import Tensor

from torchcsa._distributed import is_sharded
from torchcsa._state import Stateful
from torchcsa.estimators.estimator import PlainEstimator
from torchcsa.estimators.kinds import Estimators
from torchcsa.optim._inner import InnerOptimizers, params_of
from torchcsa.switching.record import Plan, StepRecord


class Accumulation:
    """The records of the batches since the last step, and which of them still count.

    A record is *live* while its gradient is in the parameters. The optimizer is not always told
    when that changes: `GradScaler` skips a step by not calling it, and Lightning calls `zero_grad`
    between `select` and `backward`. So clearing the gradients marks every record as not live, and
    a hook on each record's backward pass marks that record as live again. A single record always
    counts, which saves the plain loop the hook.
    """

    def __init__(self, inner: InnerOptimizers) -> None:
        self.inner = inner
        self.records: list[StepRecord] = []
        # FSDP2 may accumulate in hidden buffers, while `.grad` stays None. So a missing gradient
        # means "cleared" only after these hooks have seen a gradient reach the shards.
        self._shard_hooks: list[Any] = []
        self._shards_had_gradients = False

    def watch_latest(self) -> None:
        """Call this after adding a record, if there are several records or several ranks."""
        if self.records[-1].graphs and not self._shard_hooks:
            shards = [p for p in params_of(self.inner) if is_sharded(p) and p.requires_grad]
            hook = partial(_note_shard_gradient, weakref.ref(self))
            self._shard_hooks = [param.register_post_accumulate_grad_hook(hook) for param in shards]
        if len(self.records) > 1:
            self.records[-1].is_live = False
            self._hook_backward_passes()

    def gradients_cleared(self) -> None:
        """Call this when `zero_grad` finds records."""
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
        joined = records[-1]
        for name in ("measured", "checks", "losses"):
            setattr(joined, name, [item for record in records for item in getattr(record, name)])
        if joined.graphs:
            joined.graphs = [graph for record in records for graph in record.graphs or ()]
        joined.batches = len(records)
        return joined

    def _hook_backward_passes(self) -> None:
        for record in self.records[-2:]:
            if record.result is not None:
                record.result.register_hook(partial(self._on_backward, record))
                record.result = None

    def _on_backward(self, record: StepRecord, _: Tensor) -> None:
        record.is_live = True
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
    """Micro-batches may each choose their own branch only if all of them saw the same values."""
    first, *others = (record.totals for record in records)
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


class Presence(Stateful):
    """Keeps the batches of a step on one plan when they do not all hold the same constraints.

    A plan depends on which names the step measures, and one batch cannot know what the others
    hold. As long as all the batches of a step have had the same names, each batch plans for its
    own names. Once they have differed, every batch plans for the names that earlier steps predict.

    Attributes:
        is_uneven: Whether the batches of a step have ever differed in their names.
        step: The number of the latest step.
        seen: For each name: the last step that had it, the interval before that step, and the
            fraction of that step's batches that had it.
    """

    SCHEMA = {"is_uneven": bool, "step": int, "seen": dict}

    def __init__(self) -> None:
        self.is_uneven, self.step = False, 0
        self.seen: dict[str, Any] = {}

    def expected_names(self) -> list[str]:
        """The names that are due on the next step, unless they are long overdue."""
        coming = self.step + 1
        return [
            name for name, (last, gap, _) in self.seen.items() if 1 <= (coming - last) / gap < 3
        ]

    def coverage(self, name: str) -> float:
        """The expected fraction of a step's batches that hold `name`."""
        return self.seen[name][2]

    def observe(self, record: StepRecord, step: int) -> None:
        """Take in step number `step`. If its batches followed no common plan, reset its plan."""
        is_even = all(count == record.batches for _, count in record.totals.values())
        if not ((is_even or self.is_uneven) and record.plan.weights.keys() <= record.totals.keys()):
            record.needs_update |= record.plan.is_probe
            record.plan = Plan()
        self.is_uneven, self.step = self.is_uneven or not is_even, step
        for name, (_, count) in record.totals.items():
            gap = step - self.seen[name][0] if name in self.seen else 1
            self.seen[name] = [step, gap, count / record.batches]
