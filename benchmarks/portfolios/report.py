"""The table of docs/benchmarks/portfolios.md: the time to come within 0.1% of the optimum.

Each peer tries its loosest setting first, and is charged only for the first that is accurate
enough. A peer may break the limit by 0.1% of the assets' mean deviation; `cvar_portfolio` may not.
"""

from collections.abc import Iterator
from typing import Any

from benchmarks.common.pages import Block, Table, Text
from benchmarks.common.runner import Runner
from benchmarks.portfolios.solvers import OTHER_SOLVERS, Case, Solver, ours
from benchmarks.portfolios.timing import Attempt, attempt
from torchcsa.applications import portfolio

# The paper's limit is 0. A lower one spreads the weights over more assets.
CASES = [Case(10, 100, 3.0), Case(40, 1000, 1.0), Case(100, 1000, 0.0), Case(500, 5000, 0.0)]
CASES += [Case(500, 5000, -3.5, mandated=True), Case(2000, 50_000, 0.0)]
# Seconds of CPU time for each attempt.
CAP = 10.0


def time_ratio(settings: list[Solver], case: Case, own: Attempt, log: list[Attempt | None]) -> str:
    """The cell of one solver. Its attempts are appended to `log`."""
    for solver in settings:
        log.append(result := attempt(solver, case, CAP))
        if result is None:
            return f"over {CAP / own.seconds:.0f}×"
        shortfall = (own.mean_return - result.mean_return) / abs(own.mean_return)
        if shortfall <= 1e-3 and result.violation <= 1e-3:
            ratio = result.seconds / own.seconds
            return f"{ratio:.2g}×" if ratio < 10 else f"{ratio:.0f}×"
    return f"ends {shortfall:.2%} short" if result.violation <= 1e-3 else "ends infeasible"


def compare(case: Case, settings_tried: int | None) -> tuple[list[Any], float, float]:
    """The row of one case, our extra memory, and the CPU time of the solvers' processes."""
    own = attempt(ours, case, 600.0)
    # Sums of weights under a mandate are exact only up to rounding.
    assert own is not None and own.violation <= (1e-9 if case.mandated else 0)
    # The general solvers would need several copies of 10⁸ sparse entries.
    skipped = ("HiGHS", "Clarabel") if case == CASES[-1] else ()
    skipped += ("SAA", "ours, exact") if case.mandated else ()
    log: list[Attempt | None] = [own]
    cells = [
        "not run"
        if name.startswith(skipped)
        else time_ratio(settings[:settings_tried], case, own, log)
        for name, settings in OTHER_SOLVERS.items()
    ]
    label = f"{case.assets:,} × {case.rows:,}" + ", mandate" * case.mandated
    share = 1 - own.final_seconds / own.seconds if case.assets > portfolio.FEW_ASSETS else 0
    row = [label, case.limit, f"{own.seconds:.2g} s", f"{share:.0%}", *cells]
    return row, own.memory, sum(each.process_seconds if each else CAP for each in log)


def measure(runner: Runner) -> Iterator[Block]:
    jobs = [(CASES[0], 1)] if runner.quick else [(case, None) for case in CASES]
    rows, memory, seconds = zip(*runner.map(compare, jobs, is_timing=True), strict=True)
    # The solvers are children of the fork server, so the runner does not see their time.
    runner.cpu_seconds += sum(seconds)
    header = ["assets × scenarios", "limit", "our time", "CSA's share", *OTHER_SOLVERS]
    yield Table("times", header, rows)
    yield Text(
        "memory",
        f"On the largest table, our peak memory rose by {memory[-1]:.0%} of the table's size.",
    )
