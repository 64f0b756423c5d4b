"""The last, exact step of `cvar_portfolio`.

Near the optimum most assets rest at a bound or at their previous weight, and most scenarios are
plainly inside or outside the tail. The linear program over the rest is small. Its solution is
checked against the whole table, and whatever was misjudged joins it, until nothing is left to
add: then it is optimal.
"""

from typing import Any

import highspy
import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchcsa._common import Array, to_host
from torchcsa.applications.mandate import Mandate
from torchcsa.applications.returns import Returns
from torchcsa.errors import NoFeasibleIterateError

# Against returns of size 1: the solver's accuracy, and the first margin inside the limit.
ACCURACY = 1e-9
LEAST_ADDED = 20
# With this few assets, all of them are in the program from the start.
FEW_ASSETS = 48
# The program's first rows and its first column; the mandate's rows follow.
_BUDGET, _RISK, _THRESHOLD = 0, 1, 0


def cross_over(data: Returns, start: Array, limit: float, tail: float, mandate: Mandate) -> Tensor:
    program, margin = _Program(data, start, tail, mandate), ACCURACY
    while True:
        solved = program.solve(limit / program.scale - margin)
        if solved is None:
            # Out of reach with these assets: look for those that lower the CVaR.
            solved = program.solve(None)
            assert solved is not None
            lowest = data.portfolio(solved[0], tail).cvar
            if not solved[1] and lowest <= limit and program.failure:
                raise _unsolved(program.failure)
            if not solved[1] and lowest > limit:
                binding = f", under {'; '.join(program.binding)}" if program.binding else ""
                raise NoFeasibleIterateError(
                    f"No portfolio meets the CVaR limit {limit:.6g}: the lowest CVaR found is "
                    f"{lowest:.6g}{binding}. Raise the limit, and check that it is in the "
                    "returns' units."
                )
        weights, grew = solved
        if not grew:
            if data.portfolio(weights, tail).cvar <= limit:
                return weights
            margin *= 10


def _unsolved(status: str) -> RuntimeError:
    return RuntimeError(
        f"HiGHS could not solve the exact step ({status}), which says nothing about the limit. "
        "Change the limit a little, or pass exact=False."
    )


