"""The batches recorded since the last step."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from torch import Tensor

from torchcsa.estimators.pooling import Batch, Totals
from torchcsa.switching.strategy import Step


@dataclass(eq=False)
class Record:
    batch: Batch
    step: Step
    flags: dict[str, Tensor]  # for the diagnostics
    totals: Totals | None  # already pooled, if the rule read this batch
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

    def __init__(self) -> None:
        self.records: list[Record] = []

    def add(self, record: Record, gradients_are_empty: Callable[[], bool]) -> None:
        self.records.append(record)
        if len(self.records) > 1:
            record.live = False
            self._watch(gradients_are_empty)

    def gradients_cleared(self, gradients_are_empty: Callable[[], bool]) -> None:
        for record in self.records:
            record.live = False
        self._watch(gradients_are_empty)

    def take(self) -> list[Record]:
        """Hand the records over. If no record is live, the user set the gradients by hand."""
        records, self.records = self.records, []
        return [record for record in records if record.live] or records[-1:]

    def _watch(self, gradients_are_empty: Callable[[], bool]) -> None:
        for record in self.records[-2:]:
            if record.result is not None:
                record.result.register_hook(partial(self._revive, record, gradients_are_empty))
                record.result = None

    def _revive(self, record: Record, gradients_are_empty: Callable[[], bool], _: Tensor) -> None:
        record.live = True
        # The gradients may have been cleared through the model.
        if record in self.records[1:] and gradients_are_empty():
            for earlier in self.records[: self.records.index(record)]:
                earlier.live = False

    def __reduce__(self) -> tuple:
        """A copy starts empty, since graphs cannot be copied."""
        return Accumulation, ()
