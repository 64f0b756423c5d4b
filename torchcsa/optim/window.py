"""The batches recorded since the last step."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchcsa.optim.ledger import Batch, Totals
from torchcsa.switching.rule import Choice


@dataclass(eq=False)
class Record:
    batch: Batch
    choice: Choice
    totals: Totals | None  # already pooled, if the rule read this batch
    has_gradient: bool = False


class Window:
    """A record lives as long as its gradient does.

    When `GradScaler` skips a step, the optimizer is not told: the gradients are just cleared.
    Nor does `zero_grad` mark the start of a window, since Lightning calls it between `select`
    and `backward`. So each record notes when its backward pass runs.
    """

    def __init__(self) -> None:
        self.records: list[Record] = []

    def add(self, record: Record, result: Tensor, gradients_are_empty: Callable[[], bool]) -> None:
        def on_backward(_: Tensor) -> None:
            record.has_gradient = True
            # The gradients may have been cleared through the model.
            if record in self.records[1:] and gradients_are_empty():
                self.records = self.records[self.records.index(record) :]

        self.records.append(record)
        result.register_hook(on_backward)

    def gradients_cleared(self) -> None:
        if self.records:
            self.records = [record for record in self.records if not record.has_gradient]

    def live(self) -> list[Record]:
        """Without those that were only looked at, unless the user sets gradients by hand."""
        return [record for record in self.records if record.has_gradient] or self.records


class Touch(torch.autograd.Function):
    """Returns `result`, and makes its backward pass visit `others` with no gradient.

    DDP waits for every parameter, also for those that only the other branch uses. Passing
    nothing rather than zeros skips the arithmetic, and cannot turn 0 × NaN into NaN.
    """

    @staticmethod
    def forward(ctx: torch.autograd.function.FunctionCtx, result: Tensor, *others: Tensor) -> Tensor:
        return result.clone()

    @staticmethod
    def backward(ctx: torch.autograd.function.FunctionCtx, *gradients: Tensor) -> tuple:
        return gradients + (None,) * (len(ctx.needs_input_grad) - 1)  # type: ignore[attr-defined]
