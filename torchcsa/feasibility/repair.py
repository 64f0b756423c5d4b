"""The repair behind `make_feasible`: moves a model to nearby weights that meet its constraints.

`search.py` finds a feasible point close to a given one. If the user passes an objective and that
point raises the loss, `descent.py` finds a better point from which to search.
"""

from contextlib import suppress
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from tqdm.auto import tqdm

from torchcsa.errors import NoFeasibleIterateError
from torchcsa.feasibility.descent import descend
from torchcsa.feasibility.evidence import report_of
from torchcsa.feasibility.findings import measured_findings
from torchcsa.feasibility.measurement import Measurement
from torchcsa.feasibility.objective import Objective
from torchcsa.feasibility.point import Held, Point, Vector
from torchcsa.feasibility.search import FeasibilitySearch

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
    groups: list[dict[str, Any]],
    params: list[Tensor],
    output: dict[Tensor, Tensor],
    objective: Objective | None,
    held: Held | None = None,
) -> bool:
    """Make the model feasible in place, and return whether its weights changed.

    If this raises, the weights are as they were.

    Args:
        data: Measures the constraints at the model's present weights.
        groups: The parameter groups that may move, each with an optional "domain".
        params: All the parameters whose `.grad` a backward pass may fill. It is restored.
        output: Existing copies of the present weights, which save making another copy.
        objective: The loss to keep low, if the user gave one.
        held: For some parameters, a bool mask of the coordinates that must keep their values.
    """
    point = Point(groups, held)
    if not point.params:
        raise ValueError("No parameter is trainable, so nothing can move. Call requires_grad_().")
    start, gradients = point.read(output), [param.grad for param in params]
    search = FeasibilitySearch(data, point, params)
    try:
        data.hold_out_rows(point.size)
        # With None, tqdm draws no bar in a file or a pipe.
        quiet = (data.group is not None and dist.get_rank(data.group) > 0) or None
        with tqdm(desc="make_feasible", unit=" passes", delay=3, leave=False, disable=quiet) as bar:
            data.call.on_pass = bar.update
            if objective is None:
                moved = _shortest_repair(search, start)
            else:
                moved = _low_loss_repair(search, objective, start)
        if search.warnings is not None:
            search.warnings.emit(has_objective=objective is not None)
        return moved
    except BaseException as error:
        if isinstance(error, NoFeasibleIterateError) and error.report is None:
            # A margin was refused before the search, so the only model measured is the given one.
            error.report = report_of(measured_findings(data, {}, 0.0))
        point.write(start)
        raise
    finally:
        for param, gradient in zip(params, gradients, strict=True):
            param.grad = gradient


def _shortest_repair(search: FeasibilitySearch, start: Vector) -> bool:
    """Move to a feasible point near `start`, and return whether a move was needed.

    If `evaluate` is random, the search can overfit the one draw that it sees. The result is
    therefore checked on other draws, and the search is repeated if that check fails.
    """
    data, moved = search.data, False
    for _ in range(MOST_SEARCHES):
        if search.run(start):
            moved = True
            if data.noise.margins and (data.measure_with_noise() > 0).any():
                continue
        return moved
    raise ValueError(
        "evaluate is random, and no repair held on further calls of it. Turn drop_last off, or "
        "average over more samples."
    )


def _low_loss_repair(search: FeasibilitySearch, objective: Objective, start: Vector) -> bool:
    """Keep the shortest repair or the repair that follows the descent, whichever has less loss."""
    data, point, params = search.data, search.point, search.params
    objective.before = objective.after = objective.measure()
    if not _shortest_repair(search, start):
        return False
    loss_of_shortest = objective.after = objective.measure()
    if loss_of_shortest <= objective.before + NEGLIGIBLE_RISE * abs(objective.before):
        return True
    point.write(start)
    data.surrogate = None
    reserved = max(data.call.passes, FEWEST_SEARCH_PASSES) + 20
    passes = max(PASS_BUDGET - data.call.passes - reserved, FEWEST_DESCENT_PASSES)
    with suppress(NoFeasibleIterateError):
        _shortest_repair(search, descend(data, objective, point, params, passes))
        if (loss := objective.measure()) < loss_of_shortest:
            objective.after = loss
            return True
    # Finding the shortest repair again is slower than storing it, but needs no further memory.
    point.write(start)
    data.surrogate = None
    _shortest_repair(search, start)
    objective.after = objective.measure()
    return True
