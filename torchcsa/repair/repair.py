"""The repair: moves a model to nearby weights that meet its constraints.

`movable.py` decides what may move. `search.py` finds a feasible point close to a given one. If
there is a loss and that point raises it, `descent.py` finds a better point from which to search.
"""

import copy
from collections.abc import Callable, Collection
from contextlib import ExitStack, suppress
from dataclasses import replace
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor
from tqdm.auto import tqdm

from torchcsa._distributed import whole
from torchcsa.errors import NoFeasibleIterateError
from torchcsa.repair.advice import Advice
from torchcsa.repair.constancy import Constancy
from torchcsa.repair.descent import descend
from torchcsa.repair.failure import Attempts
from torchcsa.repair.measurement import Measurement
from torchcsa.repair.movable import Domains, Movable
from torchcsa.repair.noise import UNSEEDED
from torchcsa.repair.objective import Objective
from torchcsa.repair.point import Point, Vector
from torchcsa.repair.report import Report
from torchcsa.repair.search import search
from torchcsa.repair.verdicts import measured_report

# The descent is skipped if the shortest repair raises the loss by less than the first fraction.
NEGLIGIBLE_RISE, LARGE_RISE = 0.007, 0.05
# The descent ends at about this pass of the repair, for a rise below and above `LARGE_RISE`. It is
# always given the third number of passes.
LAST_PASS, LAST_PASS_IF_LARGE, FEWEST_PASSES = 27, 86, 14
# If `evaluate` is random, the search is repeated at most this many times.
MOST_REPEATS = 4
_CONSTANT = (
    "The repair could meet constraint {!r} only with a constant classifier, which gives nearly "
    "every row the same answer."
)


@torch.no_grad()
def repair(
    data: Measurement,
    trainable: Domains,
    objective: Callable[[], Any] | None,
    rewritten: Collection[Tensor] = (),
    copies: dict[Tensor, Tensor] | None = None,
) -> Report:
    """Make the model feasible in place. If this raises, the weights are as they were.

    Args:
        data: Measures the constraints at the model's present weights.
        trainable, rewritten: As for `Movable`.
        objective: The user's `objective=`. Without it, the loss is that of `evaluate`, if any.
        copies: Existing copies of the present weights, which save making another copy.
    """
    if not trainable:
        raise ValueError("No parameter is trainable, so nothing can move. Call requires_grad_().")
    loss = Objective(objective, data)
    # With None, tqdm draws no bar in a file or a pipe.
    quiet = (data.group is not None and dist.get_rank(data.group) > 0) or None
    with ExitStack() as always, ExitStack() as on_failure:
        always.callback(_set_gradients, data.params, [param.grad for param in data.params])
        bar = tqdm(desc="make_feasible", unit=" passes", delay=3, leave=False, disable=quiet)
        data.call.on_pass = always.enter_context(bar).update
        outside = Point({p: d for p, d in trainable.items() if d and not d.contains(whole(p))})
        on_failure.callback(outside.write, given := outside.read())
        outside.combine(lambda here, _: here, given, given)

        # With at most two parameters, a repair can hardly fit the rows that give its gradients.
        is_flexible = sum(param.numel() for param in trainable) > 2
        data.holds_out_rows = data.margin.confidence is not None and is_flexible
        data.measure()
        data.require_room(for_any_model=False)
        if (data.values <= 0).all() and (data.test_for_noise() <= 0).all():
            before = after = loss.measure()
        else:
            movable = Movable(trainable, rewritten, [*data.call.models, *data.call.called])
            point = Point(movable.domains)
            on_failure.callback(point.write, start := point.read(copies))
            _set_gradients(data.params, [None] * len(data.params))
            try:
                before, after = _Move(data, loss, point, start).run()
            except NoFeasibleIterateError as error:
                error.args = (f"{error}{movable.note()}",)
                raise
        on_failure.pop_all()
    return replace(
        measured_report(data.latest, data.noise), objective=after, objective_before_repair=before
    )


