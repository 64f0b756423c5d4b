"""The last, exact step of `cvar_portfolio`.

Near the optimum most assets have no weight, and most scenarios are plainly inside or outside the
tail. The linear program over the rest is small. Its solution is checked against the whole
table, and whatever was misjudged joins it, until nothing is left to add: then it is optimal.
"""

from typing import Any

import numpy as np
import torch
from scipy import sparse
from scipy.optimize import linprog
from torch import Tensor

from torchcsa import NoFeasibleIterateError
from torchcsa._common import Array, to_host
from torchcsa.applications.returns import Returns

# Against returns of size 1: the solver's accuracy, and the first margin inside the limit.
ACCURACY = 1e-9
LEAST_ADDED = 20


def cross_over(
    data: Returns, start: Tensor, limit: float, tail: float, caps: Tensor | None
) -> Tensor:
    program = _Program(data, start, tail, caps)
    margin = ACCURACY
    while True:
        weights, grew = program.solve(limit / program.scale - margin)
        if weights is None:
            # Out of reach with these assets: look for those that lower the CVaR.
            weights, grew = program.solve(None)
            assert weights is not None
            lowest = data.portfolio(weights, tail).cvar
            if not grew and lowest > limit:
                raise NoFeasibleIterateError(
                    f"No portfolio meets the CVaR limit {limit:.6g}: the lowest CVaR found is "
                    f"{lowest:.6g}. Raise the limit, and check that it is in the returns' units."
                )
        if not grew:
            if data.portfolio(weights, tail).cvar <= limit:
                return weights
            margin *= 10


class _Program:
    """Variables: the weights of `assets`, τ, and the excess of each scenario that is `open`."""

    def __init__(self, data: Returns, start: Tensor, tail: float, caps: Tensor | None) -> None:
        self.data, self.tail_rows = data, tail * data.rows
        self.caps = np.ones(data.assets) * (1.0 if caps is None else to_host(caps).clip(max=1))
        self.scale = max(map(abs, map(float, data.table.aminmax()))) or 1.0
        mean = to_host(data.mean)
        self.cost = (mean.max() - mean) / (np.ptp(mean) or 1.0)

        weights = to_host(start)
        order = np.argsort(-weights)
        held = np.searchsorted(weights[order].cumsum(), 0.995)
        # The caps of the chosen assets must leave room to sum to one.
        needed = np.searchsorted(self.caps[order].cumsum(), 1.0)
        self.assets = np.zeros(data.assets, dtype=bool)
        self.assets[order[: max(held, needed) + 2]] = True

        ranks = np.argsort(np.argsort(-to_host(data.losses(start))))
        width = self.assets.sum() + 2 * np.sqrt(self.tail_rows) + 2
        self.open = np.abs(ranks - self.tail_rows) <= width
        self.inside = (ranks < self.tail_rows) & ~self.open

    def solve(self, limit: float | None) -> tuple[Tensor | None, bool]:
        """The best return within `limit`, or the least CVaR; and whether the program grew."""
        assets, rows = np.flatnonzero(self.assets), np.flatnonzero(self.open)
        inside = self._loss_sum(np.flatnonzero(self.inside), 1.0) / self.tail_rows
        risk = np.concatenate(
            [
                inside[assets],
                [1 - self.inside.sum() / self.tail_rows],
                np.full(len(rows), 1 / self.tail_rows),
            ]
        )
        block = to_host(self.data.table[self._there(rows)[:, None], self._there(assets)])
        dense = np.hstack([block / self.scale, np.ones((len(rows), 1))])
        matrix = -sparse.hstack([dense, sparse.eye(len(rows))])
        ceilings = np.zeros(len(rows))
        cost = risk
        if limit is not None:
            matrix, ceilings = sparse.vstack([matrix, risk[None]]), np.append(ceilings, limit)
            cost = np.append(self.cost[assets], np.zeros(len(rows) + 1))
        budget = (np.arange(len(risk)) < len(assets))[None]
        bounds = [(0, cap) for cap in self.caps[assets]] + [(None, None)] + [(0, None)] * len(rows)
        options = {"primal_feasibility_tolerance": ACCURACY, "presolve": False}
        result = linprog(cost, matrix, ceilings, budget, [1.0], bounds, options=options)
        if result.status != 0:
            if limit is not None:
                return None, False
            raise RuntimeError(f"The exact step failed ({result.message}). Pass exact=False.")

        weights = np.zeros(self.data.assets)
        weights[assets] = result.x[: len(assets)].clip(min=0)
        found = self._there(np.minimum(weights / weights.sum(), self.caps))
        prices = -result.ineqlin.marginals
        reduced = self._loss_sum(rows, prices[: len(rows)]) - result.eqlin.marginals
        reduced += inside if limit is None else self.cost + prices[-1] * inside
        excess = to_host(self.data.losses(found)) / self.scale - result.x[len(assets)]
        misjudged = np.where(self.inside, -excess, excess)
        grew = [_admit(self.assets, -reduced), _admit(self.open, misjudged)]
        self.inside &= ~self.open
        return found, any(grew)

    def _loss_sum(self, rows: Array, weights: Any) -> Array:
        factors = self._there(weights * np.ones(len(rows)))
        return -to_host(self.data.weighted_rows(self._there(rows), factors)) / self.scale

    def _there(self, array: Array) -> Tensor:
        return torch.from_numpy(array).to(self.data.table.device)


def _admit(members: Array, errors: Array) -> bool:
    """Add the outsiders with the largest errors, at most half as many as there are members."""
    outsiders = np.flatnonzero(~members & (errors > ACCURACY))
    count = max(LEAST_ADDED, members.sum() // 2)
    members[outsiders[np.argsort(-errors[outsiders])[:count]]] = True
    return bool(len(outsiders))
