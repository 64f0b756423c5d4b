"""The CVaR portfolio problem in the form that each solver takes."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple
from unittest import mock

import clarabel
import cvqp
import numpy as np
from scipy import optimize, sparse

from benchmarks.portfolios.markets import TAIL
from torchcsa import NoFeasibleIterateError
from torchcsa.applications import cvar_portfolio, portfolio, saa_portfolio


class Case(NamedTuple):
    """The size of the table of returns, the CVaR limit, and whether the weights have limits."""

    assets: int
    rows: int
    limit: float
    mandated: bool = False


Solver = Callable[[np.ndarray, Case], np.ndarray]
# The mandate: bounds on each weight, a cap on each of ten sectors, and turnover from equal weights.
LOW, HIGH, SECTORS, SECTOR_CAP, TURNOVER = -0.01, 0.05, 10, 0.12, 1.0


def weight_limits(case: Case) -> tuple[Any, np.ndarray, list]:
    """A·z ≤ b and the bounds on z, which holds the weights and, under a mandate, their changes."""
    count = case.assets
    if not case.mandated:
        return sparse.csr_matrix((0, count)), np.zeros(0), [(0, np.inf)] * count
    eye, sectors = sparse.eye(count), np.arange(count) % SECTORS == np.arange(SECTORS)[:, None]
    blocks = [[eye, -eye], [-eye, -eye], [1.0 * sectors, None], [None, np.ones((1, count))]]
    ceilings = np.repeat([1 / count, -1 / count, SECTOR_CAP, TURNOVER], [count, count, SECTORS, 1])
    return sparse.bmat(blocks), ceilings, [(LOW, HIGH)] * count + [(0, np.inf)] * count


def linear_program(table: np.ndarray, case: Case) -> tuple[Any, ...]:
    """Over z, τ and the excesses: the cost, A·z ≤ b, the row that sums to 1, and the bounds."""
    rows, (limits, ceilings, bounds) = len(table), weight_limits(case)
    changes = sparse.csr_matrix((rows, len(bounds) - case.assets))
    blocks = [
        [-sparse.hstack([table, changes]), -np.ones((rows, 1)), -sparse.eye(rows)],
        [None, np.ones((1, 1)), np.full((1, rows), 1 / (TAIL * rows))],
        [limits, None, None],
    ]
    bounds = [*bounds, (-np.inf, np.inf), *[(0, np.inf)] * rows]
    cost = np.append(-table.mean(0), np.zeros(len(bounds) - case.assets))
    budget = (np.arange(len(cost)) < case.assets).astype(float)[None]
    ceilings = np.concatenate([np.zeros(rows), [case.limit], ceilings])
    return cost, sparse.bmat(blocks), ceilings, budget, np.array(bounds)


def highs(table: np.ndarray, case: Case, method: str) -> np.ndarray:
    *program, bounds = linear_program(table, case)
    return optimize.linprog(*program, [1], bounds, method=method).x[: case.assets]


def interior_point(table: np.ndarray, case: Case, tolerance: float) -> np.ndarray:
    cost, matrix, ceilings, budget, bounds = linear_program(table, case)
    size, ends = len(cost), np.append(-bounds[:, 0], bounds[:, 1])
    signs = sparse.vstack([-sparse.eye(size), sparse.eye(size)]).tocsr()[np.isfinite(ends)]
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    settings.tol_gap_rel = settings.tol_gap_abs = settings.tol_feas = tolerance
    stacked = sparse.vstack([budget, matrix, signs], format="csc")
    right = np.concatenate([[1], ceilings, ends[np.isfinite(ends)]])
    cones = [clarabel.ZeroConeT(1), clarabel.NonnegativeConeT(len(right) - 1)]
    solver = clarabel.DefaultSolver(
        sparse.csc_matrix((size, size)), cost, stacked, right, cones, settings
    )
    return np.array(solver.solve().x[: case.assets])


def admm(table: np.ndarray, case: Case, tolerance: float) -> np.ndarray:
    limits, ceilings, bounds = weight_limits(case)
    losses = -np.pad(table, ((0, 0), (0, len(bounds) - case.assets)))
    budget = (np.arange(len(bounds)) < case.assets).astype(float)[None]
    rows = sparse.vstack([budget, limits, sparse.eye(len(bounds))], format="csr")
    low = np.concatenate([[1], np.full(len(ceilings), -np.inf), np.array(bounds)[:, 0]])
    high = np.concatenate([[1], ceilings, np.array(bounds)[:, 1].clip(max=1)])
    settings = cvqp.Settings(abstol=tolerance / 10, reltol=tolerance)
    problem = None, losses.mean(0), losses, rows, low, high, 1 - TAIL, case.limit
    return cvqp.solve(*problem, settings=settings).x[: case.assets]


def saa(table: np.ndarray, case: Case, steps: int | None) -> np.ndarray:
    # 3 is the best of 0.3, 1 and 3 on 500 × 5,000.
    return saa_weights(table, case.limit, steps=steps, step_scale=3.0)


def saa_weights(*arguments: Any, **options: Any) -> Any:
    """The baseline's weights, even if they are over the limit, which the tables then show."""
    try:
        return saa_portfolio(*arguments, **options).weights
    except NoFeasibleIterateError as error:
        return error.result.weights


def ours(table: np.ndarray, case: Case, exact: bool = True) -> np.ndarray:
    mandate = {
        "min_weight": LOW,
        "max_weight": HIGH,
        "group_limits": [(slice(k, None, SECTORS), None, SECTOR_CAP) for k in range(SECTORS)],
        "previous": np.full(case.assets, 1 / case.assets),
        "max_turnover": TURNOVER,
    }
    return cvar_portfolio(
        table, case.limit, exact=exact, **mandate if case.mandated else {}
    ).weights


def without_csa(table: np.ndarray, case: Case) -> np.ndarray:
    with mock.patch.object(portfolio, "FEW_ASSETS", case.assets):
        return ours(table, case)


# The settings of each solver, from the loosest to the most accurate.
OTHER_SOLVERS: dict[str, list[Solver]] = {
    "ours, exact=False": [partial(ours, exact=False)],
    "ours without CSA": [without_csa],
    "HiGHS simplex": [partial(highs, method="highs-ds")],
    "HiGHS interior": [partial(highs, method="highs-ipm")],
    "Clarabel": [partial(interior_point, tolerance=t) for t in (1e-3, 1e-4, 1e-8)],
    "CVQP": [partial(admm, tolerance=t) for t in (1e-3, 1e-4, 1e-5, 1e-6)],
    "SAA": [partial(saa, steps=steps) for steps in (250, 1000, 4000, 16_000, 64_000)],
}
