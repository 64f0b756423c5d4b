"""The repair: moves a model to nearby weights that meet its constraints.

`movable.py` decides what may move. `search.py` finds a feasible point close to a given one. If
there is a loss and that point raises it, `descent.py` finds a better point from which to search.
"""

from collections.abc import Callable, Collection
from contextlib import ExitStack, suppress
from dataclasses import replace
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from tqdm.auto import tqdm

from torchcsa._common import Array
from torchcsa._distributed import whole
from torchcsa.errors import NoFeasibleIterateError
from torchcsa.repair.advice import Advice
from torchcsa.repair.descent import Objective, descend
from torchcsa.repair.measurement import Measurement
from torchcsa.repair.movable import Domains, Movable
from torchcsa.repair.point import Point, Vector
from torchcsa.repair.report import Report
from torchcsa.repair.search import FeasibilitySearch
from torchcsa.repair.verdicts import measured_report

# A repair with an objective aims for this many passes over the data in all. The descent gets at
# least the second number of them, and at least the third is reserved for the search that follows.
PASS_BUDGET, FEWEST_DESCENT_PASSES, FEWEST_SEARCH_PASSES = 300, 100, 60
# The descent is skipped if the shortest repair raises the loss by less than this fraction.
NEGLIGIBLE_RISE = 0.002
# If `evaluate` is random, the search is run at most this many times.
MOST_SEARCHES = 4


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

        values = _first_measurement(data, sum(param.numel() for param in trainable))
        loss.before = loss.after = loss.measure()
        if not (values <= 0).all():
            movable = Movable(trainable, rewritten, [*data.call.models, *data.call.called])
            point = Point(movable.domains)
            on_failure.callback(point.write, start := point.read(copies))
            try:
                _move(FeasibilitySearch(data, point), loss, start, values)
            except NoFeasibleIterateError as error:
                error.args = (f"{error}{movable.note()}",)
                raise
        on_failure.pop_all()
    return replace(measured_report(data), objective=loss.after, objective_before_repair=loss.before)


def _set_gradients(params: list[Tensor], gradients: list[Any]) -> None:
    for param, gradient in zip(params, gradients, strict=True):
        param.grad = gradient


def _first_measurement(data: Measurement, parameters: int) -> Array:
    try:
        data.hold_out_rows(parameters)
        return data.measure()
    except NoFeasibleIterateError as error:
        # A margin was refused, so the only model that was measured is the given one.
        error.report = measured_report(data)
        raise


def _move(search: FeasibilitySearch, loss: Objective, start: Vector, values: Array) -> None:
    """Keep the shortest repair or the repair that follows the descent, whichever has less loss."""
    data, point = search.data, search.point
    advice = Advice(data, point)
    _shortest_repair(search, start, values)
    loss_of_shortest = loss.after = loss.measure()
    if loss.may_be_lowered and loss.after > loss.before + NEGLIGIBLE_RISE * abs(loss.before):
        point.write(start)
        data.surrogate = None
        reserved = max(data.call.passes, FEWEST_SEARCH_PASSES) + 20
        passes = max(PASS_BUDGET - data.call.passes - reserved, FEWEST_DESCENT_PASSES)
        with suppress(NoFeasibleIterateError):
            _shortest_repair(search, descend(data, loss, point, passes), data.measure())
            loss.after = loss.measure()
        if not loss.after < loss_of_shortest:
            # Finding the shortest repair again is slower than storing it, but needs no memory.
            point.write(start)
            data.surrogate = None
            _shortest_repair(search, start, data.measure())
            loss.after = loss.measure()
    advice.give(lowers_the_loss=loss.may_be_lowered)


def _shortest_repair(search: FeasibilitySearch, start: Vector, values: Array) -> None:
    """Move from `start`, where the measurement gave `values`, to a feasible point nearby.

    If `evaluate` is random, the search can overfit the one draw that it sees. The result is
    therefore checked on other draws, and the search is repeated if that check fails.
    """
    for _ in range(MOST_SEARCHES):
        search.run(start, values)
        if ((values := search.data.measure_with_noise()) <= 0).all():
            return
    raise ValueError(
        "evaluate is random, and no repair held on further calls of it. Turn drop_last off, or "
        "average over more samples."
    )
