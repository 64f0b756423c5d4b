"""Decisions on test rows, against moved thresholds, tuned Cooper and fairlearn.

Every method ends at its own constraint values on the test rows. Its cost is divided by the least
that thresholds on a plain model cost at those same values. The plain model and Cooper get the
better of two learning rates, and Cooper the best of three dual rates on the first seed.
"""

import warnings
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from benchmarks import decision_tasks, fairlearn_rivals, tasks
from benchmarks.common import interval, print_table, remembered, table_options
from benchmarks.decision_tasks import TASKS, train_averaged
from benchmarks.problems.duals import Cooper
from benchmarks.thresholds import (
    as_given,
    counts,
    one_threshold,
    several_thresholds,
    threshold_grid,
)
from examples.tables import Table
from torchcsa import NoFeasibleIterateError

PACES = (1.0, 2.0)
COOPER = [(0.003, 1.0), (0.03, 1.0), (0.3, 1.0), (0.03, 2.0)]
PARITY = "Adult, parity 0.05"
FAIRLEARN = ("ThresholdOptimizer", "ExponentiatedGradient")
Case = tuple[str, bool, int, int, Path | None]


@cache
def plain_logits(case: Case, pace: float) -> list[Tensor]:
    name, linear, seed, steps, folder = case
    parts = decision_tasks.load(TASKS[name].table, folder)
    model = train_averaged(
        parts[0], steps, linear, seed, pace, lambda z, rows: tasks.loss_of(z, rows.labels)
    )
    return [model(rows.features).detach() for rows in parts]


@cache
def threshold_counts(case: Case, pace: float) -> list[Any]:
    task = TASKS[case[0]]
    by_group = task.rival == "group"
    grid = threshold_grid(2, (0, 1), 121, 3) if by_group else threshold_grid(10, (8, 9), 21, 5)
    pairs = zip(plain_logits(case, pace), decision_tasks.load(task.table, case[-1]), strict=True)
    return [counts(logits, rows, grid) for logits, rows in pairs]


def judged(case: Case, logits: Tensor, test: Table) -> dict[str, Any]:
    """The cost and the excess, and the thresholds' cost at each learning rate."""
    task = TASKS[case[0]]
    found = counts(logits, test, as_given(logits.shape[1]))
    excesses = [float(excess[0]) for excess in task.excesses(found)]
    result = {"cost": float(task.cost(found)[0]), "excess": max(excesses)}
    goal = task.cost, task.excesses, excesses
    if task.rival != "class":
        result["one"] = [one_threshold(plain_logits(case, p)[1], test, *goal) for p in PACES]
    if task.rival != "one":
        result["several"] = [several_thresholds(*threshold_counts(case, p), *goal) for p in PACES]
    return result


def run(method: Any, case: Case) -> dict[str, Any]:
    name, linear, seed, steps, folder = case
    task = TASKS[name]._replace(steps=steps)
    train, test = decision_tasks.load(task.table, folder)
    if method in FAIRLEARN:
        learner = fairlearn_rivals.Learner(steps, linear, seed)
        return judged(case, fairlearn_rivals.decisions(method, learner, 0.05, train, test), test)
    if method in ("ours", "soft"):
        rule = "tracked" if method == "ours" else method
        model, opt = decision_tasks.train_ours(task, train, linear, seed, rule)
        with suppress(NoFeasibleIterateError), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            opt.make_feasible(lambda: task.limits(model(train.features), train))
    else:
        rate, pace = method
        duals = Cooper(rate, 10 * rate, augmented=False)

        def loss(logits: Tensor, rows: Table) -> Tensor:
            return duals(tasks.loss_of(logits, rows.labels), task.limits(logits, rows))

        model = train_averaged(train, steps, linear, seed, pace, loss, duals.after_step)
    with torch.no_grad():
        limits = task.limits(model(train.features), train).values()
        trained = max(float(limit.value.max()) for limit in limits)
        logits = model(test.features)
    return {**judged(case, logits, test), "trained": trained}


def ratios(results: list[dict[str, Any]], rival: str) -> np.ndarray:
    """Over the seeds that the thresholds can match, at the learning rate that suits them best."""
    theirs = np.array([result.get(rival, [np.inf]) for result in results])
    matched = np.isfinite(theirs).any(1)
    if not matched.any():
        return np.array([np.nan])
    theirs = theirs[matched]
    theirs = np.where(np.isfinite(theirs), theirs, theirs.min(1, keepdims=True))
    ours = np.array([result["cost"] for result in results])[matched]
    return ours / theirs[:, theirs.mean(0).argmin()]


def cell(results: list[dict[str, Any]], rival: str) -> str:
    found = ratios(results, rival)
    if not np.isfinite(found).all():
        return "–"
    return interval(found) + f" ({len(found)} seeds)" * (len(found) < len(results))


def main() -> None:
    args = table_options(__doc__, seeds=5)
    seeds, grid = (1, COOPER[:1]) if args.quick else (args.seeds, COOPER)
    names = [PARITY] if args.quick else list(TASKS)
    models = [(name, linear) for name in names for linear in (True, False)[: 2 - args.quick]]
    rows, fair = [], []
    for name, linear in models:
        task = TASKS[name]
        steps = 20 if args.quick else task.steps
        cases = [(name, linear, seed, steps, args.data) for seed in range(seeds)]
        rival = "one" if task.rival == "one" else "several"

        def results(method: Any, count: int = seeds, cases: Any = cases) -> list[dict[str, Any]]:
            return remembered(run, [(method, case) for case in cases[:count]], args, "decisions")

        def shortfall(setting: Any, rival: str = rival, results: Any = results) -> tuple:
            first = results(setting, 1)
            return max(first[0]["trained"], 0.01), np.nan_to_num(ratios(first, rival)[0], nan=1.0)

        ours, cooper = results("ours"), results(min(grid, key=shortfall))
        label, trained = f"{name}, {'linear' if linear else 'MLP'}", [r["trained"] for r in ours]
        cells = [cell(ours, "one"), cell(ours, "several")]
        cells += [cell(results("soft"), rival), cell(cooper, rival)]
        cost = np.mean([result["cost"] for result in ours])
        rows.append([label, f"{cost:.3f}", *cells, f"{min(trained):+.3f}"])
        if name == PARITY:
            fair.append([label, cells[1], *(cell(results(m), rival) for m in FAIRLEARN)])
    header = ["task", "our cost", "ours ÷ one threshold", "ours ÷ one per group or class"]
    header += ["soft ÷ the stronger of those", "Cooper ÷ the same", "furthest inside"]
    print_table("Cost on the test rows", header, rows)
    print_table("Error ÷ that of a threshold per group", ["task", "ours", *FAIRLEARN], fair)


if __name__ == "__main__":
    main()
