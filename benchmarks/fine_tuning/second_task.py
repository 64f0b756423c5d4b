"""A job that torchcsa loses: the run starts just inside its limit, which any step then threatens.

A network with one small hidden layer has learned a first task. It gets a second head and task, and
the first task's loss may rise by `ALLOWED_RISE`.
"""

import warnings
from functools import partial

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from benchmarks.common.pages import Table, interval
from benchmarks.common.runner import Runner
from benchmarks.problems.problem import mlp
from torchcsa import Constraint, CSAOptimizer, make_feasible
from torchcsa.constraints import at_most

ALLOWED_RISE, ROWS, CLASSES, STEPS, SEEDS = 0.02, 1000, 3, 300, 8
# The name of a rule, or a fixed weight.
METHODS = {"default": "auto", "tracked": "tracked", "a fixed weight of 1": 1.0}


def run(method: str | float, seed: int) -> float:
    """The second task's loss, after a repair that meets the limit on the first."""
    torch.manual_seed(seed)
    model, inputs = mlp(10, 6, 2 * CLASSES), torch.randn(2, ROWS, 10)
    labels, every_row = (inputs @ torch.randn(2, 10, CLASSES)).argmax(2), torch.arange(ROWS)

    def losses(task: int, rows: Tensor) -> Tensor:
        logits = model(inputs[task, rows]).split(CLASSES, 1)[task]
        return F.cross_entropy(logits, labels[task, rows], reduction="none")

    def sides(rows: Tensor = every_row) -> tuple[Tensor, Constraint]:
        return losses(1, rows).mean(), at_most(losses(0, rows), limit)

    def fit(weights: tuple[float, float] | None, opt: torch.optim.Optimizer) -> None:
        for rows in torch.randint(ROWS, (STEPS, 64)):
            opt.zero_grad()
            if weights:
                sum(w * losses(task, rows).mean() for task, w in enumerate(weights)).backward()
            else:
                opt.select(*sides(rows)).backward()
            opt.step()

    adam = partial(torch.optim.Adam, lr=0.01)
    fit((1.0, 0.0), adam(model.parameters()))
    limit = losses(0, every_row).mean().item() + ALLOWED_RISE
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if isinstance(method, float):
            fit((method, 1.0), adam(model.parameters()))
            return make_feasible(model, sides).objective
        fit(None, opt := CSAOptimizer(adam(model.parameters()), switch=method))
        return opt.finish(model, sides).objective


def second_task_table(runner: Runner) -> Table:
    seeds = range(1 if runner.quick else SEEDS)
    found = runner.map(run, [(method, seed) for method in METHODS.values() for seed in seeds])
    losses = np.reshape(found, (len(METHODS), -1))
    rows = [
        [label, f"{own.mean():.3f}", interval(own / losses[-1])]
        for label, own in zip(METHODS, losses, strict=True)
    ]
    return Table("second task", ["method", "second task's loss", "÷ the fixed weight's"], rows)
