"""`Objective`: the loss that a repair keeps low."""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from torch import Tensor

from torchcsa._common import positive
from torchcsa._distributed import gather, gathered
from torchcsa.repair.evaluation import Batch, NoBatchesError, mean_loss, on_host
from torchcsa.repair.measurement import Measurement, Visit

# The repair fits the random numbers of seed 0, so losses are compared and reported under this seed.
OTHER_SEED = -1


class Objective:
    """The loss of the user's `objective=`, or else that of `evaluate`.

    Attributes:
        function: The user's `objective=`; None if the loss is that of `evaluate`.
    """

    def __init__(self, function: Callable[[], Any] | None, data: Measurement) -> None:
        if not (function is None or callable(function)):
            raise TypeError(
                "objective must be a function that computes the loss afresh, such as "
                "lambda: criterion(model(x), y)."
            )
        self.function, self.data, self._is_random = function, data, False
        self._batches: list[Batch] = []

    @property
    def may_be_lowered(self) -> bool:
        """False without a loss. With `confidence`, the loss of `evaluate` is only reported.

        A descent on that loss would fit the very rows on which the margins are tested.
        """
        if self.function is not None:
            return True
        return self.data.margin.confidence is None and not math.isnan(self.data.latest.loss)

    @property
    def batches(self) -> list[Batch]:
        """The batches of the latest pass that gave the loss."""
        if self.function is None:
            return [batch for _, batch in self.data.latest.batches]
        return self._batches

    def measure_first(self) -> float:
        """`measure` before a repair, which also finds out if the loss of `evaluate` is random."""
        self._is_random = self.function is None and self.may_be_lowered
        loss = self.measure()
        self._is_random &= not math.isclose(loss, self.data.latest.loss, rel_tol=1e-5)
        return loss

    def measure(self) -> float:
        """The mean loss at the weights of `data.latest`, on a draw that no repair has fitted."""
        if self._is_random:
            return self.data.read(OTHER_SEED).loss
        if self.function is not None:
            self.visit(None, OTHER_SEED)
        return mean_loss(self.batches)

    def visit(self, visit: Visit | None, seed: int = 0) -> None:
        """Make one pass of `objective=`. With `visit`, the pass records gradients."""

        def run() -> list[Batch]:
            found: list[Batch] = []
            for batch in _batches(self.function()):  # type: ignore[misc]
                if visit is not None:
                    visit(batch, len(found))
                found.append(on_host(batch))
            return found

        self._batches = gather(self.data.call(run, visit is not None, seed), self.data.group)
        if not self._batches:
            raise NoBatchesError

    def term(self) -> Callable[[Batch, int], Tensor | None]:
        """A function that gives one batch's share of the mean loss. Call `measure` once first."""
        rows = sum(batch.rows or 1.0 for batch in self.batches if batch.loss is not None)

        def share(batch: Batch, _: int) -> Tensor | None:
            if batch.loss is not None and not batch.loss.requires_grad:
                raise ValueError(
                    "objective has no gradient path to the parameters. Do not turn gradients off "
                    "inside it."
                )
            return None if batch.loss is None else batch.loss * ((batch.rows or 1.0) / rows)

        return share


def _batches(source: Any) -> Iterator[Batch]:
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
        yield Batch({}, positive("rows", rows), gathered(loss).reshape(()))
