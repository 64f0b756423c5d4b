"""The time that `cvar_portfolio` and its peers take to come within 0.1% of the optimum.

Each peer climbs a ladder of settings, loosest first, and is charged only for the first that is
accurate enough. A peer may break the limit by 0.1% of the assets' mean deviation; we may not.
Every solver runs on one thread, in a process of its own that is stopped at the cap.
"""

import multiprocessing
import os
import time
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import clarabel
import cvqp
import numpy as np
import torch
from scipy import optimize, sparse

from benchmarks.common import parser, print_table
from benchmarks.endurance import peak_mebibytes
from benchmarks.markets import TAIL, FactorMarket, table_cvar
from torchcsa.applications import cvar_portfolio, saa_portfolio

Solver = Callable[[np.ndarray, float], np.ndarray]
# Assets, scenarios and the limit. The paper's limit is 0; −2.5 spreads over more assets.
CASES = [(10, 100, 3.0), (20, 1000, 1.0), (100, 1000, 0.0), (500, 5000, 0.0), (500, 5000, -2.5)]
LARGE_CASE = (2000, 50_000, 0.0)


def linear_program(table: np.ndarray, limit: float) -> tuple[Any, ...]:
    """Over the weights, τ and the excesses: the cost, A·z ≤ b, and the row that sums to 1."""
    rows, assets = table.shape
    risk = np.concatenate([np.zeros(assets), [1], np.full(rows, 1 / (TAIL * rows))])
    scenarios = -sparse.hstack([table, np.ones((rows, 1)), sparse.eye(rows)])
    cost = np.append(-table.mean(0), np.zeros(rows + 1))
    budget = (np.arange(len(cost)) < assets).astype(float)[None]
    return cost, sparse.vstack([scenarios, risk[None]]), np.append(np.zeros(rows), limit), budget


def highs(table: np.ndarray, limit: float, method: str) -> np.ndarray:
    rows, assets = table.shape
    bounds = [(0, None)] * assets + [(None, None)] + [(0, None)] * rows
    return optimize.linprog(*linear_program(table, limit), [1], bounds, method=method).x[:assets]


def interior_point(table: np.ndarray, limit: float, tolerance: float) -> np.ndarray:
    cost, matrix, ceilings, budget = linear_program(table, limit)
    size, assets = len(cost), table.shape[1]
    signs = -sparse.eye(size).tocsr()[np.arange(size) != assets]
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    settings.tol_gap_rel = settings.tol_gap_abs = settings.tol_feas = tolerance
    cones = [clarabel.ZeroConeT(1), clarabel.NonnegativeConeT(len(ceilings) + size - 1)]
    stacked = sparse.vstack([budget, matrix, signs], format="csc")
    right = np.concatenate([[1], ceilings, np.zeros(size - 1)])
    solver = clarabel.DefaultSolver(
        sparse.csc_matrix((size, size)), cost, stacked, right, cones, settings
    )
    return np.array(solver.solve().x[:assets])


def admm(table: np.ndarray, limit: float, tolerance: float) -> np.ndarray:
    assets = table.shape[1]
    rows = sparse.vstack([np.ones((1, assets)), sparse.eye(assets)], format="csr")
    low, high = np.append(1, np.zeros(assets)), np.ones(assets + 1)
    settings = cvqp.Settings(abstol=tolerance / 10, reltol=tolerance)
    return cvqp.solve(
        None, -table.mean(0), -table, rows, low, high, 1 - TAIL, limit, settings=settings
    ).x


def saa(table: np.ndarray, limit: float, steps: int | None) -> np.ndarray:
    # 3 is the best of 0.3, 1 and 3 on 500 × 5,000.
    return saa_portfolio(table, limit, steps=steps, step_scale=3.0).weights


def ours(table: np.ndarray, limit: float, exact: bool = True) -> np.ndarray:
    return cvar_portfolio(table, limit, exact=exact).weights


