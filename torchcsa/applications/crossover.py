"""The final, exact step of `cvar_portfolio`: a linear program solved by row and column generation.

Near the optimum most assets are at a bound or at their previous weight, and most scenarios are
clearly inside or outside the tail. The linear program restricted to the other assets and scenarios
is small. Its solution is checked against the whole table: trades with a negative reduced cost and
misclassified scenarios are added to the program. When there is nothing to add, the solution is
optimal.

A trade is the purchase or the sale of one asset. Vectors over trades list all the purchases first.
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

# The solver's tolerance, and the initial margin below the limit, for returns scaled to size 1.
ACCURACY = 1e-9
# Each round may add this many trades or scenarios, or more once the program is large.
LEAST_ADDED = 20
# With this few assets, all of them are in the program from the start.
FEW_ASSETS = 48
# The indices of the first two rows, which the mandate's rows follow, and of the column of τ.
_BUDGET, _RISK, _THRESHOLD = 0, 1, 0


def cross_over(data: Returns, start: Array, limit: float, tail: float, mandate: Mandate) -> Tensor:
    """The optimal weights, found from the approximate solution `start`."""
    program, margin = _RestrictedProgram(data, start, tail, mandate), ACCURACY
    while True:
        solved = program.solve(limit / program.scale - margin)
        if solved is None:
            # The restricted program is infeasible, so look for trades that lower the CVaR.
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


class _RestrictedProgram:
    """The restricted linear program, in the Rockafellar-Uryasev form of CVaR.

    The variables are the loss threshold τ, some trades from the weights `base`, and the loss above
    τ of some scenarios. The program only grows, so each solve starts from the previous basis.

    Attributes:
        trades: The trades that have a variable.
        scenarios: The scenarios that have a variable.
        in_tail: A mask of the other scenarios that are assumed to lie in the tail.
        tail_weights: Each scenario's probability divided by the probability of the tail.
        binding: The names of the mandate's limits that bind in the latest solution.
        failure: The solver's status, if the latest solve under a limit gave no answer.
    """

    def __init__(self, data: Returns, start: Array, tail: float, mandate: Mandate) -> None:
        self.data, self.mandate, self.failure = data, mandate, ""
        uniform = np.full(data.rows, 1 / data.rows)
        self.tail_weights = (
            uniform if data.probabilities is None else to_host(data.probabilities)
        ) / tail
        self.scale, self.base = data.largest_return or 1.0, mandate.base_near(start)
        mean = to_host(data.mean)
        self.cost = _per_trade((mean.max() - mean) / (np.ptp(mean) or 1.0))
        self.max_trades, self.base_losses = mandate.max_trades(self.base), self._losses(self.base)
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
        self.trades = self.trade_columns = self.scenarios = self.excess_columns = np.zeros(0, int)

        trades = self._initial_trades(start)
        order = np.argsort(-self._losses(start))
        ranks, edge = np.argsort(order), np.searchsorted(self.tail_weights[order].cumsum(), 1.0)
        is_borderline = np.abs(ranks - edge) <= len(trades) + 2 * np.sqrt(edge) + 2
        self.in_tail = (ranks < edge) & ~is_borderline
        self._grow(trades, np.flatnonzero(is_borderline))

    def solve(self, limit: float | None) -> tuple[Tensor, bool] | None:
        """Maximise the mean return under `limit`, or minimise the CVaR if `limit` is None.

        Returns:
            The weights, and whether trades or scenarios had to be added. None if the solver found
            no weights that meet the limit.
        """
        solver, in_tail = self.solver, np.flatnonzero(self.in_tail)
        risk = self._loss_sum(in_tail, self.tail_weights[in_tail])
        threshold_share = 1 - self.tail_weights[in_tail].sum()
        costs = np.zeros(solver.getNumCol())
        costs[self.trade_columns], costs[_THRESHOLD] = risk[self.trades], threshold_share
        for column in [_THRESHOLD, *self.trade_columns.tolist()]:
            solver.changeCoeff(_RISK, column, costs[column])
        costs[self.excess_columns], ceiling = self.tail_weights[self.scenarios], np.inf
        if limit is not None:
            costs[:], ceiling = (
                0.0,
                limit - float(self.base_losses[in_tail] @ self.tail_weights[in_tail]),
            )
            costs[self.trade_columns] = self.cost[self.trades]
        solver.changeColsCost(len(costs), np.arange(len(costs)), costs)
        solver.changeRowBounds(_RISK, -np.inf, ceiling)
        if (status := self._run()) != highspy.HighsModelStatus.kOptimal:
            if limit is None:
                raise _unsolved(status.name)
            self.failure = "" if status == highspy.HighsModelStatus.kInfeasible else status.name
            return None

        solution = solver.getSolution()
        values, duals = np.array(solution.col_value), -np.array(solution.row_dual)
        weights = self._weights(values[self.trade_columns])
        limit_duals, scenario_duals = np.split(duals[2:], [len(self.limits)])
        self.binding = [n for n, p in zip(self.names, limit_duals, strict=True) if p > ACCURACY]
        reduced = self._loss_sum(self.scenarios, scenario_duals) + limit_duals @ self.limits
        reduced += _per_trade(np.full(len(weights), duals[_BUDGET]))
        reduced += risk if limit is None else self.cost + duals[_RISK] * risk
        excess = self._losses(weights) - values[_THRESHOLD]
        trades = _most_violated(self.trades, -reduced * (self.max_trades > 0))
        misclassified = np.where(self.in_tail, -excess, excess) * (self.tail_weights > 0)
        scenarios = _most_violated(self.scenarios, misclassified)
        self._grow(trades, scenarios)
        return self._on_device(weights), bool(len(trades) or len(scenarios))

    def _run(self) -> Any:
        """Run HiGHS and return its status. A warm start sometimes fails, so retry cold."""
        solver, kinds = self.solver, highspy.HighsModelStatus
        for method in ("choose", "simplex", "ipm"):
            solver.setOptionValue("solver", method)
            solver.run()
            if (status := solver.getModelStatus()) in (kinds.kOptimal, kinds.kInfeasible):
                break
            solver.clearSolver()
        return status

    def _initial_trades(self, start: Array) -> Array:
        """The largest trades from `base` to `start`, and enough others to meet the mandate."""
        if len(start) <= FEW_ASSETS:
            return np.flatnonzero(self.max_trades > 0)
        sizes = _per_trade(start - self.base).clip(min=0)
        order = np.argsort(-sizes)
        largest = order[: np.searchsorted(sizes[order].cumsum(), 0.995 * sizes.sum()) + 2]
        enough = self.mandate.cheapest_trades(self.base, 2 - sizes / (sizes.max() or 1.0))
        assert enough is not None
        return np.union1d(largest[: 2 * FEW_ASSETS], np.flatnonzero(enough > 0))

    def _grow(self, trades: Array, scenarios: Array) -> None:
        solver = self.solver
        if count := len(trades):
            budget, risk = np.where(trades < len(self.base), 1.0, -1.0), np.zeros(count)
            block = np.vstack(
                [budget, risk, self.limits[:, trades], self._block(self.scenarios, trades)]
            )
            self.trade_columns = np.append(
                self.trade_columns, solver.getNumCol() + np.arange(count)
            )
            self.trades = np.append(self.trades, trades)
            solver.addCols(count, risk, risk, self.max_trades[trades], *_packed(block.T))
        if count := len(scenarios):
            zeros, first = np.zeros(count), solver.getNumCol()
            in_risk = np.arange(count), np.full(count, _RISK), self.tail_weights[scenarios]
            solver.addCols(count, zeros, zeros, zeros + np.inf, count, *in_risk)
            columns = np.tile([_THRESHOLD, *self.trade_columns, 0], (count, 1))
            columns[:, -1] = first + np.arange(count)
            block = np.column_stack([zeros - 1, self._block(scenarios, self.trades), zeros - 1])
            entries = block.size, np.arange(count) * block.shape[1], columns.ravel(), block.ravel()
            solver.addRows(count, zeros - np.inf, -self.base_losses[scenarios], *entries)
            self.excess_columns = np.append(self.excess_columns, columns[:, -1])
            self.scenarios, self.in_tail[scenarios] = np.append(self.scenarios, scenarios), False

    def _weights(self, amounts: Array) -> Array:
        """The weights after these trades, exactly within their bounds.

        The solver's error in the budget goes to the asset that is farthest from its bounds.
        """
        purchases, sales = np.bincount(self.trades, amounts, len(self.max_trades)).reshape(2, -1)
        low, high = self.mandate.low, self.mandate.high
        weights = (self.base + purchases - sales).clip(low, high)
        weights[np.minimum(weights - low, high - weights).argmax()] += (
            self.mandate.budget - weights.sum()
        )
        return weights.clip(low, high)

    def _block(self, scenarios: Array, trades: Array) -> Array:
        """What each trade adds to each scenario's loss."""
        is_sale, assets = np.divmod(trades, len(self.base))
        returns = to_host(
            self.data.table[self._on_device(scenarios)[:, None], self._on_device(assets)]
        )
        return returns * ((2 * is_sale - 1) / self.scale)

    def _losses(self, weights: Array) -> Array:
        return to_host(self.data.losses(self._on_device(weights))) / self.scale

    def _loss_sum(self, rows: Array, weights: Array) -> Array:
        factors = self._on_device(weights)
        return _per_trade(
            -to_host(self.data.weighted_rows(self._on_device(rows), factors)) / self.scale
        )

    def _on_device(self, array: Array) -> Tensor:
        return torch.from_numpy(array).to(self.data.table.device)


def _per_trade(per_asset: Array) -> Array:
    """A vector over trades: each asset's value for its purchase, and minus that for its sale."""
    return np.append(per_asset, -per_asset)


def _packed(vectors: Array) -> tuple[Any, ...]:
    matrix = sparse.csr_array(vectors)
    return matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data


def _most_violated(members: Array, errors: Array) -> Array:
    """The indices outside `members` that have the largest errors, to be added to the program."""
    candidates = np.setdiff1d(np.flatnonzero(errors > ACCURACY), members, assume_unique=True)
    return candidates[np.argsort(-errors[candidates])[: max(LEAST_ADDED, len(members) // 2)]]
