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
from typing import Any, NamedTuple
from unittest import mock

import clarabel
import cvqp
import numpy as np
import torch
from scipy import optimize, sparse

from benchmarks.common import parser, print_table
from benchmarks.endurance import peak_mebibytes
from benchmarks.markets import TAIL, FactorMarket, table_cvar
from torchcsa.applications import cvar_portfolio, portfolio, saa_portfolio


class Case(NamedTuple):
    assets: int
    rows: int
    limit: float
    mandated: bool = False


Solver = Callable[[np.ndarray, Case], np.ndarray]
# The paper's limit is 0; the lower ones spread over more assets.
CASES = [Case(10, 100, 3.0), Case(40, 1000, 1.0), Case(100, 1000, 0.0), Case(500, 5000, 0.0)]
CASES += [Case(500, 5000, -2.5), Case(500, 5000, -3.5, mandated=True)]
LARGE_CASE = Case(2000, 50_000, 0.0)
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
    return saa_portfolio(table, case.limit, steps=steps, step_scale=3.0).weights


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


REFERENCE = partial(highs, method="highs-ipm")
LADDERS: dict[str, list[Solver]] = {
    "ours, exact=False": [partial(ours, exact=False)],
    "ours without CSA": [without_csa],
    "HiGHS simplex": [partial(highs, method="highs-ds")],
    "HiGHS interior": [REFERENCE],
    "Clarabel": [partial(interior_point, tolerance=t) for t in (1e-3, 1e-4, 1e-8)],
    "CVQP": [partial(admm, tolerance=t) for t in (1e-3, 1e-4, 1e-5, 1e-6)],
    "SAA": [partial(saa, steps=steps) for steps in (250, 1000, 4000, 16_000, 64_000)],
}


def measure(solver: Solver, case: Case) -> tuple[float, ...]:
    """Seconds, mean return, violation, memory against the table's, and the last step's seconds."""
    torch.set_num_threads(1)
    market, table = FactorMarket(case.assets), np.empty((case.rows, case.assets))
    for part in np.array_split(table, 50):
        part[:] = market.sample(len(part))
    solver(table[:40, :60].copy(), Case(min(case.assets, 60), 40, 99.0))
    marks, cross_over = [], portfolio.cross_over

    def marked(*args: Any) -> Any:
        marks.append(time.process_time())
        return cross_over(*args)

    before, started = peak_mebibytes(), time.process_time()
    with mock.patch.object(portfolio, "cross_over", marked):
        weights = solver(table, case)
    ended, extra = time.process_time(), (peak_mebibytes() - before) * 2**20 / table.nbytes
    weights = weights if case.mandated else weights.clip(min=0)
    weights = weights / weights.sum()
    violation = (table_cvar(table, weights) - case.limit) / table[:1000].std(0).mean()
    if case.mandated:
        limits, ceilings, _ = weight_limits(case)
        over = limits @ np.append(weights, np.abs(weights - 1 / case.assets)) - ceilings
        violation = max(violation, over.max(), LOW - weights.min(), weights.max() - HIGH)
    return (
        ended - started,
        (table @ weights).mean(),
        violation,
        extra,
        ended - min(marks or [ended]),
    )


def capped(solver: Solver, case: Case, cap: float) -> tuple[float, ...] | None:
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
def exact(case: Case) -> tuple[float, ...] | None:
    return capped(REFERENCE, case, 600.0)


def climb(ladder: list[Solver], case: Case, cap: float, own: tuple[float, ...]) -> str:
    for solver in ladder:
        result = exact(case) if solver is REFERENCE else capped(solver, case, cap)
        if result is None:
            return f"cap hit (> {cap / own[0]:.0f}×)"
        seconds, mean, violation, *_ = result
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
        # Sums of weights under a mandate are exact only up to rounding.
        assert own is not None and own[2] <= (1e-9 if case.mandated else 0)
        # The general solvers would need several copies of 10⁸ sparse entries.
        skipped = ("HiGHS", "Clarabel") if case == LARGE_CASE else ()
        best = None if skipped else exact(case)
        skipped += ("SAA", "ours, exact") if case.mandated else ()
        gap = f"{1 - own[1] / best[1]:.0e}" if best else "–"
        cells = [
            "not run"
            if name.startswith(skipped)
            else climb(ladder[: 1 if args.quick else None], case, args.cap, own)
            for name, ladder in LADDERS.items()
        ]
        label = f"{case.assets:,} × {case.rows:,}" + ", mandate" * case.mandated
        share = f"{1 - own[4] / own[0]:.0%}" if case.assets > portfolio.FEW_ASSETS else "none"
        rows.append([label, case.limit, f"{own[0]:.2g} s", share, gap, *cells])
    print_table(
        "Each peer's time ÷ ours",
        ["assets × scenarios", "limit", "ours", "CSA's share", "our gap", *LADDERS],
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