class _Program:
    """Variables: τ, purchases and sales from `base`, and the excess of each open scenario.

    It only grows, so each solve starts from the basis of the one before. A scenario that is
    `inside` the tail counts in full in the risk row. `shares` are the scenarios' probabilities
    over the tail's, and `failure` is why the solver last gave no answer within a limit.
    """

    def __init__(self, data: Returns, start: Array, tail: float, mandate: Mandate) -> None:
        self.data, self.mandate, self.failure = data, mandate, ""
        alike = np.full(data.rows, 1 / data.rows)
        self.shares = (alike if data.chances is None else to_host(data.chances)) / tail
        self.scale, self.base = data.largest or 1.0, mandate.base_near(start)
        mean = to_host(data.mean)
        self.cost = _both_ways((mean.max() - mean) / (np.ptp(mean) or 1.0))
        self.room, self.base_losses = mandate.room(self.base), self._losses(self.base)
        self.limits, bounds, self.names = mandate.rows(self.base)
        self.binding: list[str] = []

        self.solver: Any = highspy.Highs()
        options: dict[str, Any] = {
            "output_flag": False,
            "presolve": "off",
            "primal_feasibility_tolerance": ACCURACY,
        }
        for name, value in options.items():
            self.solver.setOptionValue(name, value)
        self.solver.addVar(-np.inf, np.inf)
        left = mandate.budget - self.base.sum()
        lows, highs = np.append(left, np.full(1 + len(bounds), -np.inf)), [left, np.inf, *bounds]
        self.solver.addRows(len(lows), lows, np.array(highs), 0, [0] * len(lows), [], [])
        self.moves = self.move_columns = self.open = self.excess_columns = np.zeros(0, int)

        moves = self._first_moves(start)
        order = np.argsort(-self._losses(start))
        ranks, edge = np.argsort(order), np.searchsorted(self.shares[order].cumsum(), 1.0)
        is_open = np.abs(ranks - edge) <= len(moves) + 2 * np.sqrt(edge) + 2
        self.inside = (ranks < edge) & ~is_open
        self._grow(moves, np.flatnonzero(is_open))

    def solve(self, limit: float | None) -> tuple[Tensor, bool] | None:
        """The best return within `limit`, or the least CVaR; and whether the program grew."""
        solver, inside = self.solver, np.flatnonzero(self.inside)
        risk = self._loss_sum(inside, self.shares[inside])
        threshold_share = 1 - self.shares[inside].sum()
        costs = np.zeros(solver.getNumCol())
        costs[self.move_columns], costs[_THRESHOLD] = risk[self.moves], threshold_share
        for column in [_THRESHOLD, *self.move_columns.tolist()]:
            solver.changeCoeff(_RISK, column, costs[column])
        costs[self.excess_columns], ceiling = self.shares[self.open], np.inf
        if limit is not None:
            costs[:], ceiling = 0.0, limit - float(self.base_losses[inside] @ self.shares[inside])
            costs[self.move_columns] = self.cost[self.moves]
        solver.changeColsCost(len(costs), np.arange(len(costs)), costs)
        solver.changeRowBounds(_RISK, -np.inf, ceiling)
        if (status := self._run()) != highspy.HighsModelStatus.kOptimal:
            if limit is None:
                raise _unsolved(status.name)
            self.failure = "" if status == highspy.HighsModelStatus.kInfeasible else status.name
            return None

        solution = solver.getSolution()
        values, prices = np.array(solution.col_value), -np.array(solution.row_dual)
        weights = self._weights(values[self.move_columns])
        limit_prices, scenario_prices = np.split(prices[2:], [len(self.limits)])
        self.binding = [n for n, p in zip(self.names, limit_prices, strict=True) if p > ACCURACY]
        reduced = self._loss_sum(self.open, scenario_prices) + limit_prices @ self.limits
        reduced += _both_ways(np.full(len(weights), prices[_BUDGET]))
        reduced += risk if limit is None else self.cost + prices[_RISK] * risk
        excess = self._losses(weights) - values[_THRESHOLD]
        moves = _worst_outsiders(self.moves, -reduced * (self.room > 0))
        misjudged = np.where(self.inside, -excess, excess) * (self.shares > 0)
        scenarios = _worst_outsiders(self.open, misjudged)
        self._grow(moves, scenarios)
        return self._there(weights), bool(len(moves) or len(scenarios))

    def _run(self) -> Any:
        """A start from the last basis sometimes ends in no answer, where a fresh one does not."""
        solver, kinds = self.solver, highspy.HighsModelStatus
        for method in ("choose", "simplex", "ipm"):
            solver.setOptionValue("solver", method)
            solver.run()
            if (status := solver.getModelStatus()) in (kinds.kOptimal, kinds.kInfeasible):
                break
            solver.clearSolver()
        return status

    def _first_moves(self, start: Array) -> Array:
        """Those that make up most of `start`, and enough to meet the mandate."""
        if len(start) <= FEW_ASSETS:
            return np.flatnonzero(self.room > 0)
        sizes = _both_ways(start - self.base).clip(min=0)
        order = np.argsort(-sizes)
        largest = order[: np.searchsorted(sizes[order].cumsum(), 0.995 * sizes.sum()) + 2]
        enough = self.mandate.moves_from(self.base, 2 - sizes / (sizes.max() or 1.0))
        assert enough is not None
        return np.union1d(largest[: 2 * FEW_ASSETS], np.flatnonzero(enough > 0))

    def _grow(self, moves: Array, scenarios: Array) -> None:
        solver = self.solver
        if count := len(moves):
            budget, risk = np.where(moves < len(self.base), 1.0, -1.0), np.zeros(count)
            block = np.vstack([budget, risk, self.limits[:, moves], self._block(self.open, moves)])
            self.move_columns = np.append(self.move_columns, solver.getNumCol() + np.arange(count))
            self.moves = np.append(self.moves, moves)
            solver.addCols(count, risk, risk, self.room[moves], *_packed(block.T))
        if count := len(scenarios):
            zeros, first = np.zeros(count), solver.getNumCol()
            in_risk = np.arange(count), np.full(count, _RISK), self.shares[scenarios]
            solver.addCols(count, zeros, zeros, zeros + np.inf, count, *in_risk)
            columns = np.tile([_THRESHOLD, *self.move_columns, 0], (count, 1))
            columns[:, -1] = first + np.arange(count)
            block = np.column_stack([zeros - 1, self._block(scenarios, self.moves), zeros - 1])
            entries = block.size, np.arange(count) * block.shape[1], columns.ravel(), block.ravel()
            solver.addRows(count, zeros - np.inf, -self.base_losses[scenarios], *entries)
            self.excess_columns = np.append(self.excess_columns, columns[:, -1])
            self.open, self.inside[scenarios] = np.append(self.open, scenarios), False

    def _weights(self, moved: Array) -> Array:
        """Within the bounds exactly, with the solver's error put on the freest asset."""
        purchases, sales = np.bincount(self.moves, moved, len(self.room)).reshape(2, -1)
        low, high = self.mandate.low, self.mandate.high
        weights = (self.base + purchases - sales).clip(low, high)
        weights[np.minimum(weights - low, high - weights).argmax()] += (
            self.mandate.budget - weights.sum()
        )
        return weights.clip(low, high)

    def _block(self, scenarios: Array, moves: Array) -> Array:
        """What each move adds to each scenario's loss."""
        is_sale, assets = np.divmod(moves, len(self.base))
        returns = to_host(self.data.table[self._there(scenarios)[:, None], self._there(assets)])
        return returns * ((2 * is_sale - 1) / self.scale)

    def _losses(self, weights: Array) -> Array:
        return to_host(self.data.losses(self._there(weights))) / self.scale

    def _loss_sum(self, rows: Array, weights: Array) -> Array:
        factors = self._there(weights)
        return _both_ways(
            -to_host(self.data.weighted_rows(self._there(rows), factors)) / self.scale
        )

    def _there(self, array: Array) -> Tensor:
        return torch.from_numpy(array).to(self.data.table.device)


def _both_ways(per_asset: Array) -> Array:
    """For each purchase, and then for each sale."""
    return np.append(per_asset, -per_asset)


def _packed(vectors: Array) -> tuple[Any, ...]:
    matrix = sparse.csr_array(vectors)
    return matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data


def _worst_outsiders(members: Array, errors: Array) -> Array:
    """Those with the largest errors, at most half as many as there are members."""
    outsiders = np.setdiff1d(np.flatnonzero(errors > ACCURACY), members, assume_unique=True)
    return outsiders[np.argsort(-errors[outsiders])[: max(LEAST_ADDED, len(members) // 2)]]