REFERENCE = partial(highs, method="highs-ipm")
LADDERS: dict[str, list[Solver]] = {
    "ours, exact=False": [partial(ours, exact=False)],
    "HiGHS simplex": [partial(highs, method="highs-ds")],
    "HiGHS interior": [REFERENCE],
    "Clarabel": [partial(interior_point, tolerance=t) for t in (1e-3, 1e-4, 1e-8)],
    "CVQP": [partial(admm, tolerance=t) for t in (1e-3, 1e-4, 1e-5, 1e-6)],
    "SAA": [partial(saa, steps=steps) for steps in (250, 1000, 4000, 16_000, 64_000)],
}


def measure(solver: Solver, case: tuple[int, int, float]) -> tuple[float, ...]:
    """Seconds, mean return, violation in deviations, and extra memory against the table's."""
    assets, rows, limit = case
    torch.set_num_threads(1)
    market, table = FactorMarket(assets), np.empty((rows, assets))
    for part in np.array_split(table, 50):
        part[:] = market.sample(len(part))
    solver(table[:40, :3].copy(), 99.0)
    before, started = peak_mebibytes(), time.process_time()
    weights = solver(table, limit)
    seconds, extra = time.process_time() - started, peak_mebibytes() - before
    weights = weights.clip(min=0) / weights.clip(min=0).sum()
    violation = (table_cvar(table, weights) - limit) / table[:1000].std(0).mean()
    return seconds, (table @ weights).mean(), violation, extra * 2**20 / table.nbytes


def capped(solver: Solver, case: tuple[int, int, float], cap: float) -> tuple[float, ...] | None:
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["cvqp", "benchmarks.markets", "torchcsa.applications"])
    with context.Pool(1) as pool:
        pool.apply(int)
        try:
            # The allowance is for making the table.
            result = pool.apply_async(measure, (solver, case)).get(cap + 10)
        except multiprocessing.TimeoutError:
            return None
    return result if result[0] <= cap else None


@cache
def exact(case: tuple[int, int, float]) -> tuple[float, ...] | None:
    return capped(REFERENCE, case, 600.0)


def climb(
    ladder: list[Solver], case: tuple[int, int, float], cap: float, own: tuple[float, ...]
) -> str:
    for solver in ladder:
        result = exact(case) if solver is REFERENCE else capped(solver, case, cap)
        if result is None:
            return f"cap hit (> {cap / own[0]:.0f}×)"
        seconds, mean, violation, _ = result
        if mean >= own[1] - 1e-3 * abs(own[1]) and violation <= 1e-3:
            return (
                f"{seconds / own[0]:.2g}×" if seconds < 10 * own[0] else f"{seconds / own[0]:.0f}×"
            )
    return f"ends {1 - mean / own[1]:.2%} short" if violation <= 1e-3 else "ends infeasible"


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--cap", type=float, default=25.0, help="seconds for each attempt")
    args = options.parse_args()
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")
    rows = []
    for case in CASES[:1] if args.quick else [*CASES, LARGE_CASE]:
        own = capped(ours, case, 600.0)
        assert own is not None and own[2] <= 0
        # The general solvers would need several copies of 10⁸ sparse entries.
        skipped = ("HiGHS", "Clarabel") if case == LARGE_CASE else ()
        best = None if skipped else exact(case)
        gap = f"{1 - own[1] / best[1]:.0e}" if best else "–"
        cells = [
            "not run"
            if name.startswith(skipped)
            else climb(ladder[: 1 if args.quick else None], case, args.cap, own)
            for name, ladder in LADDERS.items()
        ]
        rows.append([f"{case[0]:,} × {case[1]:,}", case[2], f"{own[0]:.2f} s", gap, *cells])
    print_table(
        "Each peer's time ÷ ours",
        ["assets × scenarios", "limit", "ours", "our gap", *LADDERS],
        rows,
    )
    print(f"\nOn the last table, our peak memory beyond the table was {own[3]:.2f} of its size.")
    if not args.quick:
        full, own = (capped(solver, CASES[3], 600.0) for solver in (partial(saa, steps=None), ours))
        print(
            f"On 500 × 5,000, SAA with the paper's N steps took {full[0] / own[0]:.0f}× our time."
        )


if __name__ == "__main__":
    main()
