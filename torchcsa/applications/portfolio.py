"""The portfolio of highest mean return under a CVaR limit: problem (1.2)."""

import os
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import trange

from torchcsa import CSAOptimizer
from torchcsa._common import counting_number, finite, probability
from torchcsa.applications.crossover import cross_over
from torchcsa.applications.returns import Portfolio, Returns
from torchcsa.constraints import cvar
from torchcsa.domains import Simplex

# The first and last step, in log weight, for an asset whose mean is one deviation from the rest.
FIRST_STEP, LAST_STEP = 0.5, 0.05
# A batch holds about this many tail scenarios, and a sampler's last check this many.
TAIL_ROWS_PER_BATCH, TAIL_ROWS_TO_CHECK = 12, 1000


def cvar_portfolio(
    returns: Any,
    limit: float,
    tail: float = 0.05,
    seed: int = 0,
    *,
    max_weight: Any = None,
    steps: int | None = None,
    exact: bool = True,
    progress: bool = False,
    log_dir: str | os.PathLike | None = None,
) -> Portfolio:
    """The long-only weights of highest mean return whose CVaR of the loss is at most `limit`.

    `CSAOptimizer` runs entropic steps on batches of scenarios. On a table, its output tells
    which few assets and scenarios matter, and a small linear program over those then steps
    exactly onto the optimum.

    Args:
        returns: A tensor, array or DataFrame with a row per scenario and a column per asset;
            or a sampler that takes a number of rows and returns such a table. A sampler's
            result meets the limit on one large fresh sample.
        limit: The largest mean loss over the worst `tail` share, in the returns' own units.
        tail: That share.
        seed: Seeds the choice of rows from a table.
        max_weight: A cap on each weight: a number, one per asset, or a Series or dict by label.
        steps: CSA steps. Unset, 100 before the exact step, or more for a long table; and 2,000
            without it.
        exact: False ends with `make_feasible` in place of the linear program.
        progress: Show a progress bar.
        log_dir: Log to TensorBoard in this folder.

    Raises:
        NoFeasibleIterateError: If the limit is out of reach, with the lowest CVaR found.

    >>> returns = torch.tensor([[0.04, 0.0]] * 3 + [[-0.04, 0.0]])
    >>> cvar_portfolio(returns, limit=0.01, tail=0.25).weights.round(4)
    array([0.25, 0.75])
    """
    limit, tail = finite("limit", limit), probability("tail", tail)
    sampled = callable(returns)
    exact = exact and not sampled
    data = Returns(returns(round(TAIL_ROWS_TO_CHECK / tail)) if sampled else returns)
    data.check_for(tail)
    caps = _read_caps(max_weight, data)
    batch = round(TAIL_ROWS_PER_BATCH / tail)
    if steps is None:
        # The linear program stays small only if CSA has seen the table about twice over.
        steps = max(100, 2 * data.rows // batch) if exact else 2000
    steps = counting_number("steps", steps)
    draw = _from_sampler(returns, data, batch) if sampled else _from_table(data, batch, seed)

    with torch.inference_mode(False), torch.enable_grad(), ExitStack() as stack:
        weights = torch.full_like(data.mean, 1 / data.assets, requires_grad=True)
        group = {"params": [weights], "domain": Simplex(caps, entropic=True)}
        opt = CSAOptimizer([group], FIRST_STEP, switch="soft", process_group=False)
        if log_dir is not None:
            from torchcsa.integrations.tensorboard import TensorBoardLogger

            stack.enter_context(TensorBoardLogger(opt, log_dir))
        for k in trange(steps, desc="cvar_portfolio", disable=not progress):
            rows, score = draw()
            opt.param_groups[0]["lr"] = FIRST_STEP * (LAST_STEP / FIRST_STEP) ** (k / steps)
            opt.zero_grad()
            risk = cvar(-(rows @ weights.to(rows.dtype)), limit, tail)
            opt.select(-(score @ weights), risk).backward()
            opt.step()
        stack.close()
        opt.eval()
        if exact:
            return data.portfolio(cross_over(data, weights.detach(), limit, tail, caps), tail)
        opt.make_feasible(lambda: cvar(data.losses(weights), limit, tail))
    return data.portfolio(weights, tail)


Draw = Callable[[], tuple[Tensor, Tensor]]


def _standardised(mean: Tensor) -> Tensor:
    """The same objective on the simplex, in units that suit one step size for every table."""
    centred = mean - mean.mean()
    return centred / centred.square().mean().sqrt().clamp(min=1e-300)


def _from_table(data: Returns, batch: int, seed: int) -> Draw:
    generator, score = np.random.default_rng(seed), _standardised(data.mean)

    def draw() -> tuple[Tensor, Tensor]:
        if data.rows <= batch:
            return data.table, score
        rows = torch.from_numpy(generator.integers(data.rows, size=batch))
        return data.table.index_select(0, rows.to(score.device)), score

    return draw


def _from_sampler(sampler: Callable[[int], Any], first: Returns, batch: int) -> Draw:
    """Each draw also refines `first.mean`, which is far less noisy than one batch's mean."""
    seen = first.rows

    def draw() -> tuple[Tensor, Tensor]:
        nonlocal seen
        fresh = Returns(sampler(batch))
        if fresh.assets != first.assets:
            raise ValueError(f"The sampler gave {first.assets} assets and then {fresh.assets}.")
        seen += fresh.rows
        first.mean = first.mean.lerp(fresh.mean, fresh.rows / seen)
        return fresh.table, _standardised(first.mean)

    return draw


def _read_caps(max_weight: Any, data: Returns) -> Tensor | None:
    if max_weight is None:
        return None
    if hasattr(max_weight, "keys") and data.labels is not None:
        if unknown := [label for label in dict(max_weight) if label not in data.labels]:
            raise ValueError(f"max_weight names {unknown}, which are not columns of the returns.")
        max_weight = [max_weight.get(label, 1.0) for label in data.labels]
    if not isinstance(max_weight, Tensor):
        max_weight = torch.from_numpy(np.array(max_weight, dtype=np.float64))
    return max_weight.double().cpu()