def _set_gradients(params: list[Tensor], gradients: list[Any]) -> None:
    for param, gradient in zip(params, gradients, strict=True):
        param.grad = gradient


class _Move:
    """The repair of an infeasible model, whose weights are `start` and reading `data.latest`."""

    def __init__(self, data: Measurement, loss: Objective, point: Point, start: Vector) -> None:
        self.data, self.loss, self.point, self.start = data, loss, point, start
        self.first_reading, self.constancy = data.latest, Constancy(data.latest)
        self.attempts = Attempts(data, self.constancy, first_pass=0)

    def run(self) -> tuple[float, float]:
        """Leave the model at a feasible point, and return the loss before and after."""
        data, loss = self.data, self.loss
        data.test_the_order()
        before, advice = loss.measure_first(), Advice(data, self.point)
        try:
            search(data, self.point, self.attempts)
        except NoFeasibleIterateError:
            self._return_to_start()
            data.test_for_noise()
            self._require_seeded()
            raise
        after = loss.measure()
        if loss.may_be_lowered and after > before + NEGLIGIBLE_RISE * abs(before):
            after = self._lower_the_loss(before, after)
        was_constant = self._avoid_a_constant()
        if self._outgrow_the_noise() or was_constant:
            after = loss.measure()
        if names := self.constancy.constant_names(data.latest):
            raise self.attempts.error(_CONSTANT.format(names[0]))
        advice.give(loss.may_be_lowered, is_costly=after > before + LARGE_RISE * abs(before))
        return before, after

    def _lower_the_loss(self, before: float, shortest: float) -> float:
        """Keep the shortest repair or the repair that follows the descent, and return its loss."""
        data, point = self.data, self.point
        reading, stored = data.latest, point.read() if point.has_room_for(4) else None
        to_beat = np.inf if self.constancy.constant_names(reading) else shortest
        is_large = shortest > before + LARGE_RISE * abs(before)
        last_pass = LAST_PASS_IF_LARGE if is_large else LAST_PASS
        self._return_to_start()
        with suppress(NoFeasibleIterateError):
            last_pass = max(last_pass, data.call.passes + FEWEST_PASSES)
            descend(data, self.loss, point, shortest - before, last_pass)
            self._search()
            after = self.loss.measure()
            if after < to_beat and not self.constancy.constant_names(data.latest):
                return after
        if stored is not None:
            point.write(stored)
            data.latest = reading
            return shortest
        # Finding the shortest repair again is slower than storing it, but needs no memory.
        self._return_to_start()
        self._search()
        return self.loss.measure()

    def _avoid_a_constant(self) -> bool:
        """If the classifier has become constant, search again under limits on its overall rates.

        Return whether that moved the model.
        """
        if not (names := self.constancy.constant_names(self.data.latest)):
            return False
        self._return_to_start()
        extended = copy.copy(self.data)
        extended.extend = self.constancy.with_overall_rates
        try:
            extended.measure()
            search(extended, self.point, Attempts(extended, self.constancy, first_pass=0))
        except NoFeasibleIterateError:
            raise self.attempts.error(_CONSTANT.format(names[0])) from None
        self.data.measure()
        return True

    def _outgrow_the_noise(self) -> bool:
        """Search on until the limits hold on other draws too. Return whether that moved the model.

        If `evaluate` is random, a search can overfit the one draw that it sees.
        """
        for repeats in range(MOST_REPEATS + 1):
            if (self.data.test_for_noise() <= 0).all():
                return repeats > 0
            self._require_seeded()
            self._search()
        raise ValueError(
            "evaluate is random, and no repair held on further calls of it. Turn drop_last off, or "
            "average over more samples."
        )

    def _search(self) -> None:
        search(self.data, self.point, Attempts(self.data, self.constancy, self.data.call.passes))

    def _return_to_start(self) -> None:
        self.point.write(self.start)
        self.data.latest = self.first_reading

    def _require_seeded(self) -> None:
        if self.data.noise.is_unseeded:
            raise ValueError(UNSEEDED) from None
