"""Makes passes over the rows: calls of the user's `evaluate` function, on every rank.

`verify` and the repair see `evaluate` only through `Measurement`.
"""

from collections.abc import Callable, Mapping
from contextlib import nullcontext
from typing import Any

import torch.distributed as dist
from torch import Tensor, nn

from torchcsa._common import Array
from torchcsa._distributed import gather
from torchcsa.constraints._logit_checks import refuse_probabilities
from torchcsa.errors import NoFeasibleIterateError
from torchcsa.repair.coverage import Trained, require_coverage
from torchcsa.repair.evaluation import Batch, batches_of, on_host, repeated_names
from torchcsa.repair.margins import Margin
from torchcsa.repair.modules import Caller, ParameterUse
from torchcsa.repair.noise import Noise, require_same_order
from torchcsa.repair.reading import Reading
from torchcsa.repair.verdicts import measured_report

# Takes a batch with its autograd graph, and the batch's number on this rank.
Visit = Callable[[Batch, int], None]


class Measurement:
    """Calls `evaluate` at the model's present weights, and pools its batches and ranks.

    Args:
        params: The weights that the verdicts are about.
        models: The modules that the user passed.
        group: The process group whose ranks hold different rows; None for a single process.
        margin: How far below its limit each entry must be.
        trained: What training saw of each constraint, all of which `evaluate` must cover.

    Attributes:
        latest: The reading of the latest call of `measure`.
        holds_out_rows: As for `Reading`.
        extend: Adds the repair's own constraints, if any, to each batch.
    """

    latest: Reading

    def __init__(
        self,
        evaluate: Callable[[], Any],
        params: list[Tensor],
        models: list[nn.Module],
        group: Any,
        margin: Margin | None = None,
        trained: Mapping[str, Trained] | None = None,
    ) -> None:
        if not callable(evaluate):
            raise TypeError(
                "evaluate must be a function that computes the constraints afresh, such as "
                "lambda: demographic_parity(model(x), groups, gap=0.05)."
            )
        self.evaluate, self.params, self.group = evaluate, params, group
        self.margin, self.trained = margin or Margin(0.0, None, None), trained or {}
        self.call, self.noise = Caller(models, group), Noise()
        self.holds_out_rows = False
        self._first: Reading | None = None
        self.extend: Callable[[Batch], Batch] = lambda batch: batch

    @property
    def values(self) -> Array:
        """All the sides of the latest reading as one vector, with all their margins."""
        return self.noise.added_to(self.latest.sides)

    def measure(self, visit: Visit | None = None) -> Array:
        """Make one pass, and return `values`. With `visit`, the pass records gradients."""
        if self._first is not None:
            self.latest = self.read(visit=visit)
            return self.values
        use = ParameterUse(self.params)
        self.latest = self._first = self.read(use=use)
        if not any(gather([use.is_shown_by(self.call.called)], self.group)):
            raise ValueError(
                "evaluate did not use this model's weights, so its values say nothing about them. "
                "Call the model inside evaluate, and not a copy of it or logits that were computed "
                "before."
            )
        require_coverage(self.latest.pooled, self.trained)
        for name, item in self.latest.pooled.items():
            refuse_probabilities(name, item)
        return self.values

    def require_room(self, for_any_model: bool) -> None:
        """Raise if the latest reading has too few rows for its margins, which saves the search."""
        if message := self.margin.lack_of_room(self.latest.pooled, for_any_model):
            raise NoFeasibleIterateError(message, measured_report(self.latest, self.noise))

    def test_for_noise(self) -> Array:
        """Estimate how much calls differ at the latest reading's weights, and return `values`."""
        self.noise.estimate(self.latest, self.read)
        return self.values

    def test_the_order(self) -> None:
        """Raise if rows are held out, and the next pass would hold out different ones."""
        if self.holds_out_rows:
            require_same_order(self.latest, self.read())

    def read(
        self, seed: int = 0, visit: Visit | None = None, use: ParameterUse | None = None
    ) -> Reading:
        """Make one pass under `seed`, without changing `latest`."""

        def run() -> list[tuple[int, Batch]]:
            found: list[tuple[int, Batch]] = []
            with use or nullcontext():
                for batch in map(self.extend, batches_of(self.evaluate())):
                    found.append((len(found), on_host(batch)))
                    if visit is not None:
                        visit(batch, len(found) - 1)
                    # The next batch should not find this one's logits still in memory.
                    del batch
            return found

        by_rank = gather([self.call(run, with_gradients=visit is not None, seed=seed)], self.group)
        if self._first is None:
            self._repeated = repeated_names([[batch for _, batch in own] for own in by_rank])
        batches = [
            (number, batch._replace(named={k: c for k, c in batch.named.items() if k not in names}))
            for own, names in zip(by_rank, self._repeated, strict=True)
            for number, batch in own
        ]
        reading = Reading(batches, self.margin, self.holds_out_rows, self._first)
        reading.repeated_here = self._repeated[dist.get_rank(self.group) if self.group else 0]
        reading.recorded_gradients = visit is not None
        return reading
