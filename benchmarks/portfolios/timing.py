"""Times one solver on one thread, in a process of its own that ends at a cap on its CPU time."""

import multiprocessing
import os
import signal
import time
from multiprocessing.connection import Connection
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import torch

from benchmarks.common.memory import peak_process_bytes
from benchmarks.portfolios.markets import FactorMarket, table_cvar
from benchmarks.portfolios.solvers import HIGH, LOW, Case, Solver, weight_limits
from torchcsa.applications import portfolio


class Attempt(NamedTuple):
    """One run of one solver.

    Attributes:
        violation: The excess over the CVaR limit in the assets' mean deviations, or over a limit
            on the weights, whichever is larger.
        memory: The rise of the peak memory, as a share of the table's size.
        final_seconds: The part of `seconds` that our final linear program took.
        process_seconds: The CPU time of the whole process, which also makes the table.
    """

    seconds: float
    mean_return: float
    violation: float
    memory: float
    final_seconds: float
    process_seconds: float


def attempt(solver: Solver, case: Case, cap: float) -> Attempt | None:
    """Return None if the solver needs more than `cap` seconds of CPU time."""
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload([__name__])
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=_solve, args=(solver, case, cap, sender))
    process.start()
    sender.close()
    process.join()
    if process.exitcode == -signal.SIGPROF:
        return None
    if process.exitcode:
        raise RuntimeError(f"{solver} failed on {case}, with the exit code {process.exitcode}")
    return receiver.recv()


def _solve(solver: Solver, case: Case, cap: float, sender: Connection) -> None:
    torch.set_num_threads(1)
    market, table = FactorMarket(case.assets), np.empty((case.rows, case.assets))
    for part in np.array_split(table, 50):
        part[:] = market.sample(len(part))
    # A tiny problem first, so that imports and first calls are not timed.
    solver(table[:40, :60].copy(), Case(min(case.assets, 60), 40, 99.0))
    marks, cross_over = [], portfolio.cross_over

    def marked(*args: Any) -> Any:
        marks.append(time.process_time())
        return cross_over(*args)

    before, started = peak_process_bytes(), time.process_time()
    # The default action of this timer's signal ends the process, even inside compiled code.
    signal.setitimer(signal.ITIMER_PROF, cap)
    with mock.patch.object(portfolio, "cross_over", marked):
        weights = solver(table, case)
    signal.setitimer(signal.ITIMER_PROF, 0)
    ended, memory = time.process_time(), (peak_process_bytes() - before) / table.nbytes
    weights = weights if case.mandated else weights.clip(min=0)
    weights = weights / weights.sum()
    violation = (table_cvar(table, weights) - case.limit) / table[:1000].std(0).mean()
    if case.mandated:
        limits, ceilings, _ = weight_limits(case)
        over = limits @ np.append(weights, np.abs(weights - 1 / case.assets)) - ceilings
        violation = max(violation, over.max(), LOW - weights.min(), weights.max() - HIGH)
    mean, final = (table @ weights).mean(), ended - min(marks or [ended])
    sender.send(Attempt(ended - started, mean, violation, memory, final, time.process_time()))
