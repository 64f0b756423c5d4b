"""The cost of a model's decisions on the test rows, beside that of moved thresholds.

Every method ends at its own constraint values on the test rows. Its cost is divided by the least
that thresholds on a plain model cost at those same values. The plain model gets the better of two
learning rates, and Cooper the best of four settings on the first seed.
"""

import warnings
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from benchmarks.common import tasks
from benchmarks.common.peers import Cooper
from benchmarks.common.thresholds import (
    as_given,
    counts,
    one_threshold,
    several_thresholds,
    threshold_grid,
)
from benchmarks.decisions.tasks import TASKS, load, train_averaged, train_ours
from examples.tables import Table
from torchcsa import NoFeasibleIterateError

RULES = ("soft", "tracked")
LR_FACTORS = (1.0, 2.0)
# The dual rate, and the multiple of the learning rate.
COOPER_SETTINGS = [(0.003, 1.0), (0.03, 1.0), (0.3, 1.0), (0.03, 2.0)]
# The task's name, whether the model is linear, the seed, the steps and the folder of the tables.
Case = tuple[str, bool, int, int, Path | None]


@cache
def plain_logits(case: Case, lr_factor: float) -> list[Tensor]:
    name, linear, seed, steps, folder = case
    parts = load(TASKS[name].table, folder)
    model = train_averaged(
        parts[0], steps, linear, seed, lr_factor, lambda z, rows: tasks.loss_of(z, rows.labels)
    )
    return [model(rows.features).detach() for rows in parts]


@cache
def threshold_counts(case: Case, lr_factor: float) -> list[Any]:
    task = TASKS[case[0]]
    by_group = task.baseline == "group"
    grid = threshold_grid(2, (0, 1), 121, 3) if by_group else threshold_grid(10, (8, 9), 21, 5)
    pairs = zip(plain_logits(case, lr_factor), load(task.table, case[-1]), strict=True)
    return [counts(logits, rows, grid) for logits, rows in pairs]


def judged(case: Case, logits: Tensor, test: Table) -> dict[str, Any]:
    """The cost and the excess, and the thresholds' cost at each learning rate."""
    task = TASKS[case[0]]
    found = counts(logits, test, as_given(logits.shape[1]))
    excesses = [float(excess[0]) for excess in task.excesses(found)]
    result = {"cost": float(task.cost(found)[0]), "excess": max(excesses)}
    goal = task.cost, task.excesses, excesses
    if task.baseline != "class":
        result["one"] = [one_threshold(plain_logits(case, p)[1], test, *goal) for p in LR_FACTORS]
    if task.baseline != "one":
        result["several"] = [
            several_thresholds(*threshold_counts(case, p), *goal) for p in LR_FACTORS
        ]
    return result


@cache
def run(method: str | tuple[float, float], case: Case) -> dict[str, Any]:
    """Train under a rule or under a setting of Cooper. "trained" is the training excess."""
    name, linear, seed, steps, folder = case
    task = TASKS[name]._replace(steps=steps)
    train, test = load(task.table, folder)
    if method in RULES:
        model, opt = train_ours(task, train, linear, seed, method)
        with suppress(NoFeasibleIterateError), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            opt.make_feasible(lambda: task.limits(model(train.features), train))
    else:
        rate, lr_factor = method
        duals = Cooper(rate, 10 * rate, augmented=False)

        def loss(logits: Tensor, rows: Table) -> Tensor:
            return duals(tasks.loss_of(logits, rows.labels), task.limits(logits, rows))

        model = train_averaged(train, steps, linear, seed, lr_factor, loss, duals.after_step)
    with torch.no_grad():
        limits = task.limits(model(train.features), train).values()
        trained = max(float(limit.value.max()) for limit in limits)
        logits = model(test.features)
    return {**judged(case, logits, test), "trained": trained}


def ratios(results: list[dict[str, Any]], baseline: str) -> np.ndarray:
    """Over the seeds that the thresholds can match, at the learning rate that suits them best."""
    theirs = np.array([result.get(baseline, [np.inf]) for result in results])
    matched = np.isfinite(theirs).any(1)
    if not matched.any():
        return np.array([np.nan])
    theirs = theirs[matched]
    theirs = np.where(np.isfinite(theirs), theirs, theirs.min(1, keepdims=True))
    ours = np.array([result["cost"] for result in results])[matched]
    return ours / theirs[:, theirs.mean(0).argmin()]


def compare(name: str, linear: bool, seeds: int, steps: int, folder: Path | None) -> dict[str, Any]:
    """The result on each seed of both rules and of Cooper at its best setting."""
    cases = [(name, linear, seed, steps, folder) for seed in range(seeds)]

    def rank(setting: tuple[float, float]) -> tuple[float, float]:
        first = run(setting, cases[0])
        ratio = ratios([first], TASKS[name].strongest_baseline)[0]
        return max(first["trained"], 0.01), np.nan_to_num(ratio, nan=1.0)

    methods = {rule: rule for rule in RULES} | {"Cooper": min(COOPER_SETTINGS, key=rank)}
    return {label: [run(method, case) for case in cases] for label, method in methods.items()}
