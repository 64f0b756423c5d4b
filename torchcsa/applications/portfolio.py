"""The portfolio of highest mean return under a CVaR limit: the paper's problem (1.2)."""

import os
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import trange

from torchcsa import CSAOptimizer
from torchcsa._common import counting_number, finite, to_device, to_host
from torchcsa.applications.crossover import FEW_ASSETS, cross_over
from torchcsa.applications.mandate import ROUNDING, read_mandate
from torchcsa.applications.returns import Portfolio, Returns, read_tail
from torchcsa.constraints import cvar
from torchcsa.domains import Simplex

# The first and last step size: the change in log weight of an asset whose mean return is one
# standard deviation above the average.
FIRST_STEP, LAST_STEP = 0.5, 0.05
# Without the linear program, CSA must itself converge, so the steps shrink by this factor.
INEXACT_STEP_FACTOR = 0.2
# A batch holds about this many tail scenarios, and a sampler's final check this many.
TAIL_ROWS_PER_BATCH, TAIL_ROWS_TO_CHECK = 12, 1000


def cvar_portfolio(
    returns: Any,
    limit: float,
    tail: float = 0.05,
    seed: int = 0,
    *,
    expected_returns: Any = None,
    max_weight: Any = None,
    min_weight: Any = None,
    group_limits: Any = None,
    previous: Any = None,
    max_turnover: float | None = None,
    probabilities: Any = None,
    budget: float = 1.0,
    steps: int | None = None,
    exact: bool = True,
    progress: bool = False,
    log_dir: str | os.PathLike | None = None,
) -> Portfolio:
    """The weights of highest mean return whose CVaR of the loss is at most `limit`.

    `CSAOptimizer` runs entropic steps on batches of scenarios. For a table, the result
    identifies the few assets and scenarios that matter, and a small linear program over those
    then finds the exact optimum. With 48 assets or fewer, only the linear program is run,
    unless `steps`, `progress` or `log_dir` asks for the steps.

    Args:
        returns: A tensor, array or DataFrame with a row per scenario and a column per asset;
            or a sampler that takes a number of rows and returns such a table. A sampler's
            result meets the limit on one large fresh sample.
        limit: The largest mean loss over the worst `tail` share, in the returns' own units.
        tail: The share of the scenarios that form the tail: 0.05 for a confidence level of 95%.
        seed: Seeds the choice of rows from a table.
        expected_returns: A forecast of each asset's return: a sequence, or a Series or dict by
            label. The forecasts replace the scenarios' means in the objective and in the result's
            `mean_return`. The CVaR still comes from the scenarios as they are.
        max_weight: A cap on each weight: a number, one per asset, or a Series or dict by label.
        min_weight: A floor on each weight, given likewise. Unset it is 0; below 0 allows shorts.
        group_limits: A list of (assets, low, high): those assets' total weight lies between the
            two, either of which may be None. Assets are labels, positions or a mask.
        previous: The weights held now, given as `max_weight` is.
        max_turnover: The most that Σ|weights − previous| may be.
        probabilities: The scenarios' probabilities. A Series is matched to a DataFrame's index.
        budget: The sum of the weights: 0 for a market-neutral portfolio, with a `min_weight`.
        steps: CSA steps. Unset, 40 before the exact step, or more for a long table; and 2,000
            without it.
        exact: False ends with `make_feasible` in place of the linear program. Group and turnover
            limits always get the program.
        progress: Show a progress bar, if stderr is a terminal or a notebook.
        log_dir: Log to TensorBoard in this folder.

    Raises:
        NoFeasibleIterateError: If the limit is out of reach, with the lowest CVaR found; or if
            the limits on the weights conflict, with their names.

    Examples:
        >>> returns = torch.tensor([[0.04, 0.0]] * 3 + [[-0.04, 0.0]])
        >>> cvar_portfolio(returns, limit=0.01, tail=0.25).weights.round(4)
        array([0.25, 0.75])
    """
    limit, tail = finite("limit", limit), read_tail(tail)
    sampled = callable(returns)
    if sampled and probabilities is not None:
        raise ValueError("probabilities needs a table. A sampler must weight its own draws.")
    budget = finite("budget", budget)
    data = Returns(returns(round(TAIL_ROWS_TO_CHECK / tail)) if sampled else returns, probabilities)
    data.validate(limit, tail)
    if expected_returns is not None:
        data.use_forecasts(expected_returns)
    limits = min_weight, max_weight, group_limits, previous, max_turnover
    mandate = read_mandate(data, *limits, budget)
    free = budget - mandate.low.sum()
    exact = (exact and not sampled) or not mandate.has_only_bounds or free < ROUNDING
    wants_csa_steps = steps is not None or progress or log_dir is not None
    if exact and (free < ROUNDING or (data.assets <= FEW_ASSETS and not wants_csa_steps)):
        start: Any = mandate.low + free / data.assets if previous is None else mandate.previous
        return _result(data, cross_over(data, start, limit, tail, mandate), limit, tail)
    batch = round(TAIL_ROWS_PER_BATCH / tail)
    if steps is None:
        # The linear program stays small only if CSA has seen the table about twice over.
        steps = max(40, 2 * data.rows // batch) if exact else 2000
    steps = counting_number("steps", steps)
    if sampled:
        draw = _from_sampler(returns, data, batch, update_mean=expected_returns is None)
    else:
        draw = _from_table(data, batch, seed)

    with torch.inference_mode(False), torch.enable_grad(), ExitStack() as stack:
        # A point of the simplex divides the budget that remains after the minimum weights.
        shares = torch.full_like(data.mean, 1 / data.assets, requires_grad=True)
        low, caps = to_device(mandate.low, shares), (mandate.high - mandate.low) / free
        simplex = Simplex(None if caps.min() >= 1 else torch.from_numpy(caps), entropic=True)
        group = {"params": [shares], "domain": simplex}
        first = FIRST_STEP if exact else INEXACT_STEP_FACTOR * FIRST_STEP
        # An average that included the early, large steps would lie far below the limit.
        last = None if exact else steps - steps // 10
        opt = CSAOptimizer([group], first, switch="soft", average_from=last, process_group=False)
        if log_dir is not None:
            from torchcsa.integrations.tensorboard import TensorBoardLogger

            stack.enter_context(TensorBoardLogger(opt, log_dir))
        for k in trange(steps, desc="cvar_portfolio", disable=None if progress else True):
            rows, row_weights, score = draw()
            opt.param_groups[0]["lr"] = first * (LAST_STEP / FIRST_STEP) ** (k / steps)
            opt.zero_grad()
            losses = -(rows @ low.add(shares, alpha=free).to(rows.dtype))
            risk = cvar(losses, limit, tail, weights=row_weights)
            opt.select(-(score @ shares), risk).backward()
            opt.step()
        stack.close()
        opt.eval()
        if exact:
            start = to_host(low + free * shares)
            return _result(data, cross_over(data, start, limit, tail, mandate), limit, tail)
        opt.make_feasible(
            lambda: cvar(data.losses(low + free * shares), limit, tail, weights=data.probabilities)
        )
    return _result(data, low + free * shares.detach(), limit, tail)


def _result(data: Returns, weights: Tensor, limit: float, tail: float) -> Portfolio:
    result, size = data.portfolio(weights, tail), max(float(weights.abs().sum()), 1.0)
    never_binds = limit > max(size * data.worst_loss, 5 * result.cvar, 0.0)
    if 0 < data.worst_loss <= 1 and never_binds and limit <= 100 * size:
        warnings.warn(
            f"The limit {limit:g} never binds: the returns look like fractions, and their worst "
            f"loss is {data.worst_loss:.3g}. If it is in percent, pass limit={limit / 100:g}.",
            stacklevel=3,
        )
    return result


# Returns a batch of scenarios, their probabilities or None, and the standardised mean returns.
Draw = Callable[[], tuple[Tensor, Tensor | None, Tensor]]


def _standardised(mean: Tensor) -> Tensor:
    """Centre and scale the mean returns, so that one step size suits every table."""
    centred = mean - mean.mean()
    return centred / centred.square().mean().sqrt().clamp(min=1e-300)


def _from_table(data: Returns, batch: int, seed: int) -> Draw:
    generator, score = np.random.default_rng(seed), _standardised(data.mean)
    cumulative = None if data.probabilities is None else to_host(data.probabilities).cumsum()

    def draw() -> tuple[Tensor, Tensor | None, Tensor]:
        if data.rows <= batch:
            return data.table, data.probabilities, score
        if cumulative is None:
            rows = generator.integers(data.rows, size=batch)
        else:
            rows = np.searchsorted(cumulative, cumulative[-1] * generator.random(batch), "right")
        return data.table.index_select(0, torch.from_numpy(rows).to(score.device)), None, score

    return draw


def _from_sampler(
    sampler: Callable[[int], Any], first: Returns, batch: int, update_mean: bool
) -> Draw:
    """Draw from a sampler. With `update_mean`, keep the mean of all the draws in `first.mean`."""
    seen = first.rows

    def draw() -> tuple[Tensor, None, Tensor]:
        nonlocal seen
        fresh = Returns(sampler(batch))
        if fresh.assets != first.assets:
            raise ValueError(f"The sampler gave {first.assets} assets and then {fresh.assets}.")
        if update_mean:
            seen += fresh.rows
            first.mean = first.mean.lerp(fresh.mean, fresh.rows / seen)
        return fresh.table, None, _standardised(first.mean)

    return draw
