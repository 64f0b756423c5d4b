"""Evaluates the user's `objective=`, the loss that a repair keeps low, on a whole data set."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any

import torch.distributed as dist
from torch import Tensor

from torchcsa._common import positive
from torchcsa._distributed import gather, gathered
from torchcsa.constraints._data_set import NoBatchesError
from torchcsa.feasibility.measurement import Measurement
from torchcsa.feasibility.report import Report


class Objective:
    """Calls the user's function in eval mode, and averages its loss over batches and ranks.

    Attributes:
        before, after: The loss before and after the repair.
    """

    def __init__(self, function: Callable[[], Any], data: Measurement) -> None:
        if not callable(function):
            raise TypeError(
                "objective must be a function that computes the loss afresh, such as "
                "lambda: criterion(model(x), y)."
            )
        self.function, self.data = function, data
        self.before = self.after = float("nan")
        self._rows = 0.0

    def measure(self) -> float:
        """The mean loss at the present weights."""
        return self._mean_loss(with_backward=False)

    def backward(self) -> float:
        """Accumulate the mean loss's gradient, and return that loss. Call `measure` once first."""
        return self._mean_loss(with_backward=True)

    def added_to(self, report: Report) -> Report:
        """A copy of `report` with the loss before and after the repair."""
        return replace(report, objective=self.after, objective_before_repair=self.before)

    def _mean_loss(self, with_backward: bool) -> float:
        group = self.data.group
        # Gradients are later averaged over the ranks, and this factor turns that into a sum.
        ranks = 1 if group is None else dist.get_world_size(group)

        def run() -> list[tuple[float, float]]:
            results = []
            for loss, rows in _batches(self.function()):
                if with_backward:
                    _require_gradient(loss)
                    (loss * (rows * ranks / self._rows)).backward()
                results.append((float(loss.detach()), rows))
            return results

        batches = gather(self.data.call(run, with_gradients=with_backward), group)
        if not batches:
            raise NoBatchesError
        self._rows = sum(rows for _, rows in batches)
        return sum(loss * rows for loss, rows in batches) / self._rows


def _batches(source: Any) -> Iterator[tuple[Tensor, float]]:
    """Each batch's loss and number of rows, from whatever the user's function returned."""
    is_single = isinstance(source, Tensor) or not isinstance(source, Iterable)
    for item in [source] if is_single else source:
        loss, rows = item if isinstance(item, tuple) and len(item) == 2 else (item, 1)
        if not isinstance(loss, Tensor) or loss.numel() != 1:
            found = (
                f"shape {tuple(loss.shape)}" if isinstance(loss, Tensor) else type(loss).__name__
            )
            raise TypeError(
                f"objective must return or yield a scalar tensor, but it gave a {found}. Return "
                "the mean loss, without .item()."
            )
        yield gathered(loss).reshape(()), positive("rows", rows)


def _require_gradient(loss: Tensor) -> None:
    if not loss.requires_grad:
        raise ValueError(
            "objective has no gradient path to the parameters. Do not turn gradients off inside it."
        )
