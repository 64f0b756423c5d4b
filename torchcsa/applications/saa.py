"""The paper's baseline: sample average approximation, solved by Polyak's subgradient method."""

import math
from typing import Any

import torch
from torch import Tensor

from torchcsa._common import counting_number, finite, positive
from torchcsa.applications.returns import Portfolio, Returns, read_tail
from torchcsa.domains import Simplex
from torchcsa.errors import NoFeasibleIterateError


def threshold_range(mean: Tensor, deviation: float, tail: float) -> tuple[float, float]:
    """An interval that holds every portfolio's value at risk τ, by Cantelli's inequality.

    `deviation` is the largest of the assets' standard deviations.
    """
    odds = math.sqrt((1 - tail) / tail)
    return -float(mean.max()) - deviation / odds, -float(mean.min()) + deviation * odds


def saa_portfolio(
    returns: Any,
    limit: float,
    tail: float = 0.05,
    *,
    steps: int | None = None,
    step_scale: float = 1.0,
    mean: Tensor | None = None,
) -> Portfolio:
    """Solve the CVaR portfolio by Polyak's subgradient method, as a baseline for `cvar_portfolio`.

    This is the paper's problem (4.1). Each step reads the whole table, and follows the subgradient
    h of the objective if the constraint holds, and otherwise that of the constraint. Step k has
    size step_scale·D_X / (‖h‖·√k) in the entropic geometry, where D_X is the simplex's diameter.

    Args:
        returns: A table, as for `cvar_portfolio`.
        limit: As for `cvar_portfolio`.
        tail: As for `cvar_portfolio`.
        steps: The number of steps. The default is one per row, as in the paper.
        step_scale: Multiplies every step.
        mean: The assets' true means, if known. The default is the table's means.

    Returns:
        The best feasible iterate.

    Raises:
        NoFeasibleIterateError: If no iterate met the limit. Its `result` is the nearest one.
    """
    limit, tail = finite("limit", limit), read_tail(tail)
    data, simplex = Returns(returns), Simplex(entropic=True)
    data.validate(limit, tail)
    steps = counting_number("steps", data.rows if steps is None else steps)
    table = data.table
    mean = (data.mean if mean is None else torch.as_tensor(mean)).to(table)
    low, high = threshold_range(mean, float(table.std(0).max()), tail)
    length = positive("step_scale", step_scale) * simplex.diameter([data.assets])

    weights = best = torch.full_like(mean, 1 / data.assets)
    threshold = float((table @ weights).neg().quantile(1 - tail))
    best_rank = (math.inf, math.inf)
    for k in range(1, steps + 1):
        excess = (-(table @ weights) - threshold).clamp(min=0)
        violation = threshold + float(excess.mean()) / tail - limit
        rank = (max(violation, 0.0), -float(mean @ weights))
        if rank < best_rank:
            best, best_rank = weights, rank
        gradient, slope = -mean, 0.0
        if violation > 0:
            shares = (excess > 0).to(table) / (tail * data.rows)
            gradient, slope = -(shares @ table), 1 - float(shares.sum())
        # τ is scaled by its range, so that τ and the weights converge at similar rates.
        width = (high - low) / 10
        norm = math.hypot(float(gradient.max() - gradient.min()) / 2, slope * width) or 1.0
        step = length / (norm * math.sqrt(k))
        weights = simplex.prox(weights, step * gradient)
        threshold = min(max(threshold - step * slope * width**2, low), high)
    result = data.portfolio(best.double(), tail)
    if best_rank[0] > 0 and result.cvar > limit:
        error = NoFeasibleIterateError(
            f"None of {steps} iterates met the limit {limit:g}, and the nearest has a CVaR of "
            f"{result.cvar:.4g}. Take more steps, or use cvar_portfolio, which is exact."
        )
        vars(error).update(result=result)
        raise error
    return result
