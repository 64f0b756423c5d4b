"""The batches recorded since the last step."""

import weakref
from dataclasses import dataclass
from functools import partial
from typing import Any

from torch import Tensor

from torchcsa._distributed import is_sharded
from torchcsa.estimators.pooling import Batch, Totals
from torchcsa.optim.inner.optimizers import Inner, params_of
from torchcsa.switching.strategy import Step


@dataclass(eq=False)
class Record:
    batch: Batch
    step: Step
    flags: dict[str, Tensor]  # for the diagnostics
    totals: Totals | None  # already pooled, if the rule read this batch
    is_lazy: bool  # whether constraints came as functions
    result: Tensor | None  # None once its backward pass is being watched
    root: Any = None  # across ranks, the graph of what the step follows
    live: bool = True


class Accumulation:
    """A record counts as long as its gradient is in the parameters.

    When `GradScaler` skips a step, the optimizer is not told: the gradients are just cleared.
    Nor does `zero_grad` mark the start of a step, since Lightning calls it between `select`
    and `backward`. So clearing the gradients sets all records aside, and a backward pass brings
    its own back. A lone record needs no such watching, which saves the plain loop a hook.
    """

    def __init__(self, inner: Inner) -> None:
        self.inner = inner
        self.records: list[Record] = []
        # FSDP2 may accumulate out of sight, so no gradient means cleared only once one was seen.
        self._hook: Any = None
        self._surfaced = False

    def gradients_are_empty(self) -> bool:
        is_in_sight = self._hook is None or self._surfaced
        return is_in_sight and all(param.grad is None for param in params_of(self.inner))

    def add(self, record: Record) -> None:
        self.records.append(record)
        if record.root is not None and self._hook is None:
            self._watch_shards()
        if len(self.records) > 1:
            record.live = False
            self._watch()

    def gradients_cleared(self) -> None:
        for record in self.records:
            record.live = False
        self._watch()

    def take(self) -> list[Record]:
        """Hand the records over. If no record is live, the user set the gradients by hand."""
        records, self.records, self._surfaced = self.records, [], False
        return [record for record in records if record.live] or records[-1:]

    def _watch(self) -> None:
        for record in self.records[-2:]:
            if record.result is not None:
                record.result.register_hook(partial(self._revive, record))
                record.result = None

    def _watch_shards(self) -> None:
        shards = [p for p in params_of(self.inner) if is_sharded(p) and p.requires_grad]
        if shards:
            surface = partial(_surface, weakref.ref(self))
            self._hook = [param.register_post_accumulate_grad_hook(surface) for param in shards]

    def _revive(self, record: Record, _: Tensor) -> None:
        record.live = True
        # The gradients may have been cleared through the model.
        if record in self.records[1:] and self.gradients_are_empty():
            for earlier in self.records[: self.records.index(record)]:
                earlier.live = False
        self._surfaced = False

    def __reduce__(self) -> tuple:
        """A copy starts empty, since graphs cannot be copied."""
        return Accumulation, (self.inner,)


def _surface(reference: weakref.ref, _: Tensor) -> None:
    if (accumulation := reference()) is not None:
        accumulation._surfaced = True
